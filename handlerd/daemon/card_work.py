"""What the daemon does with one inserted card. It all blocks, and runs on that card's thread."""

import threading
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial

from cryptography import x509

from handlerd.cards.apdu import ChipFailure, Link
from handlerd.cards.card import Card, Pad
from handlerd.cards.pkcs11_process import Children
from handlerd.cards.profiles import opened, select_again
from handlerd.cards.sharing import OtherProgramHasPin
from handlerd.config import Config
from handlerd.daemon import owner
from handlerd.daemon.keyring import Keyring
from handlerd.daemon.reading import Post, Reading, changed
from handlerd.daemon.saved_state import Memory
from handlerd.daemon.secrets import note_token, pin_of
from handlerd.daemon.tickets import Grant
from handlerd.errors import Failure, Refusal, cancelled
from handlerd.machine import events
from handlerd.machine.effects import Check, Examine, Identify, Step, Verify, VerifyOnPad
from handlerd.machine.login.entry import Shape
from handlerd.pcsc import pinpad
from handlerd.pcsc.connection import Connection
from handlerd.pcsc.context import PcscError
from handlerd.trust import certificates, validation
from handlerd.trust.accounts.lookup import Answer
from handlerd.trust.accounts.pin_kinds import PinKinds, Secret, account_id
from handlerd.trust.proof import Examination, check_last_try

_BUSY_POLL, _FOR_A_TICKET = 0.05, 3.0
_STILL_VALID = 2.0  # seconds; after a longer wait for a touch, the certificate is checked again


