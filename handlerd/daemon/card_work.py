"""What the daemon does with one inserted card. It all blocks, and runs on that card's thread."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import partial

from handlerd.cards import survey
from handlerd.cards.apdu import ChipFailure
from handlerd.cards.card import Card
from handlerd.cards.enroller import Enroller
from handlerd.cards.profiles import OtherProgramHasPin, opened, select_again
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
        # The connection that the probe keeps open.
        self._held: tuple[Connection, Card] | None = None
        self.waiting_since: float | None = None  # for another program to let go of the card

    def identify(self, step: Step = Step.READ) -> None:
        """The machine is told the result, whatever it is."""
        was_reset = False
        try:
            if step is Step.RESET:
                with self._connect() as connection, connection.transaction():
                    connection.reset()
                    was_reset = True
            if step is not Step.LOOK_UP:
                self._read(self._link, spare_others=True)
        except Refusal as refusal:
            if refusal.failure is not Failure.WRONG_CARD:  # which has been reported
                self._owner.note_failure(str(refusal), _is_transmit_error(refusal), was_reset)
            return
        with suppress(Refusal):
            if not self._owner.look_up():
                self._owner.note_hidden()

    def _read(
        self, link: Callable[[], AbstractContextManager[Connection]], spare_others: bool
    ) -> None:
        """Other programs get the card back while the first key is looked up, which may be slow."""
        with link() as connection:
            found = survey.start(connection, self._owner.config, spare_others)
        if not any(map(self._owner.is_somebodys, found.keys)):
            with link() as connection:
                survey.finish(found, connection, self._owner.config, spare_others)
        self._owner.note_survey(found)

    def examine(
        self,
        job: Examine,
        abandoned: threading.Event,
        pin_sent: threading.Event,
        want_touch: Callable[[], None],
    ) -> events.Outcome:
        """`pin_sent` is set before the last check of `abandoned`. So a caller that sets `abandoned`
        and finds `pin_sent` clear knows that the PIN will not be sent."""
        try:
            link, spare_others = partial(self._link, job.patience, abandoned), job.pin is None
            self._owner.check_claim(job.user)  # so a stranger's card is not even touched
            if not self._owner.card:
                self._read(link, spare_others)
                self._owner.check_claim(job.user)
            if not (known := self._owner.card):
                raise self._owner.changed()
            if job.pin:
                known.check_length(job.pin)  # also for a card that is busy, blocked or expired
            if self._held and not self.probe(lambda: None):  # selecting would hide a swap
                raise self._owner.changed()
            with (
                link() as connection,
                self._opened(connection, known, spare_others) as card,
                self._without_retrying_bad_keys(card),
            ):
                setting = self._owner.config.pinpad
                pad = pinpad.choose(connection.features, setting, abandoned, card)
                examination = self._examination(card, job.user)
                if job.pin is None:
                    return events.Ready(examination.tries_left, bool(pad), card.takes_long_pins)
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
        except OtherProgramHasPin:  # the answer may be the password, so the card is left alone
            return events.Ready(None)
        except Refusal as refusal:
            if _is_transmit_error(refusal):
                self._owner.note_failure(str(refusal), transmit_error=True)
            # A new exception, because the frames of the old traceback hold the PIN.
            return events.Refused(Refusal(refusal.failure, str(refusal)), pin_sent.is_set())

    def probe(self, has_turn: Callable[[], None]) -> bool:
        """False if the applet is no longer selected. `has_turn` is called once the wait for
        other programs is over, and only the card can delay the answer."""
        connection = self._held[0] if self._held else self._connect()
        try:
            with connection.transaction():
                has_turn()
                if not self._held or connection.was_reset:
                    assert self._owner.card
                    card = select_again(connection, self._owner.config, self._owner.card)
                    self._held = connection, card
                    if (der := card.certificate()) is not None:
                        self._owner.note_certificate(card, der)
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
    def _link(
        self, patience: float = 0, abandoned: threading.Event | None = None
    ) -> Iterator[Connection]:
        """A transaction, once other programs have let go of the card."""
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
            yield connection

    @contextmanager
    def _opened(self, connection: Connection, known: Card, spare_others: bool) -> Iterator[Card]:
        with ExitStack() as stack:
            try:
                card = stack.enter_context(
                    opened(connection, self._owner.config, known, spare_others)
                )
            except Refusal as refusal:
                if refusal.failure is Failure.WRONG_CARD:  # its applet has gone
                    raise self._owner.changed() from None
                raise
            if card.profile != known.profile:
                raise self._owner.changed()
            yield card

    @contextmanager
    def _without_retrying_bad_keys(self, card: Card) -> Iterator[None]:
        """Lock screens start logins by themselves. Repeated bad channel keys would lock the
        card."""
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
        return Examination(card, lambda der: self._owner.accept(card, der, user), tries)


def _is_transmit_error(refusal: Refusal) -> bool:
    if isinstance(refusal, PcscError):
        return refusal.failure in (Failure.CARD_REMOVED, Failure.CARD_ERROR)
    return isinstance(refusal, ChipFailure)
