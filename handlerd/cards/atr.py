"""A card's answer to reset (ISO 7816-3), and what its historical bytes promise (ISO 7816-4)."""

import functools
import operator
from dataclasses import dataclass

from handlerd.errors import Failure, Refusal

_CONVENTIONS = {0x3B: "direct", 0x3F: "inverse"}
_CAPABILITIES, _EXTENDED_LENGTHS = 0x7, 0x40


@dataclass(frozen=True)
class Atr:
    convention: str
    protocols: tuple[int, ...]
    interface: dict[str, int]  # TA1 and so on
    historical: bytes
    checksum_ok: bool

    @property
    def contactless(self) -> bool:
        """Whether this is the ATR that a PC/SC reader constructs for a contactless card."""
        return self.interface == {"TD1": 0x80, "TD2": 0x01}

    @property
    def extended_apdus(self) -> bool:
        # The category 80 is followed by compact TLV; 00 by that and three bytes of status.
        objects = {b"\x80": self.historical[1:], b"\0": self.historical[1:-3]}
        rest = objects.get(self.historical[:1], b"")
        while rest:
            tag, size = divmod(rest[0], 16)
            value, rest = rest[1 : 1 + size], rest[1 + size :]
            if tag == _CAPABILITIES and len(value) >= 3:
                return bool(value[2] & _EXTENDED_LENGTHS)
        return False


def parse(atr: bytes) -> Atr:
    if not 2 <= len(atr) <= 33 or atr[0] not in _CONVENTIONS:
        raise _malformed()
    interface, protocols = {}, []
    announced, position, group = atr[1] >> 4, 2, 1
    while announced:
        for bit, letter in enumerate("ABCD"):
            if announced >> bit & 1:
                if position == len(atr):
                    raise _malformed()
                interface[f"T{letter}{group}"], position = atr[position], position + 1
        announced, protocol = divmod(interface.get(f"TD{group}", 0), 16)
        protocols += [protocol] if f"TD{group}" in interface else []
        group += 1
    end = position + (atr[1] & 0x0F)
    has_checksum = any(protocols)
    if len(atr) != end + has_checksum:
        raise _malformed()
    checksum_ok = not has_checksum or functools.reduce(operator.xor, atr[1:]) == 0
    offered = tuple(sorted(set(protocols) - {15})) or (0,)  # 15 only announces global bytes
    return Atr(_CONVENTIONS[atr[0]], offered, interface, atr[position:end], checksum_ok)


def _malformed() -> Refusal:
    return Refusal(Failure.CARD_ERROR, "The card's answer to reset is malformed.")
