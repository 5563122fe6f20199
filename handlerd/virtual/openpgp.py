"""An OpenPGP applet with an authentication key, as on a YubiKey or a Nitrokey."""

import hashlib
from collections.abc import Callable, Mapping
from typing import Any

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa, utils

from handlerd.cards import openpgp, tlv
from handlerd.cards.apdu import Command, Status
from handlerd.cards.openpgp import Algorithm, Instruction, Tag
from handlerd.virtual.chip import Pin, StatusError, require
from handlerd.virtual.piv import PrivateKey, public_parts

_ADMIN_PIN = 0x83
_UNUSED_KEY = bytes.fromhex("010800002000")  # RSA-2048
_EMPTY = (0x5E, 0x5F50, 0x7F21)  # the login name, the URL and the certificate
_SELECT_DATA = 0xA5  # chooses among the certificates


class OpenPgpApplet:
    """`pin` is what VERIFY has to carry: with a `kdf` object, that is the derived value.

    Version 2 has no logout and no status query, and refuses a PIN with 6982 and no count.
    With `touch`, each signature calls that, and is refused unless it returns True.
    """

    def __init__(
        self,
        key: PrivateKey | None,
        pin: bytes,
        *,
        version: int = 3,
        serial: int = 1,
        kdf: bytes | None = None,
        touch: Callable[[], bool] | None = None,
    ) -> None:
        self.aid = openpgp.AID + bytes([version, 4 * (version == 3)]) + b"\xff\xfe"
        self.aid += serial.to_bytes(4) + bytes(2)
        self.key = key
        self.pin = Pin(pin)
        self._version = version
        self._kdf = kdf
        self._touch = touch

    def select(self) -> bytes:
        return b""

    def deselect(self) -> None:
        self.pin.verified = False

    def process(self, command: Command) -> bytes:
        require(command.cla == 0, Status.UNKNOWN_CLASS)
        match command.ins:
            case Instruction.GET_DATA:
                if (value := self._objects().get(command.p1 << 8 | command.p2)) is None:
                    raise StatusError(Status.REFERENCE_NOT_FOUND)
                return value
            case ins if ins == _SELECT_DATA and self._version > 2:
                return b""
            case Instruction.VERIFY:
                self._verify(command)
                return b""
            case Instruction.CHANGE_REFERENCE_DATA if command.p2 == openpgp.SIGNING_PIN:
                size = len(self.pin.value)
                self._check(command.data[:size])
                require(len(command.data[size:]) >= 6, Status.WRONG_DATA)
                self.pin.value, self.pin.verified = command.data[size:], False
                return b""
            case Instruction.GENERATE_KEY_PAIR if command.p1 == openpgp.READ_PUBLIC_KEY:
                require(command.data == openpgp.AUTHENTICATION_KEY, Status.REFERENCE_NOT_FOUND)
                return tlv.encode(Tag.PUBLIC_KEY, self._public_key())
            case Instruction.INTERNAL_AUTHENTICATE:
                require(self.pin.verified, Status.SECURITY_NOT_SATISFIED)
                require(not self._touch or self._touch(), Status.SECURITY_NOT_SATISFIED)
                return self._sign(command.data)
        raise StatusError(Status.UNKNOWN_INSTRUCTION)

    def _objects(self) -> dict[int, bytes]:
        fingerprint = hashlib.sha1(self._public_key()).digest() if self.key else bytes(20)
        own = {
            Tag.CAPABILITIES: bytes([bool(self._kdf), 0, 0, 0, 0, 0, 0, 0, 0, 0]),
            0xC1: _UNUSED_KEY,
            0xC2: _UNUSED_KEY,
            Tag.ALGORITHM: self._algorithm(),
            Tag.PIN_STATUS: bytes([0, 127, 127, 127, self.pin.tries_left, 0, 3]),
            Tag.FINGERPRINTS: bytes(40) + fingerprint,
            Tag.CA_FINGERPRINTS: bytes(60),
            Tag.CREATED: bytes(8) + (0x60000000 * bool(self.key)).to_bytes(4),
        } | ({Tag.TOUCH: bytes([bool(self._touch), 0x20])} if self._version > 2 else {})
        # The historical bytes say that it takes chained commands.
        common: dict[int, bytes] = {
            Tag.AID: self.aid,
            Tag.HISTORICAL_BYTES: bytes.fromhex("0073000080059000"),
        }
        groups: dict[int, bytes] = {
            Tag.APPLICATION: _join({**common, Tag.DISCRETIONARY: _join(own)}),
            Tag.CARDHOLDER: _join({0x5B: b"", 0x5F2D: b"", 0x5F35: b"9"}),
            Tag.SECURITY: tlv.encode(0x93, bytes(3)),
        }
        kdf: dict[int, bytes] = {Tag.KDF: self._kdf} if self._kdf else {}
        return {**dict.fromkeys(_EMPTY, b""), **own, **common, **groups, **kdf}

    def _verify(self, command: Command) -> None:
        if command.p2 == _ADMIN_PIN:
            raise StatusError(Status.TRIES_LEFT + 3)
        require(command.p2 in (openpgp.SIGNING_PIN, openpgp.USER_PIN), Status.WRONG_PARAMETERS)
        if command.p1 == openpgp.LOG_OUT and self._version > 2:
            self.pin.verified = False
            return
        require(command.p1 == 0, Status.WRONG_PARAMETERS)
        if command.data:
            self._check(command.data)
        else:
            require(self._version > 2, Status.WRONG_LENGTH)
            require(self.pin.verified, Status.TRIES_LEFT + self.pin.tries_left)

    def _check(self, pin: bytes) -> None:
        require(self.pin.tries_left, Status.PIN_BLOCKED)
        try:
            self.pin.verify(pin)
        except StatusError:
            require(self._version > 2, Status.SECURITY_NOT_SATISFIED)
            raise

    def _algorithm(self) -> bytes:
        if isinstance(self.key, rsa.RSAPrivateKey):
            return bytes([Algorithm.RSA]) + self.key.key_size.to_bytes(2) + b"\x00\x20\x00"
        if isinstance(self.key, ec.EllipticCurvePrivateKey):
            curve = openpgp.P_256 if self.key.key_size == 256 else openpgp.P_384
            return bytes([Algorithm.ECDSA]) + curve
        return bytes([Algorithm.EDDSA]) + openpgp.ED25519 if self.key else _UNUSED_KEY

    def _public_key(self) -> bytes:
        if self.key is None:
            raise StatusError(Status.REFERENCE_NOT_FOUND)
        return public_parts(self.key)

    def _sign(self, data: bytes) -> bytes:
        if self.key is None:
            raise StatusError(Status.REFERENCE_NOT_FOUND)
        if isinstance(self.key, ed25519.Ed25519PrivateKey):
            return self.key.sign(data)
        size = self.key.key_size // 8
        if isinstance(self.key, rsa.RSAPrivateKey):
            require(len(data) <= size * 0.4, Status.WRONG_LENGTH)
            numbers = self.key.private_numbers()
            block = int.from_bytes(b"\x01" + (b"\0" + data).rjust(size - 2, b"\xff"))
            return pow(block, numbers.d, numbers.public_numbers.n).to_bytes(size)
        digest = utils.Prehashed(hashes.SHA256() if size == 32 else hashes.SHA384())
        signature = self.key.sign(data[:size].rjust(size, b"\0"), ec.ECDSA(digest))
        return b"".join(half.to_bytes(size) for half in utils.decode_dss_signature(signature))


def _join(objects: Mapping[Any, bytes]) -> bytes:
    return b"".join(tlv.encode(tag, value) for tag, value in objects.items())
