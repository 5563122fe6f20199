"""Commands and responses (ISO 7816-4)."""

from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Protocol

from handlerd.errors import Failure, Refusal

MAX_RESPONSE = 16 << 10
_MAX_PARTS = 256
CHAINING = 0x10
LONG = 0x10000  # an Le for an answer that may not fit a short APDU


class Link(Protocol):
    """A card in a reader, inside a PC/SC transaction."""

    @property
    def atr(self) -> bytes: ...

    @property
    def t0(self) -> bool: ...

    @property
    def max_data(self) -> int:
        """The most data in an extended APDU. 0 unless both the reader and the card support
        those."""

    @property
    def has_pinpad(self) -> bool: ...

    def transmit(self, apdu: bytes) -> bytes: ...

    def reset(self) -> None: ...


class Iso(IntEnum):
    SELECT = 0xA4
    GET_RESPONSE = 0xC0


class Status(IntEnum):
    OK = 0x9000
    MORE_DATA = 0x6100  # plus the number of bytes
    NOT_VERIFIED = 0x6300
    TRIES_LEFT = 0x63C0  # plus the number of tries
    BLOCK_TOO_LONG = 0x63D2
    FIREWALLED = 0x6404
    NO_TOUCH = 0x6600
    WRONG_LENGTH = 0x6700
    SECURITY_NOT_SATISFIED = 0x6982
    PIN_BLOCKED = 0x6983
    PIN_EXPIRED = 0x6984
    CONDITIONS_NOT_SATISFIED = 0x6985
    NOT_ALLOWED = 0x6986
    WRONG_DATA = 0x6A80
    NOT_FOUND = 0x6A82
    NO_SPACE = 0x6A84
    WRONG_PARAMETERS = 0x6A86
    REFERENCE_NOT_FOUND = 0x6A88
    WRONG_LE = 0x6C00  # plus the right length
    UNKNOWN_INSTRUCTION = 0x6D00
    UNKNOWN_CLASS = 0x6E00


# How cards say that they have no such applet, or do not know this form of SELECT (ISO 7816-4, 5.6).
_NO_SUCH_APPLET = {0x6A80, 0x6A81, 0x6A82, 0x6A86, 0x6A87, 0x6A88, 0x6700, 0x6B00, 0x6D00, 0x6E00}
_NO_SUCH_APPLET |= {0x6283, 0x6285}  # it has been deactivated or terminated


class ChipFailure(Refusal):
    """A temporary failure of the chip, which does not tell what kind of card it is."""

    def __init__(self, problem: str) -> None:
        super().__init__(Failure.CARD_ERROR, str(card_error(problem)))


class UnclearAnswer(Refusal):
    """An answer that is neither yes nor no. The card's other applets may still be read."""

    def __init__(self, problem: str) -> None:
        super().__init__(Failure.CARD_ERROR, str(card_error(problem)))


def card_error(problem: str) -> Refusal:
    return Refusal(Failure.CARD_ERROR, f"The card cannot be used: {problem}.")


@dataclass(frozen=True)
class Command:
    cla: int
    ins: int
    p1: int = 0
    p2: int = 0
    data: bytes = field(default=b"", repr=False)
    le: int | None = None  # 0 asks for all there is

    def encode(self, t0: bool = False) -> bytes:
        apdu = bytes([self.cla, self.ins, self.p1, self.p2])
        if len(self.data) > 255 or (self.le or 0) > 255:
            counted = len(self.data).to_bytes(2) + self.data if self.data else b""
            return (
                apdu + b"\0" + counted + (b"" if self.le is None else (self.le % LONG).to_bytes(2))
            )
        if self.data:
            apdu += bytes([len(self.data)]) + self.data
        # T=0 has room for one length only; the card then offers its answer with 61xx.
        if self.le is not None and not (t0 and self.data):
            apdu += bytes([self.le])
        return apdu


