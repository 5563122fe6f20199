"""The Enroller applet of NIST IR 7206, appendix A, without a secure channel. It starts blank."""

import hashlib
import secrets
from collections.abc import Callable

from cryptography.hazmat.primitives.asymmetric import rsa

from handlerd.cards import enroller
from handlerd.cards.apdu import Command, Status
from handlerd.cards.enroller import BLOCK, Instruction
from handlerd.config import Config
from handlerd.token.chip import Pin, StatusError, require

_KEY_SIZE = 128
_MODULUS, _EXPONENT = 0, 1


class EnrollerApplet:
    def __init__(self, aid: bytes = Config.enroller_aid) -> None:
        self.aid = aid
        self.pin: Pin | None = None
        self._private: dict[int, bytes] = {}
        self._public: dict[int, bytes] = {}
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
        }

    def personalize(self, key: rsa.RSAPrivateKey, certificate: bytes, pin: str) -> None:
        """Leave the applet as an enrolment station would."""
        self.pin = Pin(pin.encode())
        self._store_key(key)
        self._certificate, self._certificate_size = certificate, len(certificate)

    def select(self) -> bytes:
        self.deselect()
        return b""

    def deselect(self) -> None:
        if self.pin:
            self.pin.verified = False

    def process(self, command: Command) -> bytes:
        require(command.cla == enroller.CLASS, Status.UNKNOWN_CLASS)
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

    def _store_key(self, key: rsa.RSAPrivateKey) -> None:
        numbers = key.private_numbers()
        modulus = numbers.public_numbers.n.to_bytes(_KEY_SIZE)
        self._private = {_MODULUS: modulus, _EXPONENT: numbers.d.to_bytes(_KEY_SIZE)}
        self._public = {_MODULUS: modulus, _EXPONENT: numbers.public_numbers.e.to_bytes(3)}

    def _generate_key_pair(self, _: Command) -> None:
        self._store_key(rsa.generate_private_key(65537, _KEY_SIZE * 8))

    def _set_private_key(self, command: Command) -> None:
        part = _part(command)
        require(len(command.data) == _KEY_SIZE, Status.WRONG_LENGTH)
        self._private[part] = command.data

    def _set_public_key(self, command: Command) -> None:
        shortest = 3 if _part(command) == _EXPONENT else _KEY_SIZE
        require(shortest <= len(command.data) <= _KEY_SIZE, Status.WRONG_LENGTH)
        self._public[command.p2] = command.data

    def _get_public_key(self, command: Command) -> bytes:
        part = _part(command)
        require(len(self._public) == 2, Status.CONDITIONS_NOT_SATISFIED)
        return _counted(self._public[part])

    def _set_certificate_length(self, command: Command) -> None:
        require(len(command.data) == 2, Status.WRONG_LENGTH)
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
        self._user_id = command.data

    def _set_pin(self, command: Command) -> None:
        require(4 <= len(command.data) <= 8, Status.WRONG_LENGTH)
        self.pin = Pin(command.data)

    def _sign_challenge(self, command: Command) -> bytes:
        simple = command.p1 == 0
        ready = len(self._private) == 2 and any(self._private[_MODULUS])
        require(ready and (self._user_id or not simple), Status.CONDITIONS_NOT_SATISFIED)
        require(command.data, Status.WRONG_LENGTH)
        user_id = self._user_id if simple else b""
        card_random = secrets.token_bytes(16)
        digest = hashlib.sha1(user_id + card_random + command.data).digest()
        block = b"\x00\x01" + (b"\x00" + digest).rjust(_KEY_SIZE - 2, b"\xff")
        exponent, modulus = (int.from_bytes(self._private[p]) for p in (_EXPONENT, _MODULUS))
        signature = pow(int.from_bytes(block), exponent, modulus).to_bytes(_KEY_SIZE)
        trailer = _counted(user_id) if simple else b""
        return _counted(_counted(card_random) + _counted(signature) + trailer)

    def _size(self) -> int:
        if self._certificate_size is None:
            raise StatusError(Status.CONDITIONS_NOT_SATISFIED)
        return self._certificate_size


def _part(command: Command) -> int:
    require(command.p2 in (_MODULUS, _EXPONENT), Status.WRONG_PARAMETERS)
    return command.p2


def _counted(data: bytes) -> bytes:
    require(len(data) < 256, Status.WRONG_LENGTH)
    return bytes([len(data)]) + data
