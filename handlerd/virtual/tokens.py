"""Models of shipping tokens: how each differs from the standards, and the source of that.

The sources, which docs/tested.md lists with their versions:

    yubikit   piv.py, openpgp.py and management.py in Yubico/yubikey-manager
    OpenSC    src/libopensc/card-piv.c and card-openpgp.c, and traces in its issues
    Nitrokey  trussed-dev/piv-authenticator, Nitrokey/opcard-rs and trussed-dev/apdu-dispatch
    Gnuk      src/openpgp.c, openpgp-do.c and usb-ccid.c
    FIPS201   makinako/OpenFIPS201
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from handlerd.cards import tlv
from handlerd.cards.apdu import Command, Iso, Status
from handlerd.cards.piv import Instruction
from handlerd.virtual.chip import YUBIKEY_ATR, Applet, Chip, StatusError, require
from handlerd.virtual.keys import PrivateKey
from handlerd.virtual.openpgp import OpenPgpApplet
from handlerd.virtual.piv import PivApplet

_FUNCTION_NOT_SUPPORTED = 0x6A81


@dataclass(frozen=True)
class Contents:
    """What is on a token. One without an applet leaves that applet's part out."""

    piv_key: PrivateKey
    certificate: bytes | None
    openpgp_key: PrivateKey | None
    pin: str
    serial: int = 1
    signature_key: PrivateKey | None = None
    touch: Callable[[], bool] | None = None


class Token(Chip):
    def __init__(self, *applets: Applet, atr: bytes) -> None:
        super().__init__(*applets, atr=atr)
        self.piv = next((a for a in applets if isinstance(a, PivApplet)), None)
        self.openpgp = next((a for a in applets if isinstance(a, OpenPgpApplet)), None)


class _Management:
    """A YubiKey's applet for its own settings (yubikit)."""

    aid = bytes.fromhex("A000000527471117")

    def __init__(self, version: tuple[int, int, int], serial: int) -> None:
        self._version, self._serial = version, serial

    def select(self) -> bytes:
        return b"Virtual mgr - FW version %d.%d.%d" % self._version

    def deselect(self) -> None:
        """It has no state."""

    def process(self, command: Command) -> bytes:
        require(command.ins == 0x1D, Status.UNKNOWN_INSTRUCTION)
        on_usb = b"\x02\x3f"  # every applet
        fields = {1: on_usb, 2: self._serial.to_bytes(4), 3: on_usb, 5: bytes(self._version)}
        info = b"".join(tlv.encode(tag, value) for tag, value in fields.items())
        return bytes([len(info)]) + info


class _YubicoOpenPgp(OpenPgpApplet):
    maker = b"\x00\x06"  # a trace in OpenSC's issue 2565
    has_private_objects = True  # yubikit


def yubikey_5_7(contents: Contents) -> Token:
    return _yubikey(contents, (5, 7, 1), YUBIKEY_ATR)  # the ATR is in OpenSC


def yubikey_5_4(contents: Contents) -> Token:
    token = _yubikey(contents, (5, 4, 3), YUBIKEY_ATR)
    assert token.openpgp
    # No status query (traces in OpenSC's issue 2565), and no logout before 5.6 (yubikit).
    token.openpgp.no_status = Status.WRONG_DATA
    return token


def yubikey_4(contents: Contents) -> Token:
    """Firmware 4.3.1."""
    atr = bytes.fromhex("3BF81300008131FE15597562696B657934D4")  # OpenSC
    token = _yubikey(contents, (4, 3, 1), atr, _PivOfYubiKey4, openpgp_version=2)
    assert token.openpgp
    token.failed_select_deselects = True  # traces in OpenSC's pull request 1243
    # The touch setting can be read, but only by itself (yubikit).
    token.openpgp.has_touch, token.openpgp.lists_touch = True, False
    return token


class _PivOfYubiKey4(PivApplet):
    # yubikit has these from 5.0.3 and 5.3 on.
    lacks = frozenset({Instruction.YUBICO_GET_SERIAL, Instruction.YUBICO_GET_METADATA})
    select_clears_pin = True  # traces in OpenSC's pull request 624

    def _verify(self, command: Command) -> None:
        # It has no logout, which came with SP 800-73-4. Before 4.3.2 it never says that the PIN
        # is verified (CI_VERIFY_LC0_FAIL in OpenSC).
        require(command.p1 == 0, Status.WRONG_PARAMETERS)
        super()._verify(command)
        require(command.data, Status.TRIES_LEFT + self.pin.tries_left)


def _yubikey(
    contents: Contents,
    version: tuple[int, int, int],
    atr: bytes,
    piv_kind: type[PivApplet] = PivApplet,
    openpgp_version: int = 3,
) -> Token:
    piv_applet = _piv(piv_kind, contents, serial=contents.serial, shows_key=True)
    piv_applet.version = version
    # Its serial number is in the AID as decimal digits (yubikit).
    serial = int(str(contents.serial), 16)
    openpgp = _openpgp(_YubicoOpenPgp, contents, version=openpgp_version, serial=serial)
    openpgp.counts_in_refusal = False  # a wrong PIN gets 6982 (yubikit)
    return Token(piv_applet, openpgp, _Management(version, contents.serial), atr=atr)


