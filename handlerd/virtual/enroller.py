"""The Enroller applet of NIST IR 7206, appendix A, with our P-256 extension. It starts blank."""

import hashlib
import secrets
from collections.abc import Callable

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, utils
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from handlerd.cards import channel, enroller, scp
from handlerd.cards.apdu import Command, Status
from handlerd.cards.card import Key
from handlerd.cards.enroller import BLOCK, KEY_TYPES, RSA_SIZE, Instruction, Part
from handlerd.config import Config
from handlerd.virtual.chip import Pin, StatusError, require
from handlerd.virtual.issuer import new_key
from handlerd.virtual.keys import PrivateKey
from handlerd.virtual.security import SecurityDomain

_MAX_CERTIFICATE = 4096


class EnrollerApplet:
    def __init__(
        self, aid: bytes = Config.enroller_aid, domain: SecurityDomain | None = None
    ) -> None:
        self.aid = aid
        self.domain = domain or SecurityDomain()
        self.pin: Pin | None = None
        self._curve_key: ec.EllipticCurvePrivateKey | None = None
        self._private: dict[int, bytes] = {}
        self._public: dict[int, bytes] = {}
        self._may_sign_request = False
        self._certificate = b""
        self._certificate_size: int | None = None
        self._user_id = b""
        self._after_pin: dict[int, Callable[[Command], bytes | None]] = {
            Instruction.GENERATE_KEY_PAIR: self._generate_key_pair,
            Instruction.SET_PRIVATE_KEY: self._set_private_key,
            Instruction.SET_PUBLIC_KEY: self._set_public_key,
            Instruction.GET_PUBLIC_KEY: self._get_public_key,
            Instruction.SET_CERTIFICATE_LENGTH: self._set_certificate_length,
            Instruction.SET_CERTIFICATE_DATA: self._set_certificate_data,
            Instruction.GET_CERTIFICATE_LENGTH: self._get_certificate_length,
            Instruction.GET_CERTIFICATE_DATA: self._get_certificate_data,
            Instruction.SET_USER_ID: self._set_user_id,
            Instruction.SET_PIN: self._set_pin,
            Instruction.SIGN_CHALLENGE: self._sign_challenge,
            Instruction.SIGN_REQUEST: self._sign_request,
        }

    def personalize(self, key: PrivateKey, certificate: bytes, pin: str) -> None:
        """Leave the applet as an enrolment station would."""
        self.pin = Pin(pin.encode())
        self._store_key(key)
        self._certificate, self._certificate_size = certificate, len(certificate)

    def select(self) -> bytes:
        self.deselect()
        return b""

    def deselect(self) -> None:
        self.domain.close()
        self._forget_pin()

    def process(self, command: Command) -> bytes:
        session = self.domain.session
        try:
            if command.ins in set(channel.Instruction):
                return self.domain.shake_hands(command)
            require(command.cla & ~scp.SECURED == enroller.CLASS, Status.UNKNOWN_CLASS)
            command = self.domain.unwrap(command)
        finally:
            if session and self.domain.session is not session:  # the PIN goes with its channel
                self._forget_pin()
        known = command.ins in self._after_pin or command.ins == Instruction.VERIFY_PIN
        require(known, Status.UNKNOWN_INSTRUCTION)
        if self.pin is None:
            require(command.ins == Instruction.SET_PIN, Status.CONDITIONS_NOT_SATISFIED)
        else:
            require(self.pin.tries_left, Status.NOT_ALLOWED)
            if command.ins == Instruction.VERIFY_PIN:
                self.pin.verify(command.data)
                return b""
            require(self.pin.verified, Status.CONDITIONS_NOT_SATISFIED)
        return self._after_pin[command.ins](command) or b""

    def _forget_pin(self) -> None:
        self._may_sign_request = False
        if self.pin:
            self.pin.verified = False

    def _store_key(self, key: PrivateKey) -> None:
        if isinstance(key, ec.EllipticCurvePrivateKey):
            point = key.public_key().public_bytes(Encoding.X962, PublicFormat.UncompressedPoint)
            self._curve_key, self._private, self._public = key, {}, {Part.POINT: point}
            return
        assert isinstance(key, RSAPrivateKey)
        numbers = key.private_numbers()
        modulus = numbers.public_numbers.n.to_bytes(RSA_SIZE)
        self._curve_key = None
        self._private = {Part.MODULUS: modulus, Part.EXPONENT: numbers.d.to_bytes(RSA_SIZE)}
        self._public = {Part.MODULUS: modulus, Part.EXPONENT: numbers.public_numbers.e.to_bytes(3)}

    def _generate_key_pair(self, command: Command) -> None:
        kinds = {code: kind for kind, code in KEY_TYPES.items()}
        require(command.p1 in kinds, Status.WRONG_PARAMETERS)
        self._store_key(new_key(kinds[command.p1]))
        self._may_sign_request = kinds[command.p1] is Key.P_256

    def _set_private_key(self, command: Command) -> None:
        require(command.p2 <= Part.EXPONENT, Status.WRONG_PARAMETERS)
        require(len(command.data) == RSA_SIZE, Status.WRONG_LENGTH)
        self._private[command.p2], self._curve_key = command.data, None
        self._public.pop(Part.POINT, None)

    def _set_public_key(self, command: Command) -> None:
        require(command.p2 <= Part.EXPONENT, Status.WRONG_PARAMETERS)
        shortest = 3 if command.p2 == Part.EXPONENT else RSA_SIZE
        require(shortest <= len(command.data) <= RSA_SIZE, Status.WRONG_LENGTH)
        self._public[command.p2] = command.data

    def _get_public_key(self, command: Command) -> bytes:
        # Without a P-256 key, the point is as unknown as it is to NIST's original applet.
        require(command.p2 <= Part.EXPONENT or command.p2 in self._public, Status.WRONG_PARAMETERS)
        whole = command.p2 == Part.POINT or {Part.MODULUS, Part.EXPONENT} <= self._public.keys()
        require(whole, Status.CONDITIONS_NOT_SATISFIED)
        return _counted(self._public[command.p2])

    def _set_certificate_length(self, command: Command) -> None:
        require(len(command.data) == 2, Status.WRONG_LENGTH)
        require(int.from_bytes(command.data) <= _MAX_CERTIFICATE, Status.NO_SPACE)
        self._certificate, self._certificate_size = b"", int.from_bytes(command.data)

    def _set_certificate_data(self, command: Command) -> None:
        room = self._size() - len(self._certificate)
        require(len(command.data) <= min(room, BLOCK), Status.BLOCK_TOO_LONG)
        self._certificate += command.data

    def _get_certificate_length(self, _: Command) -> bytes:
        return self._size().to_bytes(2)

    def _get_certificate_data(self, command: Command) -> bytes:
        require(self._certificate, Status.CONDITIONS_NOT_SATISFIED)
        require(len(command.data) == 1, Status.WRONG_LENGTH)
        offset = command.p1 << 8 | command.p2
        require(offset < self._size(), Status.WRONG_PARAMETERS)
        return self._certificate.ljust(self._size(), b"\0")[offset:][: min(command.data[0], BLOCK)]

    def _set_user_id(self, command: Command) -> None:
        require(len(command.data) <= enroller.MAX_USER_ID, Status.WRONG_LENGTH)
        self._user_id = command.data

    def _set_pin(self, command: Command) -> None:
        require(4 <= len(command.data) <= 8, Status.WRONG_LENGTH)
        self.pin = Pin(command.data)

    def _sign_challenge(self, command: Command) -> bytes:
        require(command.p1 <= enroller.WITH_CERTIFICATE, Status.WRONG_PARAMETERS)
        simple = command.p1 == enroller.SIMPLE
        ready = self._curve_key or (len(self._private) == 2 and any(self._private[Part.MODULUS]))
        require(ready and (self._user_id or not simple), Status.CONDITIONS_NOT_SATISFIED)
        require(command.data, Status.WRONG_LENGTH)
        user_id = self._user_id if simple else b""
        card_random = secrets.token_bytes(16)
        signature = self._sign(user_id + card_random + command.data)
        trailer = _counted(user_id) if simple else b""
        return _counted(_counted(card_random) + _counted(signature) + trailer)

    def _sign(self, message: bytes) -> bytes:
        if self._curve_key:
            return self._curve_key.sign(message, ec.ECDSA(hashes.SHA256()))
        block = b"\x00\x01" + (b"\x00" + hashlib.sha1(message).digest()).rjust(
            RSA_SIZE - 2, b"\xff"
        )
        exponent, modulus = (
            int.from_bytes(self._private[p]) for p in (Part.EXPONENT, Part.MODULUS)
        )
        return pow(int.from_bytes(block), exponent, modulus).to_bytes(RSA_SIZE)

    def _sign_request(self, command: Command) -> bytes:
        if not (self._curve_key and self._may_sign_request):
            raise StatusError(Status.CONDITIONS_NOT_SATISFIED)
        require(len(command.data) == 32, Status.WRONG_LENGTH)
        self._may_sign_request = False
        digest = utils.Prehashed(hashes.SHA256())
        return _counted(self._curve_key.sign(command.data, ec.ECDSA(digest)))

    def _size(self) -> int:
        if self._certificate_size is None:
            raise StatusError(Status.CONDITIONS_NOT_SATISFIED)
        return self._certificate_size


def _counted(data: bytes) -> bytes:
    return bytes([len(data)]) + data
