"""A token's answers to the commands that handlerd relies on, for someone who writes a model of it.

No command here carries a PIN. Of an answer, only its status and its size are shown, unless the
part is named below as one that says nothing about the holder.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress

from handlerd.cards import openpgp, piv, tlv
from handlerd.cards.apdu import LONG, Command, Link, Response, collect, select, send, transmit
from handlerd.cards.sharing import left_as_found
from handlerd.errors import Refusal

_NO_APPLET = bytes.fromhex("F068616E646C657264")  # a private name that no card has
_Show = Callable[[bytes], str]
_Probe = tuple[str, Command, _Show | None]


def answers(link: Link) -> Iterator[str]:
    with left_as_found(link, spare_others=False):
        yield _ask(link, "select an applet that no card has", select(_NO_APPLET), None)[1]
        for name, aid, probes in (("PIV", piv.AID, _piv()), ("OpenPGP", openpgp.AID, _openpgp())):
            found, line = _ask(link, f"select {name}", select(aid, le=0), None)
            yield line
            yield from (_ask(link, *probe)[1] for probe in probes if found)


def _piv() -> Iterator[_Probe]:
    status = Command(0, piv.Instruction.VERIFY, 0, piv.PIN_REFERENCE)
    yield "discovery object", piv.get_data(piv.DISCOVERY_OBJECT, 0), bytes.hex
    yield "CHUID", piv.get_data(piv.CHUID_OBJECT, 0), None
    for slot in (piv.SLOT, *piv.SIGNING_AND_ENCRYPTION_SLOTS):
        yield f"certificate {slot:02X}", piv.get_data(piv.CERTIFICATES[slot], 0), None
    yield "certificate 9A, extended APDU", piv.get_data(piv.CERTIFICATE_OBJECT, LONG), None
    yield "version", Command(0, piv.Instruction.YUBICO_GET_VERSION, le=0), lambda v: v[:3].hex()
    yield "serial number", Command(0, piv.Instruction.YUBICO_GET_SERIAL, le=0), None
    metadata = Command(0, piv.Instruction.YUBICO_GET_METADATA, 0, piv.SLOT, le=0)
    yield "metadata of 9A", metadata, _parts(piv.Tag.ALGORITHM, piv.Tag.POLICY)
    yield "PIN status", status, None
    yield "log out", Command(0, piv.Instruction.VERIFY, piv.LOG_OUT, piv.PIN_REFERENCE), None
    yield "select an applet that no card has", select(_NO_APPLET), None
    yield "PIN status", status, None


def _openpgp() -> Iterator[_Probe]:
    tag, verify = openpgp.Tag, openpgp.Instruction.VERIFY
    yield "version and maker", openpgp.get_data(tag.AID), lambda aid: aid[6:10].hex()
    facts = _parts(tag.CAPABILITIES, 0xC1, 0xC2, tag.ALGORITHM, tag.PIN_STATUS, tag.TOUCH)
    yield "application data", openpgp.get_data(tag.APPLICATION), facts
    yield "touch setting", openpgp.get_data(tag.TOUCH), lambda setting: setting[:2].hex()
    yield "key derivation", openpgp.get_data(tag.KDF), _parts(0x81, 0x82)
    for which in (openpgp.SIGNING_PIN, openpgp.USER_PIN):
        yield "PIN status", Command(0, verify, 0, which), None
    yield "log out", Command(0, verify, openpgp.LOG_OUT, openpgp.USER_PIN), None
    yield "object behind the PIN", openpgp.get_data(tag.PRIVATE_WITH_PIN), None
    yield "select an applet that no card has", select(_NO_APPLET), None
    yield "name of the selected applet", openpgp.get_data(tag.AID), None


def _ask(link: Link, what: str, command: Command, show: _Show | None) -> tuple[bool, str]:
    start = f"{what}: {command.encode(link.t0).hex(' ').upper()} ->"
    if command.le == LONG and not link.max_data:
        return False, f"{start} not sent, since the ATR or the reader offers none"
    try:
        response: Response = (
            collect(link, transmit(link, command.encode()))  # `send` would fall back to a short one
            if command.le == LONG
            else send(link, command)
        )
    except Refusal as refusal:
        return False, f"{start} {refusal}"
    shown = f": {show(response.data).upper()}" if show and response.data else ""
    return response.ok, f"{start} {response.status:04X}, {len(response.data)} bytes{shown}"


def _parts(*tags: int) -> _Show:
    def show(data: bytes) -> str:
        with suppress(Refusal):
            objects = tlv.decode(data)
            for group in (openpgp.Tag.APPLICATION, openpgp.Tag.DISCRETIONARY):
                objects |= tlv.decode(objects.get(group, b""))
            return " ".join(f"{t:02X}={objects[t][:16].hex()}" for t in tags if t in objects)
        return "not TLV"

    return show