def nitrokey_3(contents: Contents) -> Token:
    """All from Nitrokey's sources, except the ATR, which is built as OpenSC recognises it."""
    atr = bytes.fromhex("3B8F01805D") + b"Nitrokey" + bytes.fromhex("00000000006A")
    # Every token has the same serial number in Yubico's command, and its own CHUID.
    piv_applet = _piv(_PivOfNitrokey, contents, serial=0x0052F743, chuid=_guid(contents))
    token = Token(piv_applet, _openpgp(_Opcard, contents, serial=contents.serial), atr=atr)
    token.without_applet = Status.NOT_FOUND
    return token


class _PivOfNitrokey(PivApplet):
    version = (6, 6, 6)
    unknown_instruction = _FUNCTION_NOT_SUPPORTED

    def deselect(self) -> None:
        """The PIN stays verified while another applet is selected."""

    def power_off(self) -> None:
        self.pin.verified = False

    def process(self, command: Command) -> bytes:
        if command.ins == Instruction.YUBICO_GET_METADATA:  # it says yes, and gives nothing
            return b""
        changes = command.ins == Instruction.CHANGE_REFERENCE_DATA
        if command.data and (changes or command.ins == Instruction.VERIFY):
            require(command.data.replace(b"\xff", b"").isdigit(), Status.WRONG_DATA)
        return _without_count(partial(super().process, command), changes)


class _Opcard(OpenPgpApplet):
    maker = b"\x00\x0f"
    has_private_objects = True
    short_pin_refusal = Status.WRONG_LENGTH

    def process(self, command: Command) -> bytes:
        changes = command.ins == Instruction.CHANGE_REFERENCE_DATA
        return _without_count(partial(super().process, command), changes)


def _without_count(process: Callable[[], bytes], changes_pin: bool) -> bytes:
    """A wrong old PIN gets 6300."""
    try:
        return process()
    except StatusError as error:
        require(not (changes_pin and error.status & 0xFFF0 == Status.TRIES_LEFT), 0x6300)
        raise


def gnuk(contents: Contents) -> Token:
    """Gnuk 1.2.19, all from its source. It has only OpenPGP."""
    applet = _openpgp(_Gnuk, contents, version=2, serial=contents.serial)
    applet.no_status = None  # it calls itself version 2.0, and has the status query and the logout
    token = Token(applet, atr=bytes.fromhex("3BDA11FF81B1FE551F0300318473800180009000E4"))
    token.starts_selected = True
    token.reset()
    return token


class _Gnuk(OpenPgpApplet):
    # While no admin PIN is set, the user's PIN serves as that too.
    shortest_new_pin, short_pin_refusal = 8, Status.CONDITIONS_NOT_SATISFIED

    def process(self, command: Command) -> bytes:
        if command.ins == Iso.SELECT:  # of a file
            require(command.data == b"\x3f\x00", Status.NOT_FOUND)
            self.deselect()
            return b""
        return super().process(command)


def piv_badge(contents: Contents) -> Token:
    """FIPS201 on a Java Card. It has none of Yubico's commands."""
    applet = _piv(PivApplet, contents, yubikey=False, chuid=_guid(contents))
    # The ATR is the chip's. This is IDEMIA's Cosmo V8.0 (OpenSC).
    return _Badge(applet, atr=bytes.fromhex("3BD8180080B1FE451F078031C1640806920FD5"))


class _Badge(Token):
    def transmit(self, apdu: bytes) -> bytes:
        extended = len(apdu) > 6 and not apdu[4]
        return Status.WRONG_LENGTH.to_bytes(2) if extended else super().transmit(apdu)


def _guid(contents: Contents) -> bytes:
    return hashlib.sha256(contents.serial.to_bytes(8)).digest()[:16]


def _piv(kind: type[PivApplet], contents: Contents, **options: Any) -> PivApplet:
    return kind(contents.piv_key, contents.certificate, contents.pin, **options)


def _openpgp(kind: type[OpenPgpApplet], contents: Contents, **options: Any) -> OpenPgpApplet:
    options |= {"signature_key": contents.signature_key, "touch": contents.touch}
    return kind(contents.openpgp_key, contents.pin.encode(), **options)


MODELS: dict[str, Callable[[Contents], Token]] = {
    "YubiKey 4": yubikey_4,
    "YubiKey 5.4": yubikey_5_4,
    "YubiKey 5.7": yubikey_5_7,
    "Nitrokey 3": nitrokey_3,
    "Gnuk": gnuk,
    "PIV badge": piv_badge,
}
