"""A shared connection to one insertion of one card."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Self

from smartcard import scard

from handlerd.errors import Failure, Refusal, bad_setup
from handlerd.pcsc.context import Context, PcscError, check, event_counter

_PROTOCOLS = scard.SCARD_PROTOCOL_T0 | scard.SCARD_PROTOCOL_T1
_RESETS_TOLERATED = 5


class Connection:
    """Inside `transaction` this is a `cards.apdu.Link`. Closing leaves the card as it is."""

    def __init__(self, reader: str, counter: int) -> None:
        self._reader = reader
        self._counter = counter
        self.atr = b""
        self.was_reset = False  # by another program, since the last transaction
        self._open = ExitStack()
        self._connect()

    def close(self) -> None:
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
            self._check_insertion()
            yield
            self._check_insertion()
        finally:
            scard.SCardEndTransaction(self._handle, scard.SCARD_LEAVE_CARD)

    @property
    def t0(self) -> bool:
        return bool(self._protocol == scard.SCARD_PROTOCOL_T0)

    def transmit(self, apdu: bytes) -> bytes:
        code, response = scard.SCardTransmit(self._handle, self._protocol, list(apdu))
        check(code)
        if not response:  # how some drivers report a card that left in mid-command
            raise PcscError(scard.SCARD_W_REMOVED_CARD)
        return bytes(response)

    def reset(self) -> None:
        code, self._protocol = scard.SCardReconnect(
            self._handle, scard.SCARD_SHARE_SHARED, _PROTOCOLS, scard.SCARD_RESET_CARD
        )
        check(code)

    def _connect(self) -> None:
        with ExitStack() as stack:
            context = stack.enter_context(Context())
            code, self._handle, self._protocol = scard.SCardConnect(
                context.handle, self._reader, scard.SCARD_SHARE_SHARED, _PROTOCOLS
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
            self.close()
            self._connect()
        check(code)

    def _check_insertion(self) -> None:
        code, _, state, _, atr = scard.SCardStatus(self._handle)
        check(code)
        if event_counter(state) != self._counter:
            raise PcscError(scard.SCARD_W_REMOVED_CARD)
        self.atr = bytes(atr)


def choose_card(wanted: str | None) -> tuple[str, int]:
    """The reader and the event counter of the one card that a command is to work on."""
    with Context() as context:
        cards = context.cards()
    names = (
        [wanted] if wanted in cards else [n for n in cards if (wanted or "").lower() in n.lower()]
    )
    if not names:
        where = f" in a reader named like {wanted!r}" if wanted else ""
        raise Refusal(Failure.NO_CARD, f"There is no card{where}; insert it and try again.")
    if len(names) > 1:
        listing = ", ".join(map(repr, names))
        raise bad_setup(f"Several readers hold a card ({listing}); choose one with --reader.")
    return names[0], cards[names[0]]
