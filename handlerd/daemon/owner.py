"""Turns a lookup into a fact for the machine, and checks that it lets a person in.

Nothing here has state, so any thread may call it.
"""

import hashlib
from collections.abc import Sequence
from contextlib import suppress

from cryptography import x509

from handlerd import accounts
from handlerd.cards.card import Card, Found
from handlerd.cards.serial import only_locks
from handlerd.config import Config
from handlerd.errors import Failure, Refusal
from handlerd.machine import events
from handlerd.machine.events import Identity
from handlerd.trust import certificates, validation
from handlerd.trust.accounts import owners, tokens
from handlerd.trust.accounts.lookup import Answer
from handlerd.trust.accounts.store import Store


def key_ids(keys: Sequence[Found]) -> frozenset[str]:
    """Each certificate's fingerprint, and a hash of its key, which outlasts a renewal."""
    ids = set()
    for der in filter(None, (key.der for key in keys)):
        ids.add(certificates.fingerprint(der))
        with suppress(Refusal):
            if public := certificates.public_key_bytes(certificates.parse(der)):
                ids.add(hashlib.sha256(public).hexdigest())
    return frozenset(ids)


def identity_of(answer: Answer) -> Identity:
    assert answer.certificate
    token = tokens.token_id(answer.certificate, answer.key.serial)
    fingerprint = certificates.fingerprint(answer.key.der or b"")
    return Identity(answer.key.card.profile, fingerprint, token=token)


def _name_of(answer: Answer, card: Identity, config: Config) -> str:
    assert answer.certificate
    enrolled = answer.found.enrolled
    names = Store(config.state_dir).names(enrolled[0], card.fingerprint) if enrolled else {}
    given = names.get(card.token) or names.get("")
    return given or tokens.default_name(answer.certificate, answer.key.serial)


def _named_locally(found: owners.Owners) -> list[str]:
    return found.by_key if found.by_directory else found.users


def fact_of(insertion: int, answer: Answer, keys: frozenset[str], config: Config) -> events.Fact:
    profile, found = answer.key.card.profile, answer.found
    if answer.key.der is None:
        return events.Hidden(insertion, profile)
    if not answer.certificate:
        damaged = "The card's certificate is damaged."
        return events.Identified(insertion, Identity(profile), damaged, keys=keys)
    shown = identity_of(answer)
    if answer.failure:
        return events.LookupFailed(insertion, shown, str(answer.failure), keys=keys)
    problem = owners.remark(answer.certificate, found, config)
    missing = (found.missing,) if found.missing and accounts.has_directory() else ()
    if found.missing and not found.users:
        return events.LookupFailed(insertion, shown, problem, missing, keys)
    return events.Identified(
        insertion,
        shown.owned_by(answer.users),
        problem,
        may_change=found.may_change or bool(missing) or any(a.failure for a in answer.others),
        keys=keys,
        named_locally=tuple(user for each in answer.all for user in _named_locally(each.found)),
        account_missing=bool(missing),
        name=_name_of(answer, shown, config),
    )


def fact_of_fingerprint(insertion: int, card: Identity, config: Config) -> events.Fact:
    """After a restart, a busy card or an Enroller card is known by its fingerprint alone."""
    keys = frozenset({card.fingerprint})
    try:
        users = Store(config.state_dir).owners(card.fingerprint)
    except Refusal as refusal:
        return events.LookupFailed(insertion, card.owned_by(()), str(refusal), keys=keys)
    if not users:
        return events.NotEnrolled(insertion)
    return events.Identified(insertion, card.owned_by(users), keys=keys, named_locally=(*users,))


def check_claim(answer: Answer, user: str, config: Config) -> None:
    """Raise unless this key is the user's, or shows whose it is only after the PIN."""
    if answer.failure:
        raise answer.failure
    if answer.key.der is not None and user not in answer.found.users:
        raise not_theirs(user, config)
    if not answer.key.card.keys:
        raise only_locks()


def key_for(answer: Answer, user: str, config: Config) -> Answer:
    """The key that this person's PIN is for. Raises if the card has none."""

    def is_valid(candidate: Answer) -> bool:
        with suppress(Refusal):
            return valid_path(candidate, user, config) is not None
        return False

    check_claim(chosen := answer.best_for(user, is_valid), user, config)
    return chosen


def check_anonymous(card: Card, user: str, config: Config) -> None:
    """Raise if the user can have no card of this kind. Their PIN would cost this card a try."""
    whole, damaged = Store(config.state_dir).entries(user)
    enrolled = any(enrollment.profile == card.profile for enrollment in whole)
    if not enrolled and not owners.needs_no_enrolment(user, config):
        raise damaged[0] if damaged else _not_enrolled(user)


def valid_path(answer: Answer, user: str, config: Config) -> list[x509.Certificate]:
    """Raises unless the certificate is this person's, and valid now."""
    check_claim(answer, user, config)
    assert answer.certificate
    if user in answer.found.by_key:
        raise Refusal(Failure.UNTRUSTED, owners.enrol_again(answer.certificate, user))
    fingerprint = certificates.fingerprint(answer.key.der or b"")
    store, enrolled = Store(config.state_dir), user in answer.found.enrolled
    if enrolled and fingerprint not in store.fingerprints(user):  # since the lookup
        raise _not_enrolled(user)
    pinned = enrolled and store.get(user, fingerprint).pinned
    keys = answer.key.card.keys
    return validation.validate(answer.certificate, keys, config, pinned, remember=True)


def not_theirs(user: str, config: Config) -> Refusal:
    if not (config.mappings or config.directory != "none"):
        return _not_enrolled(user)
    source = "No mapping rule" if config.directory == "none" else "Neither a rule nor SSSD"
    return Refusal(Failure.WRONG_CARD, f"{source} gives this card to {user}.")


def _not_enrolled(user: str) -> Refusal:
    return Refusal(Failure.WRONG_CARD, f"This card is not enrolled for {user}.")
