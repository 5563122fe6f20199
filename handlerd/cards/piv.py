"""PIV cards (NIST SP 800-73), using the authentication key in slot 9A."""

import hashlib
import zlib
from enum import IntEnum

from handlerd.cards import tlv
from handlerd.cards.apdu import (
    LONG,
    MAX_RESPONSE,
    Command,
    Link,
    Response,
    Status,
    card_error,
    send,
)
from handlerd.cards.card import (
    Key,
    Pad,
    PinFormat,
    Signature,
    check_verified,
    clear_or_reset,
    is_firewalled,
    past_the_reader,
)
from handlerd.errors import Failure, Refusal

AID = bytes.fromhex("A00000030800001000")
CERTIFICATE_OBJECT = bytes.fromhex("5FC105")
SLOT = 0x9A
PIN_REFERENCE = 0x80
LOG_OUT = 0xFF
ALGORITHMS = {Key.RSA_2048: 0x07, Key.RSA_3072: 0x05, Key.P_256: 0x11, Key.P_384: 0x14}

# A PIV card adds nothing of its own to what it signs. This keeps our signatures from meaning
# anything in another protocol that uses the same key.
CONTEXT = b"handlerd card authentication v1\0"
_SHA256_DIGEST_INFO = bytes.fromhex("3031300d060960864801650304020105000420")
_MODULUS_SIZE = {Key.RSA_2048: 256, Key.RSA_3072: 384}


class Instruction(IntEnum):
    VERIFY = 0x20
    CHANGE_REFERENCE_DATA = 0x24
    GENERAL_AUTHENTICATE = 0x87
    GET_DATA = 0xCB
    YUBICO_GET_VERSION = 0xFD


class Tag(IntEnum):
    DATA = 0x53
    TAG_LIST = 0x5C
    CERTIFICATE = 0x70
    CERTIFICATE_INFO = 0x71
    AUTHENTICATION = 0x7C
    CHALLENGE = 0x81
    RESPONSE = 0x82


class Piv:
    profile = "piv"
    keys = frozenset(ALGORITHMS)
    challenge_size = 32
    shows_certificate = tells_tries = True

    def __init__(self, link: Link) -> None:
        self._link = link

    def certificate(self) -> bytes:
        request = tlv.encode(Tag.TAG_LIST, CERTIFICATE_OBJECT)
        response = self._send(Instruction.GET_DATA, 0x3F, 0xFF, request, LONG)
        fields = {}
        if response.status != Status.NOT_FOUND:
            fields = tlv.decode(tlv.field(response.expect("show its certificate"), Tag.DATA))
        if not (certificate := fields.get(Tag.CERTIFICATE)):
            raise Refusal(Failure.WRONG_CARD, "The card's PIV slot 9A holds no certificate.")
        compressed = int.from_bytes(fields.get(Tag.CERTIFICATE_INFO, b"")) & 1
        return _inflate(certificate) if compressed else certificate

    def tries_left(self) -> int | None:
        response = self._send(Instruction.VERIFY, 0, PIN_REFERENCE)
        self.tells_tries = not is_firewalled(self._link, response)
        return 0 if response.status == Status.PIN_BLOCKED else response.tries_left

    def check_pin(self, pin: str) -> None:
        if not (pin.isprintable() and 6 <= len(pin.encode()) <= 8):
            raise Refusal(Failure.INVALID_PIN, "This card's PIN has 6 to 8 characters.")
        if not (pin.isascii() and pin.isdigit()) and not self._allows_letters():
            raise Refusal(Failure.INVALID_PIN, "This card's PIN has 6 to 8 digits.")

    def verify(self, pin: str | Pad) -> None:
        if isinstance(pin, str):
            response = self._send_pins(Instruction.VERIFY, pin)
        else:
            response = pin.verify(_pin_format(Instruction.VERIFY, ""))
        check_verified(response, Status.PIN_BLOCKED)

    def change_pin(self, pins: tuple[str, str] | Pad) -> None:
        if isinstance(pins, tuple):
            response = self._send_pins(Instruction.CHANGE_REFERENCE_DATA, *pins)
        else:
            form = _pin_format(Instruction.CHANGE_REFERENCE_DATA, "", "")
            response = pins.modify(form, with_old=True)
        check_verified(response, Status.PIN_BLOCKED)

    def sign(self, key: Key, challenge: bytes) -> Signature:
        digest = hashlib.sha384 if key is Key.P_384 else hashlib.sha256
        block = digest(CONTEXT + challenge).digest()
        if size := _MODULUS_SIZE.get(key):  # the card does raw RSA, so PKCS#1 v1.5 is our job
            block = b"\x00\x01" + (b"\x00" + _SHA256_DIGEST_INFO + block).rjust(size - 2, b"\xff")
        request = tlv.encode(
            Tag.AUTHENTICATION, tlv.encode(Tag.RESPONSE) + tlv.encode(Tag.CHALLENGE, block)
        )
        le = LONG if size else 0
        response = self._send(Instruction.GENERAL_AUTHENTICATE, ALGORITHMS[key], SLOT, request, le)
        answer = tlv.field(response.expect("sign"), Tag.AUTHENTICATION)
        return Signature(CONTEXT, tlv.field(answer, Tag.RESPONSE))

    def log_out(self) -> None:
        clear_or_reset(
            self._link, lambda: self._send(Instruction.VERIFY, LOG_OUT, PIN_REFERENCE).ok
        )

    def still_selected(self) -> bool:
        response = self._send(Instruction.VERIFY, 0, PIN_REFERENCE)
        return response.tries_left is not None or response.status in (Status.OK, Status.PIN_BLOCKED)

    def _allows_letters(self) -> bool:
        """The standard allows digits only; YubiKeys and the tokens that imitate them allow more."""
        return (
            b"yubikey" in self._link.atr.lower()
            or self._send(Instruction.YUBICO_GET_VERSION, 0, 0, le=0).ok
        )

    def _send_pins(self, instruction: Instruction, *pins: str) -> Response:
        return past_the_reader(self._link, send(self._link, _pin_command(instruction, *pins)))

    def _send(
        self, instruction: Instruction, p1: int, p2: int, data: bytes = b"", le: int | None = None
    ) -> Response:
        return send(self._link, Command(0, instruction, p1, p2, data, le))


def _pin_command(instruction: Instruction, *pins: str) -> Command:
    data = b"".join(pin.encode().ljust(8, b"\xff") for pin in pins)
    return Command(0, instruction, 0, PIN_REFERENCE, data)


def _pin_format(instruction: Instruction, *blanks: str) -> PinFormat:
    return PinFormat(_pin_command(instruction, *blanks).encode(), block=8, fewest=6, most=8)


def _inflate(data: bytes) -> bytes:
    inflater = zlib.decompressobj(zlib.MAX_WBITS | 32)  # gzip, or the zlib that some issuers use
    try:
        certificate = inflater.decompress(data, MAX_RESPONSE)
    except zlib.error:
        raise card_error("its compressed certificate is damaged") from None
    if not inflater.eof:
        raise card_error(f"its certificate is cut short or larger than {MAX_RESPONSE >> 10} KiB")
    return certificate
