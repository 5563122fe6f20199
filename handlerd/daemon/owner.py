"""Looks up whose card one insertion is, and checks that its certificate lets that person in.

It only reports what it finds. machine/ownership.py decides what follows from that.
"""

import itertools
from contextlib import suppress
from typing import Protocol

from cryptography import x509

from handlerd import accounts
from handlerd.cards.card import Card
from handlerd.cards.profiles import KEYS
from handlerd.config import Config
from handlerd.errors import Failure, Refusal
from handlerd.logs import log
from handlerd.machine import events
from handlerd.machine.effects import Identify
from handlerd.machine.events import Identity
from handlerd.trust import certificates, owners, validation
from handlerd.trust.owners import Owners
from handlerd.trust.owners import may_have_card as may_have_card
from handlerd.trust.pin_kinds import PinKinds
from handlerd.trust.store import Store


class Post(Protocol):
    def __call__(self, event: events.Event, lookup: int = 0) -> None:
        """Lookups are numbered as they start, so that a slow one cannot undo a later one."""


class Owner:
    """Only the card's thread may note what the card shows. Any thread may look it up."""

    def __init__(self, start: Identify, config: Config, post: Post) -> None:
        self.identity = start.known.owned_by(())  # what the card has shown
        self.config = config
        self.found = Owners()  # by the last lookup
        self._insertion = start.insertion
        self._post = post
        self._certificate: x509.Certificate | None = None
        self._path: list[x509.Certificate] = []  # as the last login found it
        self._lookups = itertools.count(1)

    def note_profile(self, profile: str) -> None:
        if self.identity.profile != profile:
            self._replace(Identity(profile))

    def note_certificate(self, der: bytes | None) -> None:
        """None if the card turns out to have none."""
        old, new = self._certificate, None if der is None else certificates.parse(der)
        shown = Identity(self.identity.profile, certificates.fingerprint(der) if der else "")
        if old and new and certificates.public_key_bytes(old) == certificates.public_key_bytes(new):
            self.identity = shown  # the same card, perhaps with a renewed certificate
        elif shown != self.identity:
            self._replace(shown)
        self._certificate = new

    def note_no_key(self, refusal: Refusal) -> None:
        self.note_certificate(None)
        self._post(events.Identified(self._insertion, self.identity, str(refusal)))

    def note_hidden(self) -> None:
        self._post(events.Hidden(self._insertion, self.identity.profile))

    def note_failure(self, problem: str, transmit_error: bool, was_reset: bool = False) -> None:
        self._post(events.Unreadable(self._insertion, problem, transmit_error, was_reset))

    def note_pin(self, pin: str) -> None:
        """The card has accepted it."""
        try:
            PinKinds(self.config.state_dir).note(self.identity.fingerprint, pin)
        except OSError as error:
            log.warning("cannot note whether the PIN has letters", error=error.strerror)

    def changed(self) -> Refusal:
        self._post(events.Doubted(self._insertion))
        return Refusal(Failure.CARD_REMOVED, "The card was changed.")

    def look_up(self) -> Owners | None:
        """Report and return the owners. None if the card has not shown enough to tell."""
        number, certificate, shown = next(self._lookups), self._certificate, self.identity
        try:
            found = self._find(certificate, shown)
        except Refusal as refusal:
            self._post(events.LookupFailed(self._insertion, shown, str(refusal)), number)
            raise
        if found:
            self.found = found
            problem = owners.remark(certificate, found, self.config) if certificate else ""
            fact: events.Fact
            if found.missing and not found.users:
                named = (found.missing,) if accounts.has_directory() else ()
                fact = events.LookupFailed(self._insertion, shown, problem, named)
            else:
                identity = shown.owned_by(found.users)
                fact = events.Identified(self._insertion, identity, problem, found.may_change)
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

    def check_anonymous(self, card: Card, user: str) -> None:
        """The PIN of someone who can have no card of this kind must not cost this one a try."""
        whole, damaged = Store(self.config.state_dir).entries(user)
        enrolled = any(enrollment.profile == card.profile for enrollment in whole)
        if not enrolled and not owners.needs_no_enrolment(user, self.config):
            raise damaged[0] if damaged else _wrong_card(user)

    def accept(self, der: bytes, user: str) -> x509.Certificate:
        """The certificate, if it is this person's and valid now."""
        self.note_certificate(der)
        certificate, found = certificates.parse(der), self.look_up() or Owners()
        if user in found.by_key:
            raise Refusal(Failure.UNTRUSTED, owners.enrol_again(certificate, user))
        if user not in found.users:
            raise self._not_theirs(user)
        store, keys = Store(self.config.state_dir), KEYS[self.identity.profile]
        pinned = user in found.enrolled and store.get(user, self.identity.fingerprint).pinned
        self._path = validation.validate(certificate, keys, self.config, pinned, remember=True)
        return certificate

    def _not_theirs(self, user: str) -> Refusal:
        if not (self.config.mappings or self.config.directory != "none"):
            return _wrong_card(user)
        source = "no mapping rule" if self.config.directory == "none" else "neither a rule nor SSSD"
        return Refusal(Failure.WRONG_CARD, f"This is not {user}'s card: {source} says that it is.")

    def _replace(self, shown: Identity) -> None:
        """A card that contradicts itself is another card."""
        if self.identity.fingerprint:
            raise self.changed()
        self.identity, self._certificate = shown, None

    def _find(self, certificate: x509.Certificate | None, shown: Identity) -> Owners | None:
        if certificate:
            return owners.look_up(certificate, self.config)
        # After a restart, a busy card or an Enroller card is known by its fingerprint alone.
        enrolled = shown.fingerprint and Store(self.config.state_dir).owners(shown.fingerprint)
        return Owners(enrolled or []) if enrolled or self.found.enrolled else None


def _wrong_card(user: str) -> Refusal:
    return Refusal(Failure.WRONG_CARD, f"This card is not enrolled for {user}.")
