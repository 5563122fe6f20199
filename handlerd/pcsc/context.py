"""A connection to pcscd. Each belongs to one thread, and any call on it may block for ever."""

from typing import Self

from handlerd.errors import Failure, Refusal, card_busy
from handlerd.pcsc.library import scard

_NEW_READERS = r"\\?PnP?\Notification"
_MAX_STATES = 16  # pcsc-lite refuses a longer list, the entry for new readers included

_REMOVED = (Failure.CARD_REMOVED, "The card was removed. Put it back and try again.")
_NO_PCSCD = (Failure.UNAVAILABLE, "pcscd does not answer; check that it is running.")
_MEANINGS = {
    scard.SCARD_E_SHARING_VIOLATION: (Failure.CARD_BUSY, str(card_busy())),
    scard.SCARD_W_RESET_CARD: (
        Failure.CARD_BUSY,
        "Another program keeps resetting the card. Try again.",
    ),
    scard.SCARD_W_REMOVED_CARD: _REMOVED,
    scard.SCARD_E_NO_SMARTCARD: _REMOVED,
    scard.SCARD_E_UNKNOWN_READER: _REMOVED,
    scard.SCARD_E_READER_UNAVAILABLE: _REMOVED,
    scard.SCARD_E_NOT_TRANSACTED: (
        Failure.CARD_REMOVED,
        "The card stopped answering. Take it out and put it back.",
    ),
    scard.SCARD_E_NO_SERVICE: _NO_PCSCD,
    scard.SCARD_E_SERVICE_STOPPED: _NO_PCSCD,
    scard.SCARD_F_COMM_ERROR: _NO_PCSCD,
    scard.SCARD_W_SECURITY_VIOLATION: (
        Failure.UNAVAILABLE,
        "pcscd refuses this account; allow it with a polkit rule for org.debian.pcsc-lite.",
    ),
}


class PcscError(Refusal):
    def __init__(self, code: int) -> None:
        other = (Failure.CARD_ERROR, f"The reader failed: {scard.SCardGetErrorMessage(code)}")
        super().__init__(*_MEANINGS.get(code, other))
        self.code = code
        self.denied = code == scard.SCARD_W_SECURITY_VIOLATION


def check(code: int) -> None:
    if code != scard.SCARD_S_SUCCESS:
        raise PcscError(code)


def has_card(state: int) -> bool:
    """A mute card (one that gives no ATR) is unusable, which the decision matrix counts as
    absent."""
    return bool(state & scard.SCARD_STATE_PRESENT and not state & scard.SCARD_STATE_MUTE)


def is_gone(state: int) -> bool:
    return bool(state & (scard.SCARD_STATE_UNKNOWN | scard.SCARD_STATE_UNAVAILABLE))


def event_counter(state: int) -> int:
    return state >> 16 & 0xFFFF


class Context:
    def __init__(self) -> None:
        code, self.handle = scard.SCardEstablishContext(scard.SCARD_SCOPE_SYSTEM)
        check(code)
        self.atrs: dict[str, bytes] = {}  # as of the last wait
        self.mute: set[str] = set()  # the readers whose card gave no ATR then

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        scard.SCardReleaseContext(self.handle)

    def readers(self) -> list[str]:
        code, names = scard.SCardListReaders(self.handle, [])
        if code == scard.SCARD_E_NO_READERS_AVAILABLE:
            return []
        check(code)
        return list(names)

    def wait(self, states: dict[str, int], seconds: float) -> dict[str, int] | None:
        """The readers' states once one differs from `states`, a reader comes, or time is up.

        State 0 differs from all. None means that one of these readers is gone, or `cancel`.
        """
        request = list(states.items())
        if len(request) != _MAX_STATES:
            request.append((_NEW_READERS, 0))
        code, answer = scard.SCardGetStatusChange(self.handle, int(seconds * 1000), request)
        if code in (scard.SCARD_E_UNKNOWN_READER, scard.SCARD_E_CANCELLED):
            return None
        if code != scard.SCARD_E_TIMEOUT:
            check(code)
        self.atrs = {name: bytes(atr) for name, _, atr in answer}
        self.mute = {name for name, state, _ in answer if state & scard.SCARD_STATE_MUTE}
        return {name: state for name, state, _ in answer if name != _NEW_READERS}

    def cancel(self) -> None:
        """End a wait, from another thread."""
        scard.SCardCancel(self.handle)

    def cards(self) -> dict[str, int]:
        """The event counter of each reader that holds a card now."""
        while (states := self.wait(dict.fromkeys(self.readers(), 0), 0)) is None:
            pass
        return {name: event_counter(state) for name, state in states.items() if has_card(state)}