@dataclass(frozen=True)
class Response:
    data: bytes
    status: int

    @property
    def ok(self) -> bool:
        return self.status == Status.OK

    @property
    def tries_left(self) -> int | None:
        return self.status & 0x0F if self.status & 0xFFF0 == Status.TRIES_LEFT else None

    def expect(self, purpose: str) -> bytes:
        if not self.ok:
            raise card_error(f"it answered {self.status:04X} when asked to {purpose}")
        return self.data


def select(aid: bytes, le: int | None = None) -> Command:
    return Command(0, Iso.SELECT, 0x04, 0, aid, le)


def check_chip(response: Response, purpose: str = "select an applet") -> Response:
    """Raise for a status that means "the chip has failed", and not "there is no such thing"."""
    if response.status >> 8 in (0x00, 0x64, 0x65, 0x6F, 0xFF):
        raise ChipFailure(f"it answered {response.status:04X} when asked to {purpose}")
    return response


def check_selected(response: Response, purpose: str = "select an applet") -> bool:
    """Whether SELECT, or an applet's first command, has found the applet. Raises unless the card
    says yes or no."""
    if not check_chip(response, purpose).ok and response.status not in _NO_SUCH_APPLET:
        raise UnclearAnswer(f"it answered {response.status:04X} when asked to {purpose}")
    return response.ok


def send(link: Link, command: Command) -> Response:
    """Send a command and get its whole response. Long data uses an extended APDU or chaining."""
    if len(command.data) > 255 or command.le == LONG:
        room = link.max_data
        if room and len(command.data) <= room:
            le = None if command.le is None else min(room, MAX_RESPONSE)
            response = transmit(link, replace(command, le=le).encode())
            # The ATR describes the chip. An applet on it may still accept only short APDUs.
            if response.status != Status.WRONG_LENGTH:
                return collect(link, response)
        command = replace(command, le=None if command.le is None else 0)
    while len(command.data) > 255:
        head = replace(command, cla=command.cla | CHAINING, data=command.data[:255], le=None)
        if not (response := _exchange(link, head)).ok:
            return response
        command = replace(command, data=command.data[255:])
    return collect(link, _exchange(link, command))


def send_for_start(link: Link, command: Command, size: int) -> bytes:
    """Only the start of a long answer: `size` bytes, or what the card sends in one piece."""
    response = _exchange(link, replace(command, le=size))
    if not response.data and response.status & 0xFF00 == Status.MORE_DATA:
        ready = response.status & 0xFF or 256
        response = _exchange(link, Command(0, Iso.GET_RESPONSE, le=min(size, ready)))
    return response.data


def is_in_use(link: Link) -> bool:
    """Whether another program may be connected to the card. A link that cannot tell says yes."""
    return getattr(link, "in_use", True)


def interrupt_gpg(link: Link) -> None:
    """Say that the program that uses this card's OpenPGP applet has to start afresh."""
    if is_in_use(link) and (tell := getattr(link, "interrupt_gpg", None)):
        tell()


def collect(link: Link, response: Response, limit: int = MAX_RESPONSE) -> Response:
    """Fetch the rest of an answer that the card offers with 61xx."""
    data = response.data
    for _ in range(_MAX_PARTS):
        if len(data) > limit:
            break
        if response.status & 0xFF00 != Status.MORE_DATA:
            return Response(data, response.status)
        response = _exchange(link, Command(0, Iso.GET_RESPONSE, le=response.status & 0xFF))
        data += response.data
    raise card_error("its answer does not end")


def _exchange(link: Link, command: Command) -> Response:
    response = transmit(link, command.encode(link.t0))
    # Only a command with Le is ever sent again, and VERIFY has none.
    if command.le is not None and response.status & 0xFF00 == Status.WRONG_LE:
        return transmit(link, replace(command, le=response.status & 0xFF).encode(link.t0))
    return response


def transmit(link: Link, apdu: bytes) -> Response:
    raw = link.transmit(apdu)
    if len(raw) < 2:
        raise ChipFailure("its answer has no status word")
    return Response(raw[:-2], int.from_bytes(raw[-2:]))
