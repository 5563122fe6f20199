"""Cards that can only be recognised again, by a serial number. They lock, and never log in."""

import hashlib
from collections.abc import Iterator
from contextlib import suppress

from handlerd.cards import piv, stand_in, tlv
from handlerd.cards.apdu import Command, Link, select, send
from handlerd.cards.card import Card, Found, Key, Pad, Signature, no_key
from handlerd.cards.openpgp import OpenPgp
from handlerd.errors import Refusal

_MANAGEMENT = bytes.fromhex("A000000527471117")  # a YubiKey's, which cannot be switched off
_READ_DEVICE_INFO, _SERIAL_IN_INFO = 0x1D, 0x02
_AGENCY_NUMBER, _GUID = 0x30, 0x34  # in a CHUID


class Serial(Card):
    keys = frozenset()
    may_map = False

    def __init__(self, profile: str, name: str) -> None:
        self.profile = profile
        self.place = "its serial number"
        self._name = name

    def select(self, link: Link) -> bool:
        return True

    def certificate(self) -> bytes:
        return stand_in.for_serial(self._name)

    def tries_left(self) -> None:
        return None

    def verify(self, pin: str | Pad) -> None:
        raise only_locks()

    def change_pin(self, pins: tuple[str, str] | Pad) -> None:
        raise only_locks()

    def sign(self, key: Key, challenge: bytes) -> Signature:
        raise only_locks()

    def check_length(self, pin: str) -> None:
        raise only_locks()

    def log_out(self) -> None:
        return


def only_locks() -> Refusal:
    return no_key("This card is enrolled only to lock. Use your password.")


def of_piv(link: Link) -> Iterator[Found]:
    """The PIV applet has to be selected."""
    response = send(link, Command(0, piv.Instruction.YUBICO_GET_SERIAL, le=0))
    if response.ok and len(response.data) == 4 and any(response.data):
        yield _found(piv.Piv.profile, f"YubiKey {int.from_bytes(response.data)}")
    response, fields = send(link, piv.get_data(piv.CHUID_OBJECT, 0)), {}
    with suppress(Refusal):
        fields = tlv.decode(tlv.field(response.data, piv.Tag.DATA))
    if any(name := fields.get(_AGENCY_NUMBER, b"") + fields.get(_GUID, b"")):
        yield _found(piv.Piv.profile, f"PIV card {hashlib.sha256(name).hexdigest()[:32]}")


def of_openpgp(card: OpenPgp) -> Iterator[Found]:
    if name := card.serial_number():
        yield _found(card.profile, name)


def of_yubikey(link: Link) -> Iterator[Found]:
    """For a YubiKey that is too old to give its serial number through PIV, or has PIV off."""
    if send(link, select(_MANAGEMENT, le=0)).ok:
        info, number = send(link, Command(0, _READ_DEVICE_INFO, le=0)).data[1:], 0
        with suppress(Refusal):
            number = int.from_bytes(tlv.field(info, _SERIAL_IN_INFO))
        if number:
            yield _found(piv.Piv.profile, f"YubiKey {number}")


def _found(profile: str, name: str) -> Found:
    return Found(card := Serial(profile, name), card.certificate())
