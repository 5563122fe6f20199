"""Looks up whose card one insertion is, and checks that its certificate lets that person in.

It only reports what it finds. machine/presence/ownership.py decides what follows from that.
"""

import itertools
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

from cryptography import x509

from handlerd import accounts
from handlerd.cards.card import Card, Found
from handlerd.cards.serial import only_locks
from handlerd.cards.survey import Survey
from handlerd.config import Config
from handlerd.errors import Failure, Refusal
from handlerd.logs import log
from handlerd.machine import events
from handlerd.machine.effects import Identify
from handlerd.machine.events import Identity
from handlerd.trust import certificates, validation
from handlerd.trust.accounts import owners
from handlerd.trust.accounts.owners import Owners
from handlerd.trust.accounts.pin_kinds import PinKinds
from handlerd.trust.accounts.store import Store


class Post(Protocol):
    def __call__(self, event: events.Event, lookup: int = 0) -> None:
        """Lookups are numbered as they start, so that a slow one cannot undo a later one."""


@dataclass(frozen=True)
class _Key:
    card: Card
    certificate: x509.Certificate
    identity: Identity

    @classmethod
    def of(cls, card: Card, der: bytes) -> "_Key":
        return cls(
            card, certificates.parse(der), Identity(card.profile, certificates.fingerprint(der))
        )


