"""An OpenPGP applet, as its specification describes it. tokens.py has those that differ."""

import hashlib
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa, utils, x25519

from handlerd.cards import openpgp, tlv
from handlerd.cards.apdu import Command, Status
from handlerd.cards.openpgp import Algorithm, Instruction, Tag
from handlerd.virtual import keys
from handlerd.virtual.chip import Pin, StatusError, require
from handlerd.virtual.keys import DecryptingKey, PrivateKey, public_parts

K = TypeVar("K")
_ADMIN_PIN = 0x83
_UNUSED_KEY = bytes.fromhex("010800002000")  # RSA-2048
_EMPTY = (0x5E, 0x5F50, 0x7F21)  # the login name, the URL and the certificate
_SELECT_DATA = 0xA5  # chooses among the certificates
_COMPUTE_SIGNATURE = 0x9E, 0x9A
_SIGNATURE_KEY = bytes.fromhex("B600")
_CURVES = {
    "secp256r1": openpgp.P_256,
    "secp384r1": openpgp.P_384,
    "secp256k1": bytes.fromhex("2B8104000A"),
    "brainpoolP256r1": bytes.fromhex("2B2403030208010107"),
    "brainpoolP384r1": bytes.fromhex("2B240303020801010B"),
    "brainpoolP512r1": bytes.fromhex("2B240303020801010D"),
}


class OpenPgpApplet:
    """`key` is the authentication key. `pin` is what VERIFY has to carry: with a `kdf` object,
    that is the derived value.

    Version 2 has no logout and no status query, and refuses a PIN with 6982 and no count.
    With `touch`, each signature calls that, and is refused unless it returns True.
    """

    maker = b"\xff\xfe"
    has_private_objects = False
    lists_touch = True  # among the application's data, and not only by itself
    shortest_new_pin = 6
    short_pin_refusal: int = Status.WRONG_DATA

    def __init__(
        self,
        key: PrivateKey | None,
        pin: bytes,
        *,
        version: int = 3,
        serial: int = 1,
        kdf: bytes | None = None,
        touch: Callable[[], bool] | None = None,
        signature_key: PrivateKey | None = None,
        decryption_key: DecryptingKey | None = None,
    ) -> None:
        self.aid = openpgp.AID + bytes([version, 4 * (version == 3)]) + self.maker
        self.aid += serial.to_bytes(4) + bytes(2)
        self.key, self.signature_key, self.decryption_key = key, signature_key, decryption_key
        self.pin = Pin(pin)  # it counts as verified for every key but the signature key
        self.may_sign = False  # the same PIN has been given for the signature key
        # What it answers to the status query and the logout, if it does not have them.
        self.no_status: int | None = None if version > 2 else Status.WRONG_LENGTH
        self.counts_in_refusal = self.has_touch = version > 2
        self._version = version
        self._kdf = kdf
        self._touch = touch

    def select(self) -> bytes:
        return b""

    def deselect(self) -> None:
        self.pin.verified = self.may_sign = False

    def process(self, command: Command) -> bytes:
        require(command.cla == 0, Status.UNKNOWN_CLASS)
        match command.ins:
            case Instruction.GET_DATA:
                return self._get_data(command.p1 << 8 | command.p2)
            case ins if ins == _SELECT_DATA and self._version > 2:
                return b""
            case Instruction.VERIFY:
                self._verify(command)
                return b""
            case Instruction.CHANGE_REFERENCE_DATA if command.p2 == openpgp.SIGNING_PIN:
                size = len(self.pin.value)
                self._check(command.data[:size])
                require(len(command.data[size:]) >= self.shortest_new_pin, self.short_pin_refusal)
                self.pin.value = command.data[size:]
                self.deselect()
                return b""
            case Instruction.GENERATE_KEY_PAIR if command.p1 == openpgp.READ_PUBLIC_KEY:
                names = _SIGNATURE_KEY, openpgp.DECRYPTION_KEY, openpgp.AUTHENTICATION_KEY
                held = dict(zip(names, self._held(), strict=True))
                return tlv.encode(Tag.PUBLIC_KEY, public_parts(_present(held.get(command.data))))
            case Instruction.INTERNAL_AUTHENTICATE:
                require(self.pin.verified, Status.SECURITY_NOT_SATISFIED)
                require(not self._touch or self._touch(), Status.SECURITY_NOT_SATISFIED)
                return self._sign(command.data)
            case Instruction.SECURITY_OPERATION if (command.p1, command.p2) == openpgp.DECIPHER:
                require(self.pin.verified, Status.SECURITY_NOT_SATISFIED)
                value = command.data[1:]  # after the byte that says RSA
                if command.data[:1] == bytes([Tag.AGREEMENT]):
                    inner = tlv.field(tlv.field(command.data, Tag.AGREEMENT), Tag.PUBLIC_KEY)
                    value = tlv.field(inner, Tag.POINT)
                return keys.decrypt(_present(self.decryption_key), value)
            case Instruction.SECURITY_OPERATION if (command.p1, command.p2) == _COMPUTE_SIGNATURE:
                require(self.may_sign, Status.SECURITY_NOT_SATISFIED)
                return _signature(_present(self.signature_key), command.data)
        raise StatusError(Status.UNKNOWN_INSTRUCTION)

    def _held(self) -> list[PrivateKey | DecryptingKey | None]:
        return [self.signature_key, self.decryption_key, self.key]

    def _get_data(self, tag: int) -> bytes:
        if tag == Tag.PRIVATE_WITH_PIN and self.has_private_objects:
            require(self.pin.verified, Status.SECURITY_NOT_SATISFIED)
            return b""
        if (value := self._objects().get(tag)) is None:
            raise StatusError(Status.REFERENCE_NOT_FOUND)
        return value

    def _objects(self) -> dict[int, bytes]:
        held = self._held()
        abilities = bool(self._kdf) | openpgp.HAS_PRIVATE_OBJECTS * self.has_private_objects
        setting = bytes([bool(self._touch), 0x20])
        touch: dict[int, bytes] = {Tag.TOUCH: setting} if self.has_touch else {}
        own: dict[int, bytes] = {
            Tag.CAPABILITIES: bytes([abilities]) + bytes(9),
            **{0xC1 + number: _algorithm(key, number == 1) for number, key in enumerate(held)},
            # The first byte says that one PIN is good for many signatures.
            Tag.PIN_STATUS: bytes([1, 127, 127, 127, self.pin.tries_left, 0, 3]),
            Tag.FINGERPRINTS: b"".join(
                hashlib.sha1(public_parts(key)).digest() if key else bytes(20) for key in held
            ),
            Tag.CA_FINGERPRINTS: bytes(60),
            Tag.CREATED: b"".join((0x60000000 * bool(key)).to_bytes(4) for key in held),
        }
        listed = _join({**own, **(touch if self.lists_touch else {})})
        # The historical bytes say that it takes chained commands.
        common: dict[int, bytes] = {
            Tag.AID: self.aid,
            Tag.HISTORICAL_BYTES: bytes.fromhex("0073000080059000"),
        }
        groups: dict[int, bytes] = {
            Tag.APPLICATION: _join({**common, Tag.DISCRETIONARY: listed}),
            Tag.CARDHOLDER: _join({0x5B: b"", 0x5F2D: b"", 0x5F35: b"9"}),
            Tag.SECURITY: tlv.encode(0x93, bytes(3)),
            **({Tag.KDF: self._kdf} if self._kdf else {}),
            **touch,
        }
        return {**dict.fromkeys(_EMPTY, b""), **own, **common, **groups}

    def _verify(self, command: Command) -> None:
        if not command.data and self.no_status:
            raise StatusError(self.no_status)
        if command.p2 == _ADMIN_PIN:
            raise StatusError(Status.TRIES_LEFT + 3)
        require(command.p2 in (openpgp.SIGNING_PIN, openpgp.USER_PIN), Status.WRONG_PARAMETERS)
        require(command.p1 in (0, openpgp.LOG_OUT), Status.WRONG_PARAMETERS)
        for_signing = command.p2 == openpgp.SIGNING_PIN
        if command.p1 == 0 and not command.data:
            verified = self.may_sign if for_signing else self.pin.verified
            require(verified, Status.TRIES_LEFT + self.pin.tries_left)
            return
        if command.p1 == 0:
            self._check(command.data)
        if for_signing:
            self.may_sign = command.p1 == 0
        else:
            self.pin.verified = command.p1 == 0

    def _check(self, pin: bytes) -> None:
        """A wrong PIN logs everyone out. The right one changes nothing but the count."""
        require(self.pin.tries_left, Status.PIN_BLOCKED)
        before = self.pin.verified
        try:
            self.pin.verify(pin)
        except StatusError:
            self.may_sign = False
            require(self.counts_in_refusal, Status.SECURITY_NOT_SATISFIED)
            raise
        self.pin.verified = before

    def _sign(self, data: bytes) -> bytes:
        return _signature(_present(self.key), data)


