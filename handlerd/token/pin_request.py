"""A host's request for PIN entry, and the card command that it makes of the digits."""

import struct
from dataclasses import dataclass

from handlerd.pcsc import part10
from handlerd.pcsc.part10 import Validation

# Only these get a PIN put in: ISO's commands and the Enroller's, each after the prompts that say
# what it does. With any other, a host could have the card repeat the PIN, or set one of its own.
_PINS_IN: dict[bytes, tuple[str, ...]] = {
    b"\x00\x20": ("PIN",),
    b"\x00\x24": ("Old PIN", "New PIN"),
    b"\x00\x2c\x00": ("PUK", "New PIN"),
    b"\x00\x2c\x01": ("PUK",),
    b"\x90\x32": ("PIN",),
    b"\x90\x34": ("New PIN",),
}
_BCD, _ASCII, _FROM_THE_RIGHT, _IN_BYTES = 1, 2, 0x04, 0x80
_MAX_DIGITS = 16


class BadRequest(Exception):
    pass


@dataclass(frozen=True)
class PinRequest:
    seconds: int
    form: int
    block: int
    length_form: int
    most: int
    fewest: int
    validation: int
    command: bytes
    offsets: tuple[int, ...] = (0,)  # of each PIN that goes to the card, in the command's data
    repeats: bool = False  # the last of them is typed twice

    def __post_init__(self) -> None:
        if not (
            len(self._names) == len(self.offsets)
            and (len(self.offsets) == 1 or self.offsets[1] - self.offsets[0] >= self._room(0))
            and len(self.command) >= 4
            and self.validation & ~Validation(0)
            and self.form & 3 <= _ASCII
            and all(max(self.fewest, 1) <= self.longest(n) for n in range(len(self.offsets)))
        ):
            raise BadRequest
        self.fill(["9" * self.longest(n) for n in range(len(self.offsets))])

    @property
    def _names(self) -> tuple[str, ...]:
        return _PINS_IN.get(self.command[:2]) or _PINS_IN.get(self.command[:3], ())

    @property
    def prompts(self) -> tuple[str, ...]:
        return self._names + (f"{self._names[-1]} again",) * self.repeats

    def longest(self, entry: int) -> int:
        """A host may allow more digits than its PIN block holds."""
        room = self._room(min(entry, len(self.offsets) - 1)) * (2 if self.form & 3 == _BCD else 1)
        return min(self.most, _MAX_DIGITS, room or _MAX_DIGITS)

    def _room(self, entry: int) -> int:
        """In bytes; 0 if the PIN is added at the end. Without a block, FF bytes mark the room, and
        the host may have put its own part of the PIN after them ("PIN merge")."""
        start, end, *_ = (*self.offsets, 255)[entry:]
        data = self.command[5:][start:end]
        return self.block % 16 or len(data) - len(data.lstrip(b"\xff"))

    def fill(self, pins: list[str]) -> bytes:
        """The command with these PINs in it. It is worked on as a string of bits."""
        bits = "".join(f"{byte:08b}" for byte in self.command[5:])
        place = (self.form >> 3 & 15) * (8 if self.form & _IN_BYTES else 1)
        length_place = (self.length_form & 15) * (8 if self.length_form & 0x10 else 1)
        length_bits = self.block // 16
        width, zero = {_BCD: (4, 0), _ASCII: (8, 0x30)}.get(self.form & 3, (8, 0))
        for entry, (pin, offset) in enumerate(zip(pins, self.offsets, strict=False)):
            digits = "".join(f"{zero + int(digit):0{width}b}" for digit in pin)
            if not (room := self._room(entry)):
                bits += digits + "1" * (len(digits) % 8)
                continue
            start = offset * 8 + place
            if len(digits) > room * 8 or len(pin) >> (length_bits or 8):
                raise BadRequest
            start += room * 8 - len(digits) if self.form & _FROM_THE_RIGHT else 0
            bits = _overwrite(bits, start, digits)
            if length_bits:
                bits = _overwrite(bits, offset * 8 + length_place, f"{len(pin):0{length_bits}b}")
        if len(bits) > 255 * 8:
            raise BadRequest
        data = int(bits or "0", 2).to_bytes(len(bits) // 8)
        return self.command[:4] + bytes([len(data)]) + data


def _overwrite(bits: str, start: int, new: str) -> str:
    if start + len(new) > len(bits):
        raise BadRequest
    return bits[:start] + new + bits[start + len(new) :]


def _split(layout: struct.Struct, data: bytes) -> tuple[list[int], bytes]:
    if len(data) < layout.size:
        raise BadRequest
    *fields, size = layout.unpack_from(data)
    if size != len(data) - layout.size:
        raise BadRequest
    return fields, data[layout.size :]


def to_verify(data: bytes) -> PinRequest:
    (seconds, _, form, block, length, most, fewest, validation, *_), command = _split(
        part10.VERIFY, data
    )
    return PinRequest(seconds, form, block, length, most, fewest, validation, command)


def to_modify(data: bytes) -> PinRequest:
    fields, command = _split(part10.MODIFY, data)
    seconds, _, form, block, length, old, new, most, fewest, asked, validation, *_ = fields
    with_old, twice = bool(asked & part10.ASK_OLD), bool(asked & part10.CONFIRM_NEW)
    offsets = (old,) * with_old + (new,)
    return PinRequest(
        seconds, form, block, length, most, fewest, validation, command, offsets, twice
    )


def from_old_control(data: bytes) -> PinRequest:
    """The form of NIST IR 7206: the command, and then CCID's 14 bytes of parameters."""
    command, parameters = data[:-14], data[-14:]
    return to_verify(parameters[:1] + parameters + len(command).to_bytes(4, "little") + command)
