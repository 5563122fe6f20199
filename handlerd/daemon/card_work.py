"""What the daemon does with one inserted card. It all blocks, and runs on that card's thread."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from cryptography import x509

from handlerd.cards.card import Card
from handlerd.cards.profiles import open_card
from handlerd.config import Config
from handlerd.errors import Failure, Refusal
from handlerd.machine import events
from handlerd.machine.effects import Examine, Identify
from handlerd.pcsc.connection import Connection
from handlerd.trust import certificates, validation
from handlerd.trust.proof import Examination
from handlerd.trust.store import Store


class CardWork:
    def __init__(
        self,
        start: Identify,
        config: Config,
        post: Callable[[events.Event], None],
        broke_off: Callable[[], None],
        tries_by_user: dict[str, int | None],
    ) -> None:
        self.identity = start.known
        self._start = start
        self.config = config
        self._post = post
        self._broke_off = broke_off
        # An Enroller card tells its tries only when it refuses a PIN, and cannot be recognised
        # when it comes back. So that count is remembered for the insertion and for the person.
        self._tries: int | None = None
        self._tries_by_user = tries_by_user
        self._learning = threading.RLock()  # from reading the store to telling the machine
        self._held: tuple[Connection, Card] | None = None

    @property
    def _store(self) -> Store:
        return Store(self.config.state_dir)

    def identify(self) -> None:
        with self._card() as card:
            if (der := card.certificate()) is not None:
                self._look_up(certificates.fingerprint(der))

    def refresh_owner(self) -> None:
        """The one method that any thread may call."""
        with self._learning:
            if self.identity.fingerprint:
                self._look_up(self.identity.fingerprint)

    def examine(self, job: Examine, abandoned: threading.Event) -> events.Outcome:
        pin_sent = False
        try:
            if self.identity.fingerprint:  # then a stranger's card is not even touched
                self._claim(self.identity.fingerprint, job.user)
            if self._held and not self.probe(lambda: None):  # selecting would hide a swap
                raise self._changed()
            with self._card() as card:
                examination = self._examination(card, job.user)
                if job.pin is None:
                    return events.Ready(examination.tries_left)
                examination.admit(job.pin, job.last_try_confirmed)
                if abandoned.is_set():
                    raise Refusal(Failure.CANCELLED, "Cancelled.")
                pin_sent = True
                try:
                    examination.prove(job.pin)
                finally:
                    if not card.tells_tries:
                        self._tries = self._tries_by_user[job.user] = examination.tries_left or None
            return events.Proved()
        except Refusal as refusal:
            if refusal.failure is Failure.CARD_REMOVED:
                self._broke_off()
            # A fresh one, without the traceback whose frames hold the PIN.
            return events.Refused(Refusal(refusal.failure, str(refusal)), pin_sent)

    def probe(self, has_turn: Callable[[], None]) -> bool:
        """False if the applet is no longer selected. `has_turn` is called once the wait for
        other programs is over, and only the card can delay the answer."""
        connection = self._held[0] if self._held else self._connect()
        try:
            with connection.transaction():
                has_turn()
                if not self._held or connection.was_reset:
                    self._held = connection, open_card(connection, self.config)
                    if (der := self._held[1].certificate()) is not None:
                        self._learn(fingerprint=certificates.fingerprint(der))
                card = self._held[1]
                return card.profile == self.identity.profile and card.still_selected()
        except Refusal:
            self._held = None
            connection.close()
            raise

    def let_go(self) -> None:
        if self._held:
            self._held[0].close()
            self._held = None

    def _connect(self) -> Connection:
        return Connection(self._start.reader, self._start.counter)

    @contextmanager
    def _card(self) -> Iterator[Card]:
        with self._connect() as connection, connection.transaction():
            try:
                card = open_card(connection, self.config)
            except Refusal as refusal:
                if refusal.failure is Failure.WRONG_CARD:
                    self._learn(profile="", user="")
                raise
            self._learn(profile=card.profile)
            yield card

    def _examination(self, card: Card, user: str) -> Examination:
        def accept(der: bytes) -> x509.Certificate:
            fingerprint = certificates.fingerprint(der)
            self._claim(fingerprint, user)
            enrollment = self._store.get(user, fingerprint)
            validation.validate(enrollment.certificate, card.keys, self.config, enrollment.pinned)
            return enrollment.certificate

        examination = Examination(card, accept, self._tries or self._tries_by_user.get(user))
        if examination.certificate is None:
            # The PIN of someone who has no card of this kind must not cost this one a try.
            whole, damaged = self._store.entries(user)
            if all(enrollment.profile != card.profile for enrollment in whole):
                raise damaged[0] if damaged else _wrong_card(user)
        return examination

    def _claim(self, fingerprint: str, user: str) -> None:
        with self._learning:
            if fingerprint not in self._store.fingerprints(user):
                self._look_up(fingerprint)
                raise _wrong_card(user)
            self._learn(fingerprint=fingerprint, user=user)

    def _look_up(self, fingerprint: str) -> None:
        with self._learning:
            self._learn(fingerprint=fingerprint, user=self._store.owner(fingerprint))

    def _learn(self, **facts: str) -> None:
        """Tell the machine what is new. A card that contradicts itself is another card."""
        with self._learning:
            old, new = self.identity, replace(self.identity, **facts)
            if old.profile not in ("", new.profile) or old.fingerprint not in ("", new.fingerprint):
                raise self._changed()
            self.identity = new
            if new.user != old.user:
                self._post(events.Identified(self._start.insertion, new))

    def _changed(self) -> Refusal:
        self._post(events.Doubted(self._start.insertion))
        return Refusal(Failure.CARD_REMOVED, "The card was changed.")


def _wrong_card(user: str) -> Refusal:
    return Refusal(Failure.WRONG_CARD, f"This card is not enrolled for {user}.")