class CardWork:
    def __init__(self, start: Identify, reading: Reading, memory: Memory, post: Post) -> None:
        self._start = start
        self._reading = reading
        self._post = post
        self._tries: int | None = None  # of a card that does not tell them
        self._failed_channels = memory.failed_channels
        self.children = Children(self._report_slowness)
        self.accepted: Answer | None = None  # the key of the last login
        self._paths: dict[str, list[x509.Certificate]] = {}  # of each account's certificate
        # The connection that the probe keeps open.
        self._held: tuple[Connection, Card] | None = None
        self.waiting_since: float | None = None  # for another program to let go of the card

    @property
    def profile(self) -> str:
        return self.accepted.key.card.profile if self.accepted else ""

    @property
    def _config(self) -> Config:
        return self._reading.config

    def identify(self, step: Step = Step.READ) -> None:
        """The machine is told the result, whatever it is."""
        was_reset = False
        try:
            if step is Step.RESET:
                with self._connect() as connection, connection.transaction():
                    connection.reset()
                    was_reset = True
            if step is not Step.LOOK_UP or not self._reading.look_up():
                self._reading.read(self._link, spare_others=True)
        except Refusal as refusal:
            if refusal.failure is not Failure.WRONG_CARD:  # which has been reported
                self._report_failure(refusal, was_reset)

    def refresh(self, excused: Collection[str] = ()) -> None:
        """The enrolments, the settings or the revocations may have changed. For any thread."""
        answer = self._reading.look_up()
        for user in excused if answer else ():  # their card is back, and has not had its PIN
            try:
                assert answer
                owner.valid_path(owner.key_for(answer, user, self._config), user, self._config)
            except Refusal as refusal:
                if refusal.failure is Failure.REVOKED:
                    self._post(events.Revoked(self._start.insertion))
        for user, path in [*self._paths.items()]:
            with suppress(Refusal):  # a file that has gone bad locks nobody
                if path and validation.is_withdrawn(path, self._config):
                    self._paths.pop(user, None)
                    self._post(events.Revoked(self._start.insertion))

    def examine(
        self,
        job: Examine,
        abandoned: threading.Event,
        pin_sent: threading.Event,
        tell: Callable[[events.Outcome | events.TouchWanted], None],
        show_keys: Callable[[int], None] = lambda _: None,
    ) -> None:
        """`pin_sent` is set before the last check of `abandoned`. So a caller that sets `abandoned`
        and finds `pin_sent` clear knows that the PIN will not be sent.

        A proof is told at once. An outcome that follows it, from the logout, is too late to count.
        """
        try:
            link = partial(self._link, job.patience, abandoned)
            spare_others = isinstance(job, Check)
            answer = self._reading.look_up(job.user) or self._reading.read(link, spare_others)
            chosen = owner.key_for(answer, job.user, self._config)  # a stranger's is not touched
            known, text = chosen.key.card, job.pin if isinstance(job, Verify) else ""
            if isinstance(job, Verify):
                known.check_length(text)  # also for a card that is busy, blocked or expired
            if self._held and not self.probe(lambda: None):  # selecting would hide a swap
                raise self._changed()
            with (
                link() as connection,
                self._opened(connection, known, spare_others) as card,
                self._without_retrying_bad_keys(card),
            ):
                setting = self._config.pinpad
                pad = pinpad.choose(connection.features, setting, abandoned, card, show_keys)
                examination = self._examination(card, answer, chosen, job.user)
                if isinstance(job, Verify | VerifyOnPad):
                    pin = pinpad.pin_or_pad(text, pad, setting)
                    examination.admit(pin, job.last_try_confirmed)
                    pin_sent.set()
                    if abandoned.is_set():
                        raise cancelled()
                    proved = partial(
                        self._confirm, connection, card, answer, job, pin, time.monotonic(), tell
                    )
                    try:
                        examination.prove(
                            pin, lambda: tell(events.TouchWanted(job.attempt)), proved
                        )
                    finally:
                        self._note_tries(card, answer, job.user, examination)
                    return
            tell(events.Ready(examination.tries_left, bool(pad)))
        except OtherProgramHasPin:  # the answer may be the password, so the card is left alone
            tell(events.Ready(None))
        except Refusal as refusal:
            if _is_transmit_error(refusal):
                self._report_failure(refusal)
            # A new exception, because the frames of the old traceback hold the PIN.
            plain = Refusal(refusal.failure, str(refusal), refusal.tries_left)
            tell(events.Refused(plain, pin_sent.is_set()))

    def keep_powered(self) -> None:
        """pcscd powers a card down 5 s after its last client. This sends the card nothing."""
        with suppress(Refusal):
            self._connect().close()

    def sign_again(self, grant: Grant, digest: bytes) -> bytes:
        """With a PIN that this card has just accepted."""
        der = grant.key.der or b""
        kind = certificates.key_type(certificates.parse(der))
        with self._link(_FOR_A_TICKET) as link, self._opened(link, grant.key.card, False) as card:
            if not kind or card.certificate() != der:
                raise changed()
            check_last_try(card.tries_left(), confirmed=False)
            try:
                card.verify(grant.pin)
                return card.sign_digest(kind, digest)
            finally:
                card.log_out()

    def _confirm(
        self,
        connection: Connection,
        card: Card,
        first: Answer,
        job: Examine,
        given: str | Pad,
        began: float,
        tell: Callable[[events.Outcome | events.TouchWanted], None],
    ) -> None:
        """The card has given its proof. What is known of the PIN is filed under its `first` key."""
        answer, text = self.accepted, given if isinstance(given, str) else ""
        assert answer
        keyring, password = Keyring(card, answer.key.der or b"", job.user, self._config), b""
        if job.keyring:
            password = keyring.password(given, lambda: tell(events.TouchWanted(job.attempt)))
        if not text or time.monotonic() - began > _STILL_VALID:
            owner.valid_path(answer, job.user, self._config)
        connection.check_insertion()
        shown = owner.identity_of(first if first.others else answer)
        state_dir = self._config.state_dir
        pin = pin_of(shown, state_dir)
        if text or not pin.shape or pin.shape.letters:
            pin = replace(pin, shape=Shape.of_pin(text))
        self._post(events.PinKnown(self._start.insertion, pin))
        tell(events.Proved(password))
        note_token(shown.token, Secret(pin.shape), state_dir, used_by=job.user)
        keyring.learn_key(again=job.keyring and not password)

    def probe(self, has_turn: Callable[[], None]) -> bool:
        """False if the applet is no longer selected. `has_turn` is called once the wait for
        other programs is over, and only the card can delay the answer."""
        assert self.accepted
        answer, connection = self.accepted, self._held[0] if self._held else self._connect()
        try:
            with connection.transaction():
                has_turn()
                if not self._held or connection.was_reset:
                    card = select_again(connection, self._config, answer.key.card)
                    self._held = connection, card
                    if (der := card.certificate()) is not None:
                        self._reading.accept(card, der, answer)
                card = self._held[1]
                return card.profile == self.profile and card.still_selected()
        except Refusal:
            self._held = None
            connection.close()
            raise

    def let_go(self) -> None:
        if self._held:
            self._held[0].close()
            self._held = None

    def _connect(self) -> Connection:
        return Connection(
            self._start.reader,
            self._start.counter,
            children=self.children,
            on_interruption=lambda reader: self._post(events.OpenPgpInterrupted(reader)),
        )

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
                card = stack.enter_context(opened(connection, self._config, known, spare_others))
            except Refusal as refusal:
                if refusal.failure is Failure.WRONG_CARD:  # its applet has gone
                    raise self._changed() from None
                raise
            if card.profile != known.profile:
                raise self._changed()
            yield card

    @contextmanager
    def _without_retrying_bad_keys(self, card: Card) -> Iterator[None]:
        """Lock screens start logins by themselves. Repeated bad channel keys would lock the
        card."""
        mark, reader = f"{self._start.counter} {card.channel_keys()}", self._start.reader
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

    def _examination(self, card: Card, first: Answer, expected: Answer, user: str) -> Examination:
        def accept(der: bytes) -> x509.Certificate:
            answer = self._reading.accept(card, der, expected)
            self._paths[user], self.accepted = owner.valid_path(answer, user, self._config), answer
            assert answer.certificate
            return answer.certificate

        if not card.shows_certificate:
            owner.check_anonymous(card, user, self._config)
        remembered = self._tries or self._memory_of_tries(card, first, user)[1].tries_left
        return Examination(card, accept, remembered)

    def _memory_of_tries(self, card: Card, answer: Answer, user: str) -> tuple[str, Secret]:
        """A card that hides its certificate cannot be recognised, so the person's count is kept."""
        kinds = PinKinds(self._config.state_dir)
        if not card.shows_certificate:
            return account_id(user), kinds.of_token(account_id(user))
        shown = owner.identity_of(answer)
        return shown.token, kinds.of_token(shown.token, shown.fingerprint)

    def _note_tries(self, card: Card, answer: Answer, user: str, after: Examination) -> None:
        self._tries = None
        if not after.counted:
            token, secret = self._memory_of_tries(card, answer, user)
            self._tries = after.tries_left or None
            if secret.tries_left != self._tries:
                note_token(token, replace(secret, tries_left=self._tries), self._config.state_dir)

    def _report_slowness(self, link: Link) -> None:
        if not link.has_pinpad:
            self._post(events.ReadsSlowly(self._start.insertion))

    def _report_failure(self, refusal: Refusal, was_reset: bool = False) -> None:
        no_contact = _is_transmit_error(refusal)
        self._post(events.Unreadable(self._start.insertion, str(refusal), no_contact, was_reset))

    def _changed(self) -> Refusal:
        self._post(events.Doubted(self._start.insertion))
        return changed()


def _is_transmit_error(refusal: Refusal) -> bool:
    if isinstance(refusal, PcscError):
        return refusal.failure in (Failure.CARD_REMOVED, Failure.CARD_ERROR)
    return isinstance(refusal, ChipFailure)
