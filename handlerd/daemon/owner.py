"""Whose card one insertion is, and whether its certificate lets that person in."""

import functools
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from cryptography import x509

from handlerd import accounts
from handlerd.cards.card import Card
from handlerd.cards.profiles import KEYS
from handlerd.config import Config
from handlerd.errors import Failure, Refusal
from handlerd.machine import events
from handlerd.machine.effects import Identify
from handlerd.trust import certificates, mapping, validation
from handlerd.trust.store import Store


class Owner:
    """Any thread may use it. An enrolment names the owner, and failing that a mapping rule.

    Being the owner takes no valid certificate: a card that has expired still locks.
    """

    def __init__(
        self, start: Identify, config: Config, post: Callable[[events.Event], None]
    ) -> None:
        self.identity = start.known
        self.config = config
        self._insertion = start.insertion
        self._post = post
        self._der: bytes | None = None
        self._path: list[x509.Certificate] = []  # as the last login found it
        self._find = functools.cache(accounts.find)  # a directory that goes down disowns nobody
        self._learning = threading.RLock()  # from reading the store to telling the machine

    @property
    def _store(self) -> Store:
        return Store(self.config.state_dir)

    def note_certificate(self, der: bytes, likely_user: str = "") -> None:
        with self._learning:
            self.learn(fingerprint=certificates.fingerprint(der))
            self._der = der
            self._look_up(likely_user)

    def refresh(self) -> None:
        """The enrolments, the settings or the revocations may have changed."""
        self._look_up()
        with suppress(Refusal):  # a file that has gone bad locks nobody
            if self._path and validation.is_withdrawn(self._path, self.config):
                self._post(events.Revoked(self._insertion))

    def check_claim(self, user: str) -> None:
        """Raise if the card is known to be somebody else's."""
        with self._learning:
            self._look_up(user)
            undecided = self._der is None and self.config.mappings and not self.identity.user
            if self.identity.fingerprint and self.identity.user != user and not undecided:
                raise _wrong_card(user)

    def check_anonymous(self, card: Card, user: str) -> None:
        """The PIN of someone who can have no card of this kind must not cost this one a try."""
        whole, damaged = self._store.entries(user)
        enrolled = any(enrollment.profile == card.profile for enrollment in whole)
        if not enrolled and not mapping.may_map_to(user, self.config.mappings):
            raise damaged[0] if damaged else _wrong_card(user)

    def accept(self, der: bytes, user: str) -> x509.Certificate:
        """The certificate, if it is this person's and valid now."""
        with self._learning:
            self.note_certificate(der, user)
            if self.identity.user != user:
                raise _wrong_card(user)
            fingerprint, pinned = self.identity.fingerprint, False
            if fingerprint in self._store.fingerprints(user):
                pinned = self._store.get(user, fingerprint).pinned
            elif self._mapped(der) != user:
                raise _wrong_card(user)
        certificate, keys = certificates.parse(der), KEYS[self.identity.profile]
        self._path = validation.validate(certificate, keys, self.config, pinned, remember=True)
        return certificate

    def learn(self, **facts: str) -> None:
        """Tell the machine what is new. A card that contradicts itself is another card."""
        with self._learning:
            old, new = self.identity, replace(self.identity, **facts)
            if old.profile not in ("", new.profile) or old.fingerprint not in ("", new.fingerprint):
                raise self.changed()
            self.identity = new
            if new.user != old.user:
                self._post(events.Identified(self._insertion, new))

    def changed(self) -> Refusal:
        self._post(events.Doubted(self._insertion))
        return Refusal(Failure.CARD_REMOVED, "The card was changed.")

    def _look_up(self, likely_user: str = "") -> None:
        with self._learning:
            if not (fingerprint := self.identity.fingerprint):
                return
            if likely_user and fingerprint in self._store.fingerprints(likely_user):
                user = likely_user
            elif not (user := self._store.owner(fingerprint)) and self.config.mappings:
                # After a restart an Enroller card is known by its fingerprint alone.
                user = self.identity.user if self._der is None else self._mapped(self._der)
            self.learn(user=user)

    def _mapped(self, der: bytes) -> str:
        try:
            certificate = certificates.parse(der)
        except Refusal:
            return ""
        return mapping.account_for(certificate, self.config.mappings, self._find).user


def may_have_card(user: str, config: Config) -> bool:
    enrolled = bool(Store(config.state_dir).fingerprints(user))
    return enrolled or mapping.may_map_to(user, config.mappings)


def _wrong_card(user: str) -> Refusal:
    return Refusal(Failure.WRONG_CARD, f"This card is not enrolled for {user}.")
