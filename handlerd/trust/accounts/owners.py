"""Which accounts a certificate belongs to. That says nothing about trusting it: a card whose
certificate has expired still locks for its owner."""

import shlex
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta

from cryptography import x509

from handlerd import accounts
from handlerd.config import Config
from handlerd.trust import certificates
from handlerd.trust.accounts import directory, mapping
from handlerd.trust.accounts.store import Store

EXPIRY_WARNING = timedelta(days=14)


@dataclass
class Owners:
    enrolled: list[str] = field(default_factory=list)
    mapped: list[str] = field(default_factory=list)
    # They have enrolled this key with another certificate. It locks for them, but cannot log in.
    by_key: list[str] = field(default_factory=list)
    missing: str = ""  # an account that a rule names, and that the name service does not find
    may_change: bool = False  # SSSD said nobody, as it also does for a new card while offline
    by_directory: bool = False  # SSSD was asked, so `mapped` is its answer
    why: list[str] = field(default_factory=list)

    @property
    def users(self) -> list[str]:
        return [*self.enrolled, *self.mapped, *self.by_key]


def look_up(certificate: x509.Certificate, config: Config, may_map: bool = True) -> Owners:
    """An enrolment names the owner, failing that a mapping rule, and failing that the directory.

    Raises if it cannot tell.
    """
    store = Store(config.state_dir)
    der = certificates.to_der(certificate)
    if enrolled := store.owners(certificates.fingerprint(der)):
        return Owners(enrolled)
    if not may_map or certificates.is_stand_in(certificate):
        config = replace(config, mappings=(), directory="none")
    verdict = mapping.account_for(certificate, config.mappings)
    found = Owners(mapped=verdict.users, missing=verdict.missing)
    rules = [f"rule {number}: {why}" for number, why in enumerate(verdict.reasons, 1)]
    found.why = ["it is not enrolled", *(rules or ["there are no mapping rules"])]
    if config.directory != "none" and not found.mapped:
        found.mapped, remarks = directory.accounts_for(der)
        found.why, found.may_change, found.by_directory = (
            found.why + remarks,
            not found.mapped,
            True,
        )
    found.by_key = [user for user in store.owners_of_key(certificate) if user not in found.mapped]
    found.why += [f"its key is enrolled for {user}, so it only locks" for user in found.by_key]
    return found


def remark(certificate: x509.Certificate, found: Owners, config: Config) -> str:
    """Why the card is nobody's, or what its owner should know. Empty if all is well."""
    if found.by_key:
        return enrol_again(certificate, found.by_key[0])
    if found.missing and not found.users:
        return f"A mapping rule names the account {found.missing}, which cannot be found."
    if not found.users and certificates.only_locks(certificate):
        return "The card has no key, and is not enrolled. To use it, run `sudo handlerd setup`."
    if not found.users and found.may_change:
        return "The directory has no account for it. `sudo handlerd explain` says more."
    if not found.users and config.mappings:
        return "No mapping rule gives it an account. `sudo handlerd explain` says why."
    if not found.users:
        return "The card is not enrolled. To use it, run `sudo handlerd setup`."
    end = certificate.not_valid_after_utc
    if (left := end - datetime.now(UTC)) > EXPIRY_WARNING:
        return ""
    verb = "expires" if left > timedelta() else "expired"
    return f"The card's certificate {verb} on {end:%Y-%m-%d}; have it renewed."


def enrol_again(certificate: x509.Certificate, user: str) -> str:
    option = " --trust-self-signed" if certificates.is_self_signed(certificate) else ""
    return (
        "The card has a new certificate, so it only locks. "
        f"Enrol it again: `sudo handlerd enroll {shlex.quote(user)}{option}`."
    )


def may_have_card(user: str, config: Config) -> bool:
    return bool(Store(config.state_dir).fingerprints(user)) or needs_no_enrolment(user, config)


def may_log_in(user: str, config: Config) -> bool:
    """False also for someone whose cards only lock."""
    whole, damaged = Store(config.state_dir).entries(user)
    has_key = any(not certificates.only_locks(entry.certificate) for entry in whole)
    return has_key or bool(damaged) or needs_no_enrolment(user, config)


def needs_no_enrolment(user: str, config: Config) -> bool:
    """Whether a rule or the directory could give this account a card."""
    by_directory = config.directory != "none" and not accounts.is_system(accounts.find(user))
    return by_directory or mapping.may_map_to(user, config.mappings)
