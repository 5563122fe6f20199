"""Models of two PKCS#15 cards, as far as OpenSC's drivers for them need one.

The sources are OpenSC's card-myeid.c and card-belpic.c, and PKCS #15 for the files.
"""

import os
from dataclasses import dataclass

from cryptography.hazmat.primitives.asymmetric import ec, rsa

from handlerd.cards import tlv
from handlerd.cards.apdu import Command, Iso, Status
from handlerd.virtual import keys
from handlerd.virtual.chip import Pin, StatusError, parse, require

_hex = bytes.fromhex
_AID = _hex("A000000063") + b"PKCS-15"
_DIRECTORIES = (_hex("3F00"), _hex("5015"))
_PRIVATE_KEYS, _CERTIFICATES, _PINS = 0xA0, 0xA4, 0xA8
_VERIFY, _CHOOSE_KEY, _CHANGE_PIN, _SIGN, _READ = 0x20, 0x22, 0x24, 0x2A, 0xB0
_AGREE, _DECRYPTED = 0x86, 0x80
_RAW_RSA = _hex("800100")  # OpenSC 0.26 asks for this, and removes the padding itself
_PAST_THE_END = 0x6B00


@dataclass(frozen=True)
class Entry:
    key: rsa.RSAPrivateKey | ec.EllipticCurvePrivateKey
    certificate: bytes
    pin_each_time: bool = False  # the key needs the PIN again for each signature
    decrypts: bool = False


class _Card:
    """ISO 7816-4 files, one PIN, and keys that are numbered from `first_key`."""

    atr: bytes
    first_key = 1
    key_reference = 0  # is added to a key's number
    pin_format = _hex("0A0101 020104 020108 020108")  # its coding, and least, stored and most size

    def __init__(self, *entries: Entry, pin: str) -> None:
        self.pin = Pin(pin.encode())
        self._entries = dict(enumerate(entries, self.first_key))
        self._files = self._make_files()
        self.reset()

    def reset(self) -> None:
        self._keeps_padding = False
        self.pin.verified = False
        self._file = self._outgoing = self._half = b""
        self._chosen = 0

    def transmit(self, apdu: bytes) -> bytes:
        try:
            command, room = parse(apdu)
            if command.ins != Iso.GET_RESPONSE:
                self._outgoing = b""
                self._outgoing = self._process(command, room)
        except StatusError as error:
            return error.status.to_bytes(2)
        size = self._size_of_answer(command, room)
        data, self._outgoing = self._outgoing[:size], self._outgoing[size:]
        more = Status.MORE_DATA + min(len(self._outgoing), 256) % 256
        return data + (more if self._outgoing else Status.OK).to_bytes(2)

    def _size_of_answer(self, command: Command, room: int) -> int:
        return room

    def _process(self, command: Command, room: int) -> bytes:
        require(command.cla == 0, Status.UNKNOWN_CLASS)
        if command.ins == Iso.SELECT:
            return self._select(command)
        if command.ins == _READ:
            part = self._file[command.p1 << 8 | command.p2 :][:room]
            require(part, _PAST_THE_END)
            return part
        if command.ins == _CHOOSE_KEY:
            self._chosen = self._key_named(command.data)
            self._keeps_padding = command.data.startswith(_RAW_RSA)
        elif (command.ins, command.p1) == (_SIGN, _DECRYPTED):
            return self._decrypt(command.data)
        elif command.ins == _AGREE:
            return keys.decrypt(self._usable_key(), tlv.field(tlv.field(command.data, 0x7C), 0x85))
        elif command.ins == _SIGN:
            return self._sign(command.data)
        else:
            require(command.ins in (_VERIFY, _CHANGE_PIN), Status.UNKNOWN_INSTRUCTION)
            self._take_pin(command)
        return b""

    def _select(self, command: Command) -> bytes:
        if command.p1 == 4:
            require(command.data == _AID, Status.NOT_FOUND)
            return b""
        name = command.data[-2:] or _DIRECTORIES[0]
        require(name in self._files or name in _DIRECTORIES, Status.NOT_FOUND)
        self._file = self._files.get(name, b"")
        kind = b"\x38" if name in _DIRECTORIES else b"\x11" if name[0] == 0x4B else b"\x01"
        facts = {0x80: len(self._file).to_bytes(2), 0x82: kind, 0x83: name, 0x8A: b"\x07"}
        described = tlv.encode(0x6F, b"".join(tlv.encode(*fact) for fact in facts.items()))
        return b"" if command.p2 == 0x0C else described

    def _take_pin(self, command: Command) -> None:
        require((command.p1, command.p2) == (0, 1), Status.REFERENCE_NOT_FOUND)
        require(self.pin.tries_left, Status.PIN_BLOCKED)
        if not command.data:
            require(self.pin.verified, Status.TRIES_LEFT + self.pin.tries_left)
            return
        self.pin.verify(self._digits(command.data[:8]))
        if command.ins == _CHANGE_PIN:
            self.pin.value = self._digits(command.data[8:])

    def _digits(self, block: bytes) -> bytes:
        return block.rstrip(b"\xff\0")

    def _key_named(self, data: bytes) -> int:
        return tlv.field(data, 0x81)[-1]  # the last byte of its file's name

    def _usable_key(self) -> rsa.RSAPrivateKey | ec.EllipticCurvePrivateKey:
        require(self._chosen in self._entries, Status.REFERENCE_NOT_FOUND)
        require(self.pin.verified, Status.SECURITY_NOT_SATISFIED)
        entry = self._entries[self._chosen]
        self.pin.verified = not entry.pin_each_time
        return entry.key

    def _sign(self, data: bytes) -> bytes:
        if isinstance(key := self._usable_key(), ec.EllipticCurvePrivateKey):
            return keys.ecdsa(key, data)
        return keys.padded_rsa(key, data)

    def _decrypt(self, data: bytes) -> bytes:
        """The first byte says whether this is the first half of the value, or the second."""
        if data[:1] == b"\x81":
            self._half = data[1:]
            return b""
        key, value = self._usable_key(), self._half * (data[:1] == b"\x82") + data[1:]
        if self._keeps_padding and isinstance(key, rsa.RSAPrivateKey):
            return keys.raw_rsa(key, value)
        return keys.decrypt(key, value)

    def _make_files(self) -> dict[bytes, bytes]:
        label, private, pin_id = tlv.encode(0x0C, b"Holder"), _hex("030206C0"), _hex("040101")
        pin = _sequence(_hex("0302020C"), self.pin_format, _hex("800101 0401FF"))
        lists = {_PRIVATE_KEYS: b"", _CERTIFICATES: b""}
        lists[_PINS] = _object(0x30, label + private, pin_id, pin)
        files: dict[bytes, bytes] = {}
        for number, entry in self._entries.items():
            key_file, certificate_file = bytes([0x4B, number]), bytes([0x43, number])
            files |= {key_file: b"", certificate_file: entry.certificate}
            name, consent = tlv.encode(0x04, bytes([number])), _number(1) * entry.pin_each_time
            lists[_PRIVATE_KEYS] += _object(
                0x30 if isinstance(entry.key, rsa.RSAPrivateKey) else 0xA0,
                label + private + pin_id + consent,
                name
                + _hex("030307E080" if entry.decrypts else "03020520")
                + _hex("030203B8")
                + _number(self.key_reference + number),
                _sequence(_path(key_file), _number(entry.key.key_size)),
            )
            lists[_CERTIFICATES] += _object(0x30, label, name, _sequence(_path(certificate_file)))
        application = tlv.encode(0x4F, _AID) + tlv.encode(0x51, b"".join(_DIRECTORIES))
        serial_number = tlv.encode(0x04, os.urandom(8))
        return files | {
            **{bytes([0x44, tag]): content for tag, content in lists.items()},
            _hex("2F00"): tlv.encode(0x61, application),
            _hex("5031"): b"".join(tlv.encode(tag, _path(bytes([0x44, tag]))) for tag in lists),
            _hex("5032"): _sequence(
                _number(0), serial_number, tlv.encode(0x80, b"Model"), _hex("03020430")
            ),
        }


