"""The Enroller applet of NIST IR 7206 (appendix A), with its FIPS 196 exchange."""

import functools
from collections.abc import Callable
from enum import IntEnum

from handlerd.cards import apdu
from handlerd.cards.apdu import MAX_RESPONSE, Command, Link, Response, Status, card_error
from handlerd.cards.card import (
    Card,
    Key,
    Pad,
    PinFormat,
    Signature,
    check_verified,
    clear_or_reset,
    raise_if_firewalled,
)
from handlerd.cards.channel import Channel, Terms
from handlerd.errors import Failure, Refusal

CLASS = 0x90
BLOCK = 0x80
RSA_SIZE = 128
MAX_USER_ID = 100
SIMPLE, WITH_CERTIFICATE = 0x00, 0x01  # P1 of Sign Challenge
_UNKNOWN_INSTRUCTION = 0x3E
KEY_TYPES = {Key.RSA_1024: 0x00, Key.P_256: 0x01}  # P1 of Generate Key Pair; 01 is our extension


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
    SIGN_REQUEST = 0x3A  # our extension


class Part(IntEnum):
    """P2 of the commands that set or get a key."""

    MODULUS = 0x00
    EXPONENT = 0x01
    POINT = 0x02  # our extension


def check_pin(pin: str) -> None:
    if not (4 <= len(pin) <= 8 and pin.isascii() and pin.isdigit()):
        raise Refusal(Failure.INVALID_PIN, "This card's PIN has 4 to 8 digits.")


def open_channel(link: Link, terms: Terms) -> Channel:
    """Under SCP02, GlobalPlatformPro leaves a command without data as it is, while gpshell, pySim
    and JCardEngine pad and encrypt it. So try the first form, and see if the card takes it."""
    channel = Channel(link, terms)
    if channel.has_two_forms and not _gets_through(channel):
        return Channel(link, terms, pads_empty=True)
    return channel


def _gets_through(channel: Channel) -> bool:
    """The applet looks at the instruction only once the channel has accepted the command."""
    return channel.send(Command(CLASS, _UNKNOWN_INSTRUCTION)).status == Status.UNKNOWN_INSTRUCTION