class Owner:
    """Only the card's thread may note what the card shows. Any thread may look it up."""

    def __init__(self, start: Identify, config: Config, post: Post) -> None:
        self.identity = start.known.owned_by(())  # of the key that counts
        self.card: Card | None = None  # that key, once the card has been read
        self.config = config
        self.found = Owners()  # by the last lookup
        self._insertion = start.insertion
        self._post = post
        self._keys: list[_Key] = []
        self._is_nobodys = False
        self._path: list[x509.Certificate] = []  # as the last login found it
        self._lookups = itertools.count(1)

    def is_somebodys(self, found: Found) -> bool:
        """Whether this key has an owner, so that the other keys need not be read."""
        if found.der is None:
            return True
        certificate = certificates.parse(found.der)
        with suppress(Refusal):
            return bool(owners.look_up(certificate, self.config, found.card.may_map).users)
        return False

    def note_survey(self, survey: Survey) -> None:
        if survey.keys and survey.keys[0].der is None:
            card = survey.keys[0].card
            if self.identity.profile != card.profile:
                self._replace([])
                self.identity = Identity(card.profile)
            self.card = card
            return
        keys = []
        for found in survey.found:
            with suppress(Refusal):  # a damaged certificate in some other slot
                keys.append(_Key.of(found.card, found.der or b""))
        if survey.failure and not survey.keys and not any(map(self.is_somebodys, survey.found)):
            raise survey.failure
        self._replace(keys)
        if not keys:
            self._is_nobodys, self.found = True, Owners()
            shown = Identity(survey.applet.profile if survey.applet else "")
            self._post(events.Identified(self._insertion, shown, str(survey.no_key())))
            raise survey.no_key()

    def note_certificate(self, card: Card, der: bytes) -> _Key:
        """Note the certificate that a login or the probe has just read."""
        key = _Key.of(card, der)
        if all(old.identity != key.identity for old in self._keys):
            self._replace([key])
        return key

    def note_hidden(self) -> None:
        self._post(events.Hidden(self._insertion, self.identity.profile))

    def note_failure(self, problem: str, transmit_error: bool, was_reset: bool = False) -> None:
        self._post(events.Unreadable(self._insertion, problem, transmit_error, was_reset))

    def note_pin(self, pin: str) -> None:
        """Remember the kind of PIN that the card has accepted."""
        try:
            PinKinds(self.config.state_dir).note(self.identity.fingerprint, pin)
        except OSError as error:
            log.warning("cannot note whether the PIN has letters", error=error.strerror)

    def changed(self) -> Refusal:
        self._post(events.Doubted(self._insertion))
        return Refusal(Failure.CARD_REMOVED, "The card was changed. Try again.")

    def look_up(self, only: _Key | None = None) -> Owners | None:
        """Report and return the owners. None if the card has not shown enough to tell."""
        number, keys = next(self._lookups), [only] if only else self._keys
        key, found = self._choose(keys) if keys else (None, self._by_fingerprint())
        if key:
            self.card, self.identity = key.card, key.identity
        shown = key.identity if key else self.identity
        if isinstance(found, Refusal):
            self._post(events.LookupFailed(self._insertion, shown, str(found)), number)
            raise found
        if found:
            self.found, self._is_nobodys = (
                found,
                not (found.users or found.missing or found.may_change),
            )
            problem = owners.remark(key.certificate, found, self.config) if key else ""
            fact: events.Fact
            if found.missing and not found.users:
                named = (found.missing,) if accounts.has_directory() else ()
                fact = events.LookupFailed(self._insertion, shown, problem, named)
            else:
                identity = shown.owned_by(found.users)
                unsure = found.may_change or (bool(found.missing) and accounts.has_directory())
                fact = events.Identified(self._insertion, identity, problem, unsure)
            self._post(fact, number)
        return found

    def refresh(self) -> None:
        """The enrolments, the settings or the revocations may have changed."""
        with suppress(Refusal):  # the machine has been told
            self.look_up()
        with suppress(Refusal):  # a file that has gone bad locks nobody
            if self._path and validation.is_withdrawn(self._path, self.config):
                self._post(events.Revoked(self._insertion))

    def check_claim(self, user: str) -> None:
        """Raise if the card is known to be somebody else's."""
        if (found := self.look_up()) and user not in found.users:
            raise self._not_theirs(user)
        if self.card and not self.card.keys:
            raise only_locks()

    def check_anonymous(self, card: Card, user: str) -> None:
        """Raise if the user can have no card of this kind. Their PIN would cost this card a try."""
        whole, damaged = Store(self.config.state_dir).entries(user)
        enrolled = any(enrollment.profile == card.profile for enrollment in whole)
        if not enrolled and not owners.needs_no_enrolment(user, self.config):
            raise damaged[0] if damaged else _wrong_card(user)

    def accept(self, card: Card, der: bytes, user: str) -> x509.Certificate:
        """The certificate, if it is this person's and valid now."""
        key = self.note_certificate(card, der)
        certificate, found = key.certificate, self.look_up(only=key) or Owners()
        if user in found.by_key:
            raise Refusal(Failure.UNTRUSTED, owners.enrol_again(certificate, user))
        if user not in found.users:
            raise self._not_theirs(user)
        store = Store(self.config.state_dir)
        pinned = user in found.enrolled and store.get(user, key.identity.fingerprint).pinned
        self._path = validation.validate(certificate, card.keys, self.config, pinned, remember=True)
        return certificate

    def _not_theirs(self, user: str) -> Refusal:
        if not (self.config.mappings or self.config.directory != "none"):
            return _wrong_card(user)
        source = "No mapping rule" if self.config.directory == "none" else "Neither a rule nor SSSD"
        return Refusal(Failure.WRONG_CARD, f"{source} gives this card to {user}.")

    def _replace(self, keys: list[_Key]) -> None:
        """Raises if an owned card now shows none of its earlier keys: it has been swapped."""
        had = {certificates.public_key_bytes(key.certificate) for key in self._keys} - {b""}
        same = (
            key.identity.fingerprint == self.identity.fingerprint
            or certificates.public_key_bytes(key.certificate) in had  # with a renewed certificate
            for key in keys
        )
        if self.identity.fingerprint and not self._is_nobodys and not any(same):
            raise self.changed()
        self._keys = keys
        self.card, self.identity = (keys[0].card, keys[0].identity) if keys else (None, Identity())

    def _choose(self, keys: list[_Key]) -> tuple[_Key, Owners | Refusal]:
        """The first key that is enrolled. Failing that, the first that has an owner, or else the
        first whose owner cannot be told just now."""
        results: list[tuple[_Key, Owners | Refusal]] = []
        for key in keys:
            try:
                found = owners.look_up(key.certificate, self.config, key.card.may_map)
            except Refusal as refusal:
                results.append((key, refusal))
                continue
            if found.enrolled and not certificates.only_locks(key.certificate):
                return key, found
            results.append((key, found))

        def rank(found: Owners | Refusal) -> int:
            if isinstance(found, Refusal):
                return 1
            return 0 if found.users else 2 if found.missing else 3

        return min(results, key=lambda result: rank(result[1]))

    def _by_fingerprint(self) -> Owners | Refusal | None:
        """After a restart, a busy card or an Enroller card is known by its fingerprint alone."""
        try:
            fingerprint = self.identity.fingerprint
            enrolled = Store(self.config.state_dir).owners(fingerprint) if fingerprint else []
        except Refusal as refusal:
            return refusal
        return Owners(enrolled) if enrolled or self.found.enrolled else None


def _wrong_card(user: str) -> Refusal:
    return Refusal(Failure.WRONG_CARD, f"This card is not enrolled for {user}.")
