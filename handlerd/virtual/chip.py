"""What every virtual card has in common: the ISO 7816 layer between a reader and its applets."""

from dataclasses import dataclass, replace
from typing import Protocol

from handlerd.cards.apdu import CHAINING, Command, Iso, Status

YUBIKEY_ATR = bytes.fromhex("3BFD1300008131FE158073C021C057597562694B657940")
PLAIN_ATR = bytes.fromhex("3B80800101")
T0_ATR = bytes.fromhex("3B021450")


class StatusError(Exception):
    """Ends a command with this status word."""

    def __init__(self, status: int) -> None:
        self.status = status


def require(condition: object, status: int) -> None:
    if not condition:
        raise StatusError(status)


class Applet(Protocol):
    aid: bytes

    def select(self) -> bytes: ...

    def deselect(self) -> None: ...

    def process(self, command: Command) -> bytes: ...


@dataclass
class Pin:
    value: bytes
    limit: int = 3
    failures: int = 0
    verified: bool = False

    @property
    def tries_left(self) -> int:
        return self.limit - self.failures

    def verify(self, candidate: bytes) -> None:
        self.verified = candidate == self.value
        self.failures = 0 if self.verified else self.failures + 1
        require(self.verified, Status.TRIES_LEFT + self.tries_left)


class Chip:
    """With `t0` it speaks T=0: answers to commands with data come by 61xx, a wrong Le gets 6Cxx.

    The class attributes are those of a Java Card. tokens.py has the chips that differ.
    """

    failed_select_deselects = False
    starts_selected = False  # its first applet answers without a SELECT
    without_applet: int = Status.UNKNOWN_INSTRUCTION

    def __init__(self, *applets: Applet, atr: bytes = PLAIN_ATR, t0: bool = False) -> None:
        self.applets = applets
        self.atr = T0_ATR if t0 else atr
        self._t0 = t0
        self._selected: Applet | None = None
        self._incoming = self._outgoing = b""

    def reset(self) -> None:
        self._switch_to(self.applets[0] if self.starts_selected else None)
        for applet in self.applets:
            getattr(applet, "power_off", applet.deselect)()
        self._incoming = self._outgoing = b""

    def transmit(self, apdu: bytes) -> bytes:
        try:
            command, room = parse(apdu)
            if (command.cla, command.ins) == (0, Iso.GET_RESPONSE):
                require(self._outgoing, Status.CONDITIONS_NOT_SATISFIED)
            else:
                self._outgoing = b""
                self._outgoing = self._process(command)
                if self._t0 and self._outgoing:
                    size = min(len(self._outgoing), 256)
                    require(command.data or room == size, Status.WRONG_LE + size % 256)
                    room = 0 if command.data else room
        except StatusError as error:
            return error.status.to_bytes(2)
        data, self._outgoing = self._outgoing[:room], self._outgoing[room:]
        more = Status.MORE_DATA + min(len(self._outgoing), 256) % 256
        return data + (more if self._outgoing else Status.OK).to_bytes(2)

    def _process(self, command: Command) -> bytes:
        data, self._incoming = self._incoming + command.data, b""
        if command.cla == CHAINING:
            self._incoming = data
            return b""
        if (command.cla, command.ins, command.p1) == (0, Iso.SELECT, 0x04):
            applet = next(
                (a for a in self.applets if len(data) >= 5 and a.aid.startswith(data)), None
            )
            if applet or self.failed_select_deselects:
                self._switch_to(applet)
            if applet is None:
                raise StatusError(Status.NOT_FOUND)
            return applet.select()
        if self._selected is None:
            raise StatusError(self.without_applet)
        return self._selected.process(replace(command, data=data))

    def _switch_to(self, applet: Applet | None) -> None:
        if self._selected and self._selected is not applet:
            self._selected.deselect()
        self._selected = applet


def parse(apdu: bytes) -> tuple[Command, int]:
    """A short or extended command, and how many bytes of answer it has room for."""
    require(len(apdu) >= 4, Status.WRONG_LENGTH)
    body, data, width = apdu[4:], b"", 1
    if len(body) >= 3 and body[0] == 0:
        body, width = body[1:], 2
    if len(body) > width:
        size = int.from_bytes(body[:width])
        data, body = body[width : width + size], body[width + size :]
        require(len(data) == size and len(body) in (0, width), Status.WRONG_LENGTH)
    return Command(apdu[0], apdu[1], apdu[2], apdu[3], data), int.from_bytes(body) or 256**width
