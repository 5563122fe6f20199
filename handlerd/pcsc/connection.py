"""A shared connection to one insertion of one card."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Self

from handlerd.cards import atr
from handlerd.cards.pkcs11_process import Children
from handlerd.errors import Failure, Refusal
from handlerd.pcsc.context import Context, PcscError, check, event_counter
from handlerd.pcsc.features import Features
from handlerd.pcsc.library import scard
from handlerd.pcsc.pinpad import has_pinpad

_PROTOCOLS = scard.SCARD_PROTOCOL_T0 | scard.SCARD_PROTOCOL_T1
_RESETS_TOLERATED = 5


class Connection:
    """Inside `transaction` this is a `cards.apdu.Link`. Closing leaves the card as it is.

    Without a `counter` it is a connection to the reader alone, which needs no card. The
    `children` of the caller outlive it. `on_interruption` is given the reader of a card whose
    OpenPGP applet has been taken from another program.
    """

    def __init__(
        self,
        reader: str,
        counter: int | None = None,
        exclusive: bool = False,
        children: Children | None = None,
        on_interruption: Callable[[str], None] = lambda _: None,
    ) -> None:
        self.children = Children() if children is None else children
        self._owns_children = children is None
        self._on_interruption = on_interruption
        self._has_interrupted = False
        self._reader = reader
        self._counter = counter
        self._mode = scard.SCARD_SHARE_EXCLUSIVE if exclusive else scard.SCARD_SHARE_SHARED
        if counter is None:
            self._mode = scard.SCARD_SHARE_DIRECT
        self.atr = b""
        self.was_reset = False  # by another program, since the last transaction
        self.in_use = False  # another program was connected before us
        self._features: Features | None = None
        self._open = ExitStack()
        self._connect()

    def close(self) -> None:
        if self._owns_children:
            self.children.end()
        self._open.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Keep other programs out. Fails if the insertion is over at the start or at the end."""
        self._begin()
        try:
            self.check_insertion()
            yield
            self.check_insertion()
        finally:
            scard.SCardEndTransaction(self._handle, scard.SCARD_LEAVE_CARD)

    @contextmanager
    def released(self) -> Iterator[None]:
        """Inside `transaction`: let other programs in for a while."""
        scard.SCardEndTransaction(self._handle, scard.SCARD_LEAVE_CARD)
        try:
            yield
        finally:
            self._begin()
            self.check_insertion()

    @property
    def reader(self) -> str:
        return self._reader

    def other_readers(self) -> dict[str, bool]:
        with Context() as context:
            cards = context.cards()
            return {name: name in cards for name in context.readers() if name != self._reader}

    @contextmanager
    def to_other(self, reader: str) -> Iterator["Connection"]:
        """A transaction with the card in another reader."""
        with Context() as context:
            counter = context.cards().get(reader, -1)
        other = Connection(reader, counter, on_interruption=self._on_interruption)
        with other, other.transaction():
            yield other

    def interrupt_gpg(self) -> None:
        if not self._has_interrupted:
            self._has_interrupted = True
            self._on_interruption(self._reader)

    @property
    def t0(self) -> bool:
        return bool(self._protocol == scard.SCARD_PROTOCOL_T0)

    @property
    def features(self) -> Features:
        # Not a cached_property: in Python 3.11 its one lock would make all readers wait for this.
        self._features = self._features or Features(self.control)
        return self._features

    @property
    def has_pinpad(self) -> bool:
        return has_pinpad(self.features)

    @property
    def max_data(self) -> int:
        try:
            card = atr.parse(self.atr)
        except Refusal:
            return 0
        # libccid claims them for contactless readers too, many of which fail on them.
        capable = card.extended_apdus and not self.t0 and not card.contactless
        return self.features.max_apdu_data if capable else 0

    def transmit(self, apdu: bytes) -> bytes:
        code, response = scard.SCardTransmit(self._handle, self._protocol, list(apdu))
        check(code)
        if not response:  # how some drivers report a card that left in mid-command
            raise PcscError(scard.SCARD_W_REMOVED_CARD)
        return bytes(response)

    def reset(self) -> None:
        request = self._handle, self._mode, _PROTOCOLS, scard.SCARD_RESET_CARD
        code, self._protocol = scard.SCardReconnect(*request)
        # A reset that ends just as the card leaves can overwrite the removal in pcscd, which then
        # shows an unresponsive card in the empty reader. One more reset makes it ask the reader.
        if code == scard.SCARD_W_UNRESPONSIVE_CARD:
            code, self._protocol = scard.SCardReconnect(*request)
        check(code)
        self.check_insertion()

    def control(self, code: int, data: bytes) -> bytes:
        if self._counter is not None:  # pcscd lets a control through whatever the card has done
            self.check_insertion()
        result, answer = scard.SCardControl(self._handle, code, list(data))
        if result == scard.SCARD_E_NOT_TRANSACTED:  # also how drivers say that they will not
            raise Refusal(Failure.CARD_ERROR, "The reader has refused the request.")
        check(result)
        return bytes(answer)

    def _connect(self) -> None:
        with ExitStack() as stack:
            context = stack.enter_context(Context())
            if self._counter is not None:
                state = (context.wait({self._reader: 0}, 0) or {}).get(self._reader, 0)
                self.in_use = bool(state & scard.SCARD_STATE_INUSE)
            code, self._handle, self._protocol = scard.SCardConnect(
                context.handle, self._reader, self._mode, _PROTOCOLS
            )
            check(code)
            stack.callback(scard.SCardDisconnect, self._handle, scard.SCARD_LEAVE_CARD)
            self._open = stack.pop_all()

    def _begin(self) -> None:
        self.was_reset = False
        for _ in range(_RESETS_TOLERATED):
            if (code := scard.SCardBeginTransaction(self._handle)) != scard.SCARD_W_RESET_CARD:
                break
            # Not SCardReconnect: if the card was powered down, pcscd would then take it to be in
            # use, and never power it up again for anyone.
            self.was_reset = True
            self._open.close()
            self._connect()
        check(code)

    def check_insertion(self) -> None:
        code, _, state, _, answer_to_reset = scard.SCardStatus(self._handle)
        check(code)
        if event_counter(state) != self._counter:
            raise PcscError(scard.SCARD_W_REMOVED_CARD)
        self.atr = bytes(answer_to_reset)
