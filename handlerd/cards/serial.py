"""Cards that can only be recognised again, by a serial number. They lock, and never log in."""

import hashlib
from collections.abc import Iterable, Iterator
from contextlib import suppress

from handlerd.cards import piv, stand_in, tlv
from handlerd.cards.apdu import Command, Link, select, send
from handlerd.cards.card import Card, Found, Key, Pad, Signature, no_key
from handlerd.cards.openpgp import OpenPgp
from handlerd.errors import Refusal
from handlerd.text import printable

_MANAGEMENT = bytes.fromhex("A000000527471117")  # a YubiKey's, which cannot be switched off
_READ_DEVICE_INFO, _SERIAL_IN_INFO = 0x1D, 0x02
_AGENCY_NUMBER, _GUID = 0x30, 0x34  # in a CHUID
_NO_AGENCY = bytes.fromhex("D4E739DA739C")  # 9999 9999, which every issuer but a US agency uses
_TEST_MAKERS = (b"\0\0", b"\xff\xff")  # of an OpenPGP card; they keep no list of their numbers


class Serial(Card):
    """A name that many cards may share is not `unique`. It cannot be enrolled, but an earlier
    release allowed that, and such an enrolment must go on locking."""

    keys = frozenset()
    may_map = False

    def __init__(self, profile: str, name: str, unique: bool = True) -> None:
        self.profile, self.unique = profile, unique
        self.place = "its serial number"
        self.name = name

    def select(self, link: Link) -> bool:
        return True

    def certificate(self) -> bytes:
        return stand_in.for_serial(self.name)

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


def is_unique(found: Found) -> bool:
    return isinstance(found.card, Serial) and found.card.unique


def of_piv(link: Link) -> Iterator[Found]:
    """The PIV applet has to be selected."""
    response = send(link, Command(0, piv.Instruction.YUBICO_GET_SERIAL, le=0))
    if response.ok and len(response.data) == 4 and any(response.data):
        # Every Nitrokey 3 gives the same number here.
        name = f"YubiKey {int.from_bytes(response.data)}"
        yield _found(piv.Piv.profile, name, unique=piv.is_yubikey(link))
    response, fields = send(link, piv.get_data(piv.CHUID_OBJECT, 0)), {}
    with suppress(Refusal):
        fields = tlv.decode(tlv.field(response.data, piv.Tag.DATA))
    number, guid = fields.get(_AGENCY_NUMBER, b""), fields.get(_GUID, b"")
    if any(number + guid):
        unique = _varies(guid) or (_varies(number) and not number.startswith(_NO_AGENCY))
        name = f"PIV card {hashlib.sha256(number + guid).hexdigest()[:32]}"
        yield _found(piv.Piv.profile, name, unique)


def of_openpgp(card: OpenPgp) -> Iterator[Found]:
    if name := card.serial_number():
        unique = _varies(card.serial[2:]) and card.serial[:2] not in _TEST_MAKERS
        yield _found(card.profile, name, unique)


def of_yubikey(link: Link) -> Iterator[Found]:
    """For a YubiKey that is too old to give its serial number through PIV, or has PIV off."""
    is_neo = b"yubikeyneo" in link.atr.lower()  # it gets stuck in this applet
    if piv.is_yubikey(link) and not is_neo and send(link, select(_MANAGEMENT, le=0)).ok:
        info, number = send(link, Command(0, _READ_DEVICE_INFO, le=0)).data[1:], 0
        with suppress(Refusal):
            number = int.from_bytes(tlv.field(info, _SERIAL_IN_INFO))
        if number:
            yield _found(piv.Piv.profile, f"YubiKey {number}")


def of_key(key: Found) -> Iterator[Found]:
    """By the public key and not by its certificate, so that it outlasts a renewal."""
    if public := stand_in.public_key_info(key.der or b""):
        yield _found(key.card.profile, f"Card with key {hashlib.sha256(public).hexdigest()[:32]}")


def of_module(profile: str, model: str, number: str) -> Iterator[Found]:
    if number.upper().strip("0F "):
        yield _found(profile, printable(f"{model} {number}")[:64])


def yubikey_number(serials: Iterable[Found]) -> str:
    names = (s.card.name for s in serials if isinstance(s.card, Serial))
    return next((name.split()[1] for name in names if name.startswith("YubiKey ")), "")


def _varies(number: bytes) -> bool:
    return bool(number.strip(b"\0\xff"))


def _found(profile: str, name: str, unique: bool = True) -> Found:
    return Found(card := Serial(profile, name, unique), card.certificate())
