"""A PIV applet with one key, usually in slot 9A. `others` adds keys in more slots."""

import gzip
from collections.abc import Callable
from dataclasses import replace

from cryptography.hazmat.primitives.asymmetric import ed25519, rsa

from handlerd.cards import piv, tlv
from handlerd.cards.apdu import Command, Status
from handlerd.cards.card import Key
from handlerd.cards.piv import Instruction, Tag
from handlerd.errors import Refusal
from handlerd.virtual import keys
from handlerd.virtual.chip import Pin, StatusError, require
from handlerd.virtual.keys import PrivateKey, public_parts


class PivApplet:
    """As a YubiKey it answers Yubico's commands too. Older cards lack the logout.

    With `touch`, each signature calls that, and is refused unless it returns True. With
    `shows_key`, Yubico's metadata has the public key, as from firmware 5.3 on.
    The class attributes are those of SP 800-73 and of a YubiKey 5.7; see tokens.py for others.
    """

    aid = piv.AID + b"\x01\x00"
    version = (5, 7, 1)
    lacks: frozenset[int] = frozenset()  # instructions
    unknown_instruction: int = Status.UNKNOWN_INSTRUCTION
    select_clears_pin = False

    def __init__(
        self,
        key: PrivateKey,
        certificate: bytes | None,
        pin: str,
        *,
        yubikey: bool = True,
        compressed: bool = False,
        has_logout: bool = True,
        touch: Callable[[], bool] | None = None,
        slot: int = piv.SLOT,
        serial: int = 1,
        chuid: bytes = b"",
        shows_key: bool = False,
    ) -> None:
        self.key = key
        self.certificate = certificate
        self.pin = Pin(pin.encode().ljust(8, b"\xff"))
        self._yubikey = yubikey
        self._compressed = compressed
        self._has_logout = has_logout
        self._touch = touch
        self._slot = slot
        self._serial = serial
        self._chuid = chuid
        self._shows_key = shows_key
        self.puk = b"12345678"
        self.others: list[PivApplet] = []
        self.factory_secrets: set[int] = set()  # the references of those that it reports as such

    def select(self) -> bytes:
        self.pin.verified &= not self.select_clears_pin
        authority = tlv.encode(0x79, tlv.encode(0x4F, self.aid[:5]))
        return tlv.encode(0x61, tlv.encode(0x4F, self.aid[5:]) + authority)

    def deselect(self) -> None:
        self.pin.verified = False

    def process(self, command: Command) -> bytes:
        require(command.cla == 0, Status.UNKNOWN_CLASS)
        require(command.ins not in self.lacks, self.unknown_instruction)
        for other in self.others:
            if other._is_about_its_key(command):
                other.pin = self.pin
                return other.process(command)
        try:
            match command.ins:
                case Instruction.GET_DATA:
                    return self._get_data(command)
                case Instruction.VERIFY:
                    self._verify(command)
                    return b""
                case Instruction.CHANGE_REFERENCE_DATA if command.p2 == piv.PUK_REFERENCE:
                    require(command.data[:8] == self.puk, Status.TRIES_LEFT + 2)
                    self.puk = command.data[8:]
                    self.factory_secrets.discard(command.p2)
                    return b""
                case Instruction.CHANGE_REFERENCE_DATA:
                    require(len(command.data) == 16, Status.WRONG_DATA)
                    require(len(command.data[8:].rstrip(b"\xff")) >= 6, Status.WRONG_DATA)
                    self._verify(replace(command, data=command.data[:8]))
                    self.pin.value = command.data[8:]
                    self.factory_secrets.discard(command.p2)
                    return b""
                case Instruction.GENERAL_AUTHENTICATE:
                    return self._sign(command)
                case Instruction.YUBICO_GET_VERSION if self._yubikey:
                    return bytes(self.version)
                case Instruction.YUBICO_GET_METADATA if self._yubikey and command.p2 == self._slot:
                    return self._describe_key()
                case Instruction.YUBICO_GET_METADATA if self._yubikey and command.p2 in piv.SECRETS:
                    return tlv.encode(Tag.IS_DEFAULT, bytes([command.p2 in self.factory_secrets]))
                case Instruction.YUBICO_GET_SERIAL if self._yubikey:
                    return self._serial.to_bytes(4)
        except (Refusal, ValueError):
            raise StatusError(Status.WRONG_DATA) from None
        raise StatusError(self.unknown_instruction)

    def _is_about_its_key(self, command: Command) -> bool:
        return command.p2 == self._slot or command.data[2:] == piv.CERTIFICATES[self._slot]

    def _describe_key(self) -> bytes:
        policy = tlv.encode(Tag.POLICY, bytes([2, 2 if self._touch else 1]))
        if not self._shows_key:
            return policy
        algorithm = tlv.encode(Tag.ALGORITHM, bytes([piv.ALGORITHMS.get(self._kind(), 0)]))
        return algorithm + policy + tlv.encode(Tag.PUBLIC_KEY, public_parts(self.key))

    def _kind(self) -> Key:
        if isinstance(self.key, ed25519.Ed25519PrivateKey):
            return Key.ED25519
        prefix = "RSA" if isinstance(self.key, rsa.RSAPrivateKey) else "P"
        return Key(f"{prefix}-{self.key.key_size}")

    def _get_data(self, command: Command) -> bytes:
        require((command.p1, command.p2) == (0x3F, 0xFF), Status.WRONG_PARAMETERS)
        name = tlv.field(command.data, Tag.TAG_LIST)
        if name == piv.DISCOVERY_OBJECT and self._yubikey:
            policy = tlv.encode(Tag.PIN_POLICY, b"\x40\x00")
            return tlv.encode(Tag.DISCOVERY, tlv.encode(0x4F, self.aid) + policy)
        if name == piv.CHUID_OBJECT and self._chuid:
            return tlv.encode(Tag.DATA, tlv.encode(0x34, self._chuid))
        if name != piv.CERTIFICATES[self._slot] or not self.certificate:
            raise StatusError(Status.NOT_FOUND)
        stored = gzip.compress(self.certificate, mtime=0) if self._compressed else self.certificate
        info = tlv.encode(Tag.CERTIFICATE_INFO, bytes([self._compressed]))
        return tlv.encode(Tag.DATA, tlv.encode(Tag.CERTIFICATE, stored) + info + tlv.encode(0xFE))

    def _verify(self, command: Command) -> None:
        require(command.p2 == piv.PIN_REFERENCE, Status.REFERENCE_NOT_FOUND)
        if command.p1 == piv.LOG_OUT and self._has_logout:
            self.pin.verified = False
            return
        require(command.p1 == 0, Status.WRONG_PARAMETERS)
        require(self.pin.tries_left, Status.PIN_BLOCKED)
        if command.data:
            require(len(command.data) == 8, Status.WRONG_DATA)
            self.pin.verify(command.data)
        else:
            require(self.pin.verified, Status.TRIES_LEFT + self.pin.tries_left)

    def _sign(self, command: Command) -> bytes:
        expected = piv.ALGORITHMS.get(self._kind()), self._slot
        require((command.p1, command.p2) == expected, Status.WRONG_PARAMETERS)
        require(self.pin.verified, Status.SECURITY_NOT_SATISFIED)
        require(not self._touch or self._touch(), Status.SECURITY_NOT_SATISFIED)
        request = tlv.decode(tlv.field(command.data, Tag.AUTHENTICATION))
        block = request.get(Tag.CHALLENGE, b"")
        if point := request.get(Tag.POINT):
            # Only a YubiKey agrees on keys in any slot.
            require(self._yubikey or self._slot == piv.ENCRYPTION_SLOT, Status.WRONG_DATA)
            signature = keys.decrypt(self.key, point)
        elif isinstance(self.key, ed25519.Ed25519PrivateKey):
            signature = self.key.sign(block)
        elif isinstance(self.key, rsa.RSAPrivateKey):
            signature = keys.raw_rsa(self.key, block)
        else:
            signature = keys.ecdsa(self.key, block)
        return tlv.encode(Tag.AUTHENTICATION, tlv.encode(Tag.RESPONSE, signature))
