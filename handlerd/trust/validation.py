"""Is this certificate good now? A changed file counts at once, and nothing is fetched."""

from collections.abc import Collection
from contextlib import suppress
from datetime import UTC, datetime

from cryptography import x509
from cryptography.x509.oid import ExtendedKeyUsageOID

from handlerd.cards.card import Key
from handlerd.config import Config
from handlerd.errors import Failure, Refusal
from handlerd.trust import authorities, certificates
from handlerd.trust.authorities import Authorities
from handlerd.trust.certificates import untrusted
from handlerd.trust.revocation.standing import WITHDRAWN, Revocation, Standing

_FOR_LOGGING_IN = {
    ExtendedKeyUsageOID.CLIENT_AUTH.dotted_string,
    ExtendedKeyUsageOID.SMARTCARD_LOGON.dotted_string,
    "1.3.6.1.5.2.3.4",  # a Kerberos PKINIT client
}
_ANY_USAGE = ExtendedKeyUsageOID.ANY_EXTENDED_KEY_USAGE.dotted_string


def validate(
    certificate: x509.Certificate,
    keys: Collection[Key],
    config: Config,
    pinned: bool,
    remember: bool = False,
) -> list[x509.Certificate]:
    """Returns the path, which is empty for a pinned certificate. With `remember`, the certificate
    is noted for `handlerd refresh`, and a revocation is recorded for good."""
    key = certificates.key_type(certificate)
    if key not in keys:
        allowed = ", ".join(sorted(each.value for each in keys))
        kind = certificates.key_name(certificate)
        problem = f"The card's key is of a kind that cannot log in ({kind})."
        raise Refusal(Failure.UNTRUSTED, f"{problem} This card may use {allowed}.")
    _check_dates(certificate)
    usage = certificates.extension(certificate, x509.KeyUsage)
    if usage and not usage.digital_signature:
        raise untrusted("its key usage does not allow digital signatures")
    if pinned:
        return []
    cas = authorities.load(config)
    revocation = Revocation(config, cas, only_for=certificate)
    try:
        return _check_path(certificate, config, cas, revocation, remember)
    except Refusal:
        if not revocation.partial:
            raise
    return _check_path(certificate, config, cas, Revocation(config, cas), remember)


def _check_path(
    certificate: x509.Certificate,
    config: Config,
    cas: Authorities,
    revocation: Revocation,
    remember: bool,
) -> list[x509.Certificate]:
    path, standings = best_path(certificate, config, cas, revocation)
    _check_purpose(path, config)
    if revocation.has_revoked(path[0]):
        _check_standings({path[0]: Standing.REVOKED}, [], config)
    if remember:
        revocation.cache.note(certificate)
        revocation.mark(standings, revocation.cache.seen)
    _check_standings(standings, revocation.problems_for(path), config)
    return path


def is_withdrawn(path: list[x509.Certificate], config: Config) -> bool:
    """Whether a path that was valid has since been revoked, or a CA of it is no longer listed."""
    cas = authorities.load(config)
    revocation = Revocation(config, cas)
    revocation.mark(standings := revocation.along(path), revocation.cache.seen)
    if WITHDRAWN.isdisjoint(standings.values()):
        # A CA file that has gone bad locks nobody.
        return not cas.errors and not all(cas.editions_of(ca) for ca in path[:-1])
    with suppress(Refusal):  # its CA may have been certified anew
        standings = best_path(path[-1], config, cas, revocation)[1]
    return not WITHDRAWN.isdisjoint(standings.values())


def best_path(
    certificate: x509.Certificate, config: Config, cas: Authorities, revocation: Revocation
) -> tuple[list[x509.Certificate], dict[x509.Certificate, Standing]]:
    """Prefers a path without a revoked CA on it."""
    avoid: set[x509.Certificate] = set()
    path = find_path(certificate, config, cas)
    while True:
        standings = revocation.along(path)
        if not (bad := {ca for ca in path[1:-1] if standings[ca] in WITHDRAWN}):
            return path, standings
        try:
            path = find_path(certificate, config, cas, avoid := avoid | bad)
        except Refusal:
            return path, standings


def find_path(
    certificate: x509.Certificate,
    config: Config,
    cas: Authorities,
    avoid: Collection[x509.Certificate] = (),
) -> list[x509.Certificate]:
    # The CA of NIST IR 7206 signs with SHA-1. That is accepted only for its RSA-1024 cards.
    allow_sha1 = certificates.key_type(certificate) is Key.RSA_1024
    path = cas.path_to(certificate, config.policies, allow_sha1, avoid)
    _check_dates(path[0])
    return path


def _check_dates(certificate: x509.Certificate) -> None:
    start, end = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    if (now := datetime.now(UTC)) > end:
        problem = f"expired on {end:%Y-%m-%d}; have it renewed"
    elif now < start:
        problem = f"is not valid before {start:%Y-%m-%d %H:%M} UTC; check the clock"
    else:
        return
    name = certificates.subject(certificate)
    raise Refusal(Failure.EXPIRED, f"The certificate of {name} {problem}.")


def _check_purpose(path: list[x509.Certificate], config: Config) -> None:
    """One purpose has to be allowed all along the path. Naming none allows all, except that a
    card's own certificate has to name what the settings demand."""
    left = set(config.extended_key_usages) or set(_FOR_LOGGING_IN)
    for link in reversed(path):
        usages = certificates.extension(link, x509.ExtendedKeyUsage)
        named = {usage.dotted_string for usage in usages} if usages else {_ANY_USAGE}
        if _ANY_USAGE not in named or (link is path[-1] and config.extended_key_usages):
            left &= named
        if not left:
            name = certificates.subject(link)
            raise untrusted(f"the extended key usage of {name} does not allow logging in here")


def _check_standings(
    standings: dict[x509.Certificate, Standing], problems: list[Refusal], config: Config
) -> None:
    for link, standing in standings.items():
        if standing in WITHDRAWN:
            name = certificates.subject(link)
            what = "has been revoked" if standing is Standing.REVOKED else "is on hold"
            raise Refusal(Failure.REVOKED, f"The certificate of {name} {what}.")
    if problems:
        raise problems[0]
    choices = {Standing.STALE: config.stale_revocation, Standing.MISSING: config.missing_revocation}
    for link, standing in standings.items():
        if standing is Standing.UNVERIFIED:
            issuer = certificates.spell(link.issuer)
            raise untrusted(f"the CRL of {issuer} in [trust] crl_files is not signed by that CA")
        if choices.get(standing) == "refuse":
            raise untrusted(
                f"the revocation information for {certificates.subject(link)} is {standing}; "
                "as root, run `handlerd refresh`"
            )
