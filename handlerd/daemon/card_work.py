"""What the daemon does with one inserted card. It all blocks, and runs on that card's thread."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from handlerd.cards.apdu import ChipFailure
from handlerd.cards.card import Card
from handlerd.cards.enroller import Enroller
from handlerd.cards.profiles import PIN_CHECKS, GpgHasPin, open_card, opened
from handlerd.daemon.owner import Owner
from handlerd.daemon.saved_state import Memory
from handlerd.errors import Failure, Refusal, cancelled
from handlerd.machine import events
from handlerd.machine.effects import Examine, Identify, Step
from handlerd.pcsc import pinpad
from handlerd.pcsc.connection import Connection
from handlerd.pcsc.context import PcscError
from handlerd.trust.proof import Examination

_BUSY_POLL = 0.05


class CardWork:
    def __init__(self, start: Identify, owner: Owner, memory: Memory) -> None:
        self._start = start
        self._owner = owner
        # An Enroller card tells its tries only when it refuses a PIN, and cannot be recognised
        # when it comes back. So that count is remembered for the insertion and for the person.
        self._tries: int | None = None
        self._tries_by_user = memory.tries_by_user
        self._failed_channels = memory.failed_channels
        self._held: tuple[Connection, Card] | None = None  # by the probe
        self._known: Card | None = None  # as it was last opened, with what it has told us
        self.waiting_since: float | None = None  # for another program to let go of the card

    def identify(self, step: Step = Step.READ) -> None:
        """The machine is told the result, whatever it is."""
        was_reset = False
        try:
            if step is Step.RESET:
                with self._connect() as connection, connection.transaction():
                    connection.reset()
                    was_reset = True
            if step is not Step.LOOK_UP and not self._read():
                return
        except Refusal as refusal:
            self._owner.note_failure(str(refusal), _is_transmit_error(refusal), was_reset)
            return
        with suppress(Refusal):
            if not self._owner.look_up():
                self._owner.note_hidden()

    def _read(self) -> bool:
        """False for a card that has no key that we could use."""
        self._known = None
        try:
            with self._card() as (card, _):
                if (der := card.certificate()) is not None:
                    self._owner.note_certificate(der)
        except Refusal as refusal:
            if refusal.failure is not Failure.WRONG_CARD:
                raise
            self._owner.note_no_key(refusal)
            return False
        return True

    def examine(
        self,
        job: Examine,
        abandoned: threading.Event,
        pin_sent: threading.Event,
        want_touch: Callable[[], None],
    ) -> events.Outcome:
        """`pin_sent` is set before the last look at `abandoned`, so whoever sets that one and
        then finds this one clear knows that the PIN stays here."""
        try:
            self._owner.check_claim(job.user)  # so a stranger's card is not even touched
            if job.pin and (check := PIN_CHECKS.get(self._owner.identity.profile)):
                check(job.pin)  # also for a card that is busy, blocked or expired
            if self._held and not self.probe(lambda: None):  # selecting would hide a swap
                raise self._owner.changed()
            opening = self._card(job.patience, abandoned, spare_gpg=job.pin is None)
            with opening as (card, connection), self._keys_once(card):
                setting = self._owner.config.pinpad
                pad = pinpad.choose(connection.features, setting, abandoned)
                examination = self._examination(card, job.user)
                if job.pin is None:
                    return events.Ready(examination.tries_left, pinpad=bool(pad))
                pin = pinpad.pin_or_pad(job.pin, pad, setting)
                examination.admit(pin, job.last_try_confirmed)
                pin_sent.set()
                if abandoned.is_set():
                    raise cancelled()
                try:
                    examination.prove(pin, want_touch)
                finally:
                    if not card.tells_tries:
                        self._tries = self._tries_by_user[job.user] = examination.tries_left or None
            self._owner.note_pin(job.pin)
            return events.Proved()
        except GpgHasPin:  # the answer may be the password, so the card is left alone until then
            return events.Ready(None)
        except Refusal as refusal:
            if _is_transmit_error(refusal):
                self._owner.note_failure(str(refusal), transmit_error=True)
            # A fresh one, without the traceback whose frames hold the PIN.
            return events.Refused(Refusal(refusal.failure, str(refusal)), pin_sent.is_set())

    def probe(self, has_turn: Callable[[], None]) -> bool:
        """False if the applet is no longer selected. `has_turn` is called once the wait for
        other programs is over, and only the card can delay the answer."""
        connection = self._held[0] if self._held else self._connect()
        try:
            with connection.transaction():
                has_turn()
                if not self._held or connection.was_reset:
                    self._held = connection, open_card(connection, self._owner.config)
                    if (der := self._held[1].certificate()) is not None:
                        self._owner.note_certificate(der)
                card = self._held[1]
                return card.profile == self._owner.identity.profile and card.still_selected()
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

    def _connect_when_free(self, patience: float, abandoned: threading.Event) -> Connection:
        deadline = time.monotonic() + patience
        while True:
            try:
                return self._connect()
            except Refusal as refusal:
                again = refusal.failure is Failure.CARD_BUSY and time.monotonic() < deadline
                if not again or abandoned.wait(_BUSY_POLL):
                    raise

    @contextmanager
    def _card(
        self, patience: float = 0, abandoned: threading.Event | None = None, spare_gpg: bool = True
    ) -> Iterator[tuple[Card, Connection]]:
        abandoned = abandoned or threading.Event()
        with ExitStack() as stack:
            self.waiting_since = time.monotonic()
            try:
                connection = stack.enter_context(self._connect_when_free(patience, abandoned))
                stack.enter_context(connection.transaction())
            finally:
                self.waiting_since = None
            if abandoned.is_set():
                raise cancelled()
            try:
                self._known = stack.enter_context(
                    opened(connection, self._owner.config, self._known, spare_gpg)
                )
            except Refusal as refusal:
                if refusal.failure is Failure.WRONG_CARD:
                    self._owner.note_profile("")
                raise
            self._owner.note_profile(self._known.profile)
            yield self._known, connection

    @contextmanager
    def _keys_once(self, card: Card) -> Iterator[None]:
        """A lock screen starts logins by itself, also after each sleep. Those must not try bad
        keys again."""
        terms = card.terms() if isinstance(card, Enroller) else None
        mark, reader = f"{self._start.counter} {terms.digest if terms else ''}", self._start.reader
        if mark in (failed := self._failed_channels.get(reader, [])):
            raise Refusal(
                Failure.CHANNEL_FAILED,
                "No secure channel: these keys have failed here, and are not tried again.",
            )
        try:
            yield
        except Refusal as refusal:
            if refusal.failure is Failure.CHANNEL_FAILED:
                self._failed_channels[reader] = [*failed, mark]
            raise

    def _examination(self, card: Card, user: str) -> Examination:
        if not card.shows_certificate:
            self._owner.note_hidden()
            self._owner.check_anonymous(card, user)
        tries = self._tries or self._tries_by_user.get(user)
        return Examination(card, lambda der: self._owner.accept(der, user), tries)


def _is_transmit_error(refusal: Refusal) -> bool:
    if isinstance(refusal, PcscError):
        return refusal.failure in (Failure.CARD_REMOVED, Failure.CARD_ERROR)
    return isinstance(refusal, ChipFailure)