class MyEid(_Card):
    """A company card, with applet 4.0.1. It gives its number of tries, and has a logout."""

    atr = _hex("3BF51800008131FE454D794549449A")

    def _process(self, command: Command, room: int) -> bytes:
        match command.cla, command.ins, command.p1, command.p2:
            case 0, 0xCA, 1, 0xA0:  # the applet's name and version
                return b"MyEID" + _hex("040001") + bytes(12)
            case 0, 0xCA, 1, 0xAA:  # its features, and its longest keys
                return _hex("0100090800000000000209")
            case 0, 0x2E, _, _:
                self.pin.verified = False
                return b""
        return super()._process(command, room)


class Belgian(_Card):
    """An identity card, with applet 1.7. It speaks T=0, and takes its PIN in BCD, so the driver
    refuses letters. The driver never asks it for its number of tries."""

    atr = _hex("3B9813400AA503010101AD1311")
    first_key, key_reference = 2, 0x80
    pin_format = _hex("0A0100 020104 020108 02010C")

    def _size_of_answer(self, command: Command, room: int) -> int:
        return 0 if command.ins == _SIGN else room

    def _process(self, command: Command, room: int) -> bytes:
        if (command.cla, command.ins) == (0x80, 0xE4):  # its data, with the applet's version
            return bytes(21) + _hex("1700000000000F")
        require(command.ins != _VERIFY or command.data, Status.WRONG_LENGTH)
        require((command.ins, command.p1) != (Iso.SELECT, 4), Status.NOT_FOUND)
        return super()._process(command, room)

    def _digits(self, block: bytes) -> bytes:
        return block[1:].hex()[: block[0] & 15].encode()

    def _key_named(self, data: bytes) -> int:
        return data[-1] - self.key_reference


def _sequence(*parts: bytes) -> bytes:
    return tlv.encode(0x30, b"".join(parts))


def _number(value: int) -> bytes:
    return tlv.encode(0x02, value.to_bytes(value.bit_length() // 8 + 1))


def _path(name: bytes) -> bytes:
    return _sequence(tlv.encode(0x04, b"".join(_DIRECTORIES) + name))


def _object(tag: int, common: bytes, of_class: bytes, of_type: bytes) -> bytes:
    return tlv.encode(tag, _sequence(common) + _sequence(of_class) + tlv.encode(0xA1, of_type))
