"""Names for the commands that handlerd knows, and which of them may be shown in full."""

from contextlib import suppress
from enum import IntEnum

from handlerd.cards import channel, enroller, manager, piv
from handlerd.cards.apdu import CHAINING, Iso, Status
from handlerd.cards.scp import SECURED

_BY_CLASS: dict[int, tuple[IntEnum, ...]] = {
    0x00: (*Iso, *piv.Instruction),
    channel.CLASS: (*channel.Instruction, *manager.Instruction),
    enroller.CLASS: tuple(enroller.Instruction),
}
# Everything else is masked, so a command that we do not know cannot show a PIN or a key.
_HARMLESS = {"SELECT", "GET_RESPONSE", "GET_DATA", "GET_CERTIFICATE_LENGTH", "GET_CERTIFICATE_DATA"}
_HARMLESS |= {"GET_PUBLIC_KEY", "YUBICO_GET_VERSION", "DELETE", "INSTALL"}
# PIV's GET DATA also reads objects that the PIN protects, in which a YubiKey may keep a key.
_PUBLIC_OBJECT = b"\x5c\x03" + piv.CERTIFICATE_OBJECT


def command_name(apdu: bytes) -> str:
    if len(apdu) >= 2:
        cla = apdu[0] & ~SECURED if apdu[0] & 0x80 else apdu[0] & ~CHAINING
        for instruction in _BY_CLASS.get(cla, ()):
            if instruction == apdu[1]:
                return instruction.name
    return "UNKNOWN"


def shown_command(apdu: bytes) -> str:
    """A masked one hides its length too, since that may be the PIN's."""
    if command_name(apdu) in _HARMLESS or len(apdu) <= 5:
        return apdu.hex(" ").upper()
    return f"{apdu[:4].hex(' ').upper()} (masked)"


def has_public_answer(apdu: bytes) -> bool:
    name = command_name(apdu)
    return name in _HARMLESS and (name != "GET_DATA" or _PUBLIC_OBJECT in apdu)


def status_name(status: int) -> str:
    for known in (status, status & 0xFFF0, status & 0xFF00):
        with suppress(ValueError):
            counts = (Status.TRIES_LEFT, Status.MORE_DATA, Status.WRONG_LE)
            if known == status or known in counts:
                return Status(known).name.lower().replace("_", " ")
    return ""
