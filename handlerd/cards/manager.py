"""A Java Card's card manager (GlobalPlatform), as far as installing one applet needs it."""

from enum import IntEnum

from handlerd.cards import apdu, channel, tlv
from handlerd.cards.apdu import Command, Link, Response, Status, card_error
from handlerd.cards.channel import Channel, Terms

AID = bytes.fromhex("A000000151000000")
FOR_LOAD, FOR_INSTALL = 0x02, 0x0C  # P1 of Install; the second also makes it selectable
LAST_BLOCK = 0x80
MAX_CODE = 256 * channel.MAX_DATA - 4  # blocks are numbered in one byte
_ABSENT = (Status.REFERENCE_NOT_FOUND, Status.NOT_FOUND, Status.WRONG_DATA)  # cards differ


class Instruction(IntEnum):
    DELETE = 0xE4
    INSTALL = 0xE6
    LOAD = 0xE8


class Tag(IntEnum):
    AID = 0x4F
    LOAD_FILE = 0xC4
    PARAMETERS = 0xC9


class Manager:
    """Creating it selects the card manager and opens a secure channel."""

    def __init__(self, link: Link, aid: bytes, terms: Terms) -> None:
        if not apdu.send(link, apdu.select(aid, le=0)).ok:
            raise card_error(f"it has no card manager {aid.hex().upper()}; check cardManAid")
        self._channel = Channel(link, terms)

    def delete(self, aid: bytes) -> None:
        """An absent applet is no error. A package that other applets still use is not deleted."""
        response = self._send(Instruction.DELETE, 0, 0, tlv.encode(Tag.AID, aid))
        if response.status not in _ABSENT:
            response.expect(f"delete {aid.hex().upper()}")

    def load(self, package: bytes, code: bytes) -> None:
        self._install(FOR_LOAD, package, b"", b"", b"", b"").expect("make room for the applet")
        data = tlv.encode(Tag.LOAD_FILE, code)
        blocks = [data[at : at + channel.MAX_DATA] for at in range(0, len(data), channel.MAX_DATA)]
        for number, block in enumerate(blocks):
            last = LAST_BLOCK if number == len(blocks) - 1 else 0
            self._send(Instruction.LOAD, last, number, block).expect("load the applet")

    def install(self, package: bytes, applet: bytes, instance: bytes) -> None:
        no_privileges, no_parameters = b"\0", tlv.encode(Tag.PARAMETERS)
        fields = package, applet, instance, no_privileges, no_parameters, b""
        self._install(FOR_INSTALL, *fields).expect("install the applet")

    def _install(self, purpose: int, *fields: bytes) -> Response:
        data = b"".join(bytes([len(field)]) + field for field in fields)
        return self._send(Instruction.INSTALL, purpose, 0, data)

    def _send(self, instruction: Instruction, p1: int, p2: int, data: bytes) -> Response:
        return self._channel.send(Command(channel.CLASS, instruction, p1, p2, data, le=0))
