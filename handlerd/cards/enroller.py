"""The Enroller applet of NIST IR 7206 (appendix A), with its FIPS 196 exchange."""

from enum import IntEnum

from handlerd.cards import apdu
from handlerd.cards.apdu import MAX_RESPONSE, Command, Link, Response, Status, card_error
from handlerd.cards.card import Key, Signature, check_verified, clear_or_reset
from handlerd.errors import Failure, Refusal

CLASS = 0x90
BLOCK = 0x80
WITH_CERTIFICATE = 0x01  # P1 of Sign Challenge; 00 is the simple form, with a user id


class Instruction(IntEnum):
    GENERATE_KEY_PAIR = 0x10
    SET_PRIVATE_KEY = 0x20
    SET_PUBLIC_KEY = 0x22
    GET_PUBLIC_KEY = 0x26
    SET_CERTIFICATE_LENGTH = 0x28
    SET_CERTIFICATE_DATA = 0x2A
    GET_CERTIFICATE_LENGTH = 0x2C
    GET_CERTIFICATE_DATA = 0x2E
    SET_USER_ID = 0x30
    VERIFY_PIN = 0x32
    SET_PIN = 0x34
    SIGN_CHALLENGE = 0x38


class Enroller:
    profile = "enroller"
    keys = frozenset({Key.RSA_1024})
    challenge_size = 16
    tells_tries = False

    def __init__(self, link: Link, aid: bytes) -> None:
        self._link = link
        self._aid = aid
        self._verified = False

    def certificate(self) -> bytes | None:
        if not self._verified:
            return None
        size = int.from_bytes(self._certificate_length().expect("show its certificate"))
        if size > MAX_RESPONSE:
            raise card_error(f"its certificate is larger than {MAX_RESPONSE >> 10} KiB")
        data = b""
        while len(data) < size:
            request = bytes([min(BLOCK, size - len(data))])
            response = self._send(Instruction.GET_CERTIFICATE_DATA, len(data), request)
            if not response.expect("show its certificate"):
                raise card_error("its certificate is cut short")
            data += response.data
        return data

    def tries_left(self) -> int | None:
        return 0 if self._certificate_length().status == Status.NOT_ALLOWED else None

    def check_pin(self, pin: str) -> None:
        if not (4 <= len(pin) <= 8 and pin.isascii() and pin.isdigit()):
            raise Refusal(Failure.INVALID_PIN, "This card's PIN has 4 to 8 digits.")

    def verify(self, pin: str) -> None:
        check_verified(self._send(Instruction.VERIFY_PIN, data=pin.encode()), Status.NOT_ALLOWED)
        self._verified = True

    def sign(self, key: Key, challenge: bytes) -> Signature:
        response = self._send(Instruction.SIGN_CHALLENGE, WITH_CERTIFICATE << 8, challenge)
        body, extra = _split(response.expect("sign"))
        card_random, rest = _split(body)
        signature, more = _split(rest)
        if extra or more:
            raise card_error("its signature has the wrong length")
        return Signature(card_random, signature)

    def log_out(self) -> None:
        def select_again() -> bool:
            apdu.send(self._link, apdu.select(self._aid))
            return self._certificate_length().status == Status.CONDITIONS_NOT_SATISFIED

        self._verified = False
        clear_or_reset(self._link, select_again)

    def still_selected(self) -> bool:
        known = (Status.CONDITIONS_NOT_SATISFIED, Status.NOT_ALLOWED, Status.OK)
        return self._certificate_length().status in known

    def _certificate_length(self) -> Response:
        return self._send(Instruction.GET_CERTIFICATE_LENGTH, le=0)

    def _send(
        self, instruction: Instruction, p1p2: int = 0, data: bytes = b"", le: int | None = None
    ) -> Response:
        """Every applet command passes here, which is where a secure channel wraps it."""
        return apdu.send(self._link, Command(CLASS, instruction, p1p2 >> 8, p1p2 & 0xFF, data, le))


def _split(data: bytes) -> tuple[bytes, bytes]:
    """A field with a length byte before it, and what follows."""
    if not data or not 0 < data[0] < len(data):
        raise card_error("its signature has the wrong length")
    return data[1 : 1 + data[0]], data[1 + data[0] :]
