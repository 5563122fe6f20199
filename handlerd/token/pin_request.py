"""A host's request for PIN entry, and the card command that it makes of the digits."""

import struct
from dataclasses import dataclass

from handlerd.pcsc import part10
from handlerd.pcsc.part10 import Validation

# Only these get a PIN put in: ISO's commands and the Enroller's, each after the prompts that say
# what it does. With any other, a host could have the card repeat the PIN, or set one of its own.
_PINS_IN: dict[tuple[int, ...], tuple[str, ...]] = {
    (0x00, 0x20): ("PIN",),
    (0x90, 0x32): ("PIN",),
    (0x90, 0x34): ("New PIN",),
}
_PINS_IN[0x00, 0x24] = ("Old PIN", "New PIN")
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
    prompts: tuple[str, ...] = ("PIN",)
    offsets: tuple[int, ...] = (0,)  # of each PIN that goes to the card, in the command's data

    def __post_init__(self) -> None:
        if not (
            _PINS_IN.get(tuple(self.command[:2])) == self.prompts[: len(self.offsets)]
            and (len(self.offsets) == 1 or self.offsets[1] - self.offsets[0] >= self.block % 16)
            and len(self.command) >= 4
            and 1 <= self.most <= _MAX_DIGITS
            and self.fewest <= self.most
            and self.validation & ~Validation(0)
            and self.form & 3 <= _ASCII
        ):
            raise BadRequest
        self.fill(["9" * self.most] * len(self.offsets))

    def fill(self, pins: list[str]) -> bytes:
        """The command with these PINs in it. It is worked on as a string of bits."""
        bits = "".join(f"{byte:08b}" for byte in self.command[5:])
        place = (self.form >> 3 & 15) * (8 if self.form & _IN_BYTES else 1)
        length_place = (self.length_form & 15) * (8 if self.length_form & 0x10 else 1)
        length_bits, room = divmod(self.block, 16)
        width, zero = {_BCD: (4, 0), _ASCII: (8, 0x30)}.get(self.form & 3, (8, 0))
        for pin, offset in zip(pins, self.offsets, strict=False):
            digits = "".join(f"{zero + int(digit):0{width}b}" for digit in pin)
            if not room:  # the PIN is as long as it is, and follows what is there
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
    prompts = ("Old PIN",) * with_old + ("New PIN",) + ("New PIN again",) * twice
    offsets = (old,) * with_old + (new,)
    return PinRequest(
        seconds, form, block, length, most, fewest, validation, command, prompts, offsets
    )


def from_old_control(data: bytes) -> PinRequest:
    """The form of NIST IR 7206: the command, and then CCID's 14 bytes of parameters."""
    command, parameters = data[:-14], data[-14:]
    return to_verify(parameters[:1] + parameters + len(command).to_bytes(4, "little") + command)