def _present(key: K | None) -> K:
    if key is None:
        raise StatusError(Status.REFERENCE_NOT_FOUND)
    return key


def _algorithm(key: PrivateKey | DecryptingKey | None, decrypts: bool) -> bytes:
    if isinstance(key, rsa.RSAPrivateKey):
        return bytes([Algorithm.RSA]) + key.key_size.to_bytes(2) + b"\x00\x20\x00"
    if isinstance(key, ec.EllipticCurvePrivateKey):
        return bytes([Algorithm.ECDH if decrypts else Algorithm.ECDSA]) + _CURVES[key.curve.name]
    if isinstance(key, x25519.X25519PrivateKey):
        return bytes([Algorithm.ECDH]) + openpgp.CV25519
    return bytes([Algorithm.EDDSA]) + openpgp.ED25519 if key else _UNUSED_KEY


def _signature(key: PrivateKey, data: bytes) -> bytes:
    if isinstance(key, ed25519.Ed25519PrivateKey):
        return key.sign(data)
    size = key.key_size // 8
    if isinstance(key, rsa.RSAPrivateKey):
        require(len(data) <= size * 0.4, Status.WRONG_LENGTH)
        return keys.padded_rsa(key, data)
    halves = utils.decode_dss_signature(keys.ecdsa(key, data))
    return b"".join(half.to_bytes(size) for half in halves)


def _join(objects: Mapping[Any, bytes]) -> bytes:
    return b"".join(tlv.encode(tag, value) for tag, value in objects.items())