class Enroller(Card):
    """If `terms` returns settings, the first command opens a secure channel. The probe uses no
    channel and does not call `terms`, so a damaged key file cannot make it fail."""

    profile = "enroller"
    place = "the Enroller applet"
    keys = frozenset(KEY_TYPES)
    challenge_size = 16
    shows_certificate = tells_tries = False

    def __init__(
        self, link: Link, aid: bytes, terms: Callable[[], Terms | None] = lambda: None
    ) -> None:
        self._link = link
        self._aid = aid
        self.terms = functools.cache(terms)
        self._channel: Channel | None = None
        self._pads_empty: bool | None = None  # known once a channel has been open
        self._verified = False

    def certificate(self) -> bytes | None:
        if not self._verified:
            return None
        response = self.send(Instruction.GET_CERTIFICATE_LENGTH, le=0)
        if response.status == Status.CONDITIONS_NOT_SATISFIED:
            raise card_error("it holds no certificate")
        if (size := int.from_bytes(response.expect("show its certificate"))) > MAX_RESPONSE:
            raise card_error(f"its certificate is larger than {MAX_RESPONSE >> 10} KiB")
        data = b""
        while len(data) < size:
            request = bytes([min(BLOCK, size - len(data))])
            response = self.send(Instruction.GET_CERTIFICATE_DATA, len(data), request)
            if not response.expect("show its certificate"):
                raise card_error("its certificate is cut short")
            data += response.data
        return data

    def tries_left(self) -> int | None:
        status = self.send(Instruction.GET_CERTIFICATE_LENGTH, le=0).status
        return 0 if status == Status.NOT_ALLOWED else None

    def channel_keys(self) -> str:
        return terms.digest if (terms := self.terms()) else ""

    def is_there(self) -> bool:
        """Some cards say yes to any applet's name, and this applet shows no key to prove it."""
        response = apdu.send(self._link, Command(CLASS, Instruction.GET_CERTIFICATE_LENGTH, le=0))
        if response.status in (Status.CONDITIONS_NOT_SATISFIED, Status.NOT_ALLOWED):
            return True
        return apdu.check_selected(response, "act as the Enroller applet") and bool(response.data)

    def check_length(self, pin: str) -> None:
        check_pin(pin)

    def verify(self, pin: str | Pad) -> None:
        if isinstance(pin, str):
            response = raise_if_firewalled(
                self._link, self.send(Instruction.VERIFY_PIN, 0, pin.encode())
            )
        else:
            if (terms := self.terms()) and self._pads_empty is None:
                self._open(terms)  # trying the forms later would clear the PIN
            if self._channel:  # a pinpad cannot wrap the PIN; the next command opens a new channel
                self.log_out()
            response = pin.verify(_pin_format(Instruction.VERIFY_PIN))
        if response.status == Status.CONDITIONS_NOT_SATISFIED:
            raise card_error("it answered 6985 to the PIN, as a card does that has none yet")
        check_verified(response, Status.NOT_ALLOWED)
        self._verified = True

    def change_pin(self, pins: tuple[str, str] | Pad) -> None:
        if isinstance(pins, tuple):
            self.verify(pins[0])
            response = self.send(Instruction.SET_PIN, data=pins[1].encode())
        else:
            self.verify(pins)
            response = pins.modify(_pin_format(Instruction.SET_PIN), with_old=False)
        response.expect("set the PIN")

    def sign(self, key: Key, challenge: bytes) -> Signature:
        card_random, signature = self._sign(WITH_CERTIFICATE, challenge, fields=2)
        return Signature(card_random, signature)

    def sign_simple(self, challenge: bytes) -> tuple[bytes, Signature]:
        """The card's user id, and a signature that covers it."""
        card_random, signature, user_id = self._sign(SIMPLE, challenge, fields=3)
        return user_id, Signature(user_id + card_random, signature)

    def log_out(self) -> None:
        def select_again() -> bool:
            apdu.send(self._link, apdu.select(self._aid))
            return self._probe() == Status.CONDITIONS_NOT_SATISFIED

        self._verified, self._channel = False, None
        clear_or_reset(self._link, select_again)

    def still_selected(self) -> bool:
        return self._probe() in (Status.CONDITIONS_NOT_SATISFIED, Status.NOT_ALLOWED, Status.OK)

    def send(
        self, instruction: Instruction, p1p2: int = 0, data: bytes = b"", le: int | None = None
    ) -> Response:
        command = Command(CLASS, instruction, p1p2 >> 8, p1p2 & 0xFF, data, le)
        if (terms := self.terms()) is None:
            return apdu.send(self._link, command)
        channel = self._channel or self._open(terms)
        response = channel.send(command)
        # The same answers can mean that the PIN is not verified, or that the channel has ended.
        refusals = Status.CONDITIONS_NOT_SATISFIED, Status.SECURITY_NOT_SATISFIED
        takes_pin = instruction in (Instruction.VERIFY_PIN, Instruction.SET_PIN)
        is_unexpected = self._verified or takes_pin
        if is_unexpected and response.status in refusals and not _gets_through(channel):
            self._verified, self._channel = False, None
            raise card_error("it has ended the secure channel")
        return response

    def _open(self, terms: Terms) -> Channel:
        if self._pads_empty is None:
            self._channel = open_channel(self._link, terms)
        else:
            self._channel = Channel(self._link, terms, self._pads_empty)
        self._pads_empty = self._channel.pads_empty
        return self._channel

    def _probe(self) -> int:
        """Needs no secure channel, so it never adds to the card's count of failed handshakes."""
        command = Command(CLASS, Instruction.GET_CERTIFICATE_LENGTH, le=0)
        return apdu.send(self._link, command).status

    def _sign(self, form: int, challenge: bytes, fields: int) -> list[bytes]:
        response = self.send(Instruction.SIGN_CHALLENGE, form << 8, challenge)
        return split(split(response.expect("sign"), 1)[0], fields)


def _pin_format(instruction: Instruction) -> PinFormat:
    return PinFormat(bytes([CLASS, instruction, 0, 0, 0]), block=0, fewest=4, most=8)


def split(data: bytes, count: int) -> list[bytes]:
    """Exactly this many fields, each with a length byte before it."""
    fields = []
    while data and 0 < data[0] < len(data):
        fields.append(data[1 : 1 + data[0]])
        data = data[1 + data[0] :]
    if data or len(fields) != count:
        raise card_error("its answer has the wrong length")
    return fields
