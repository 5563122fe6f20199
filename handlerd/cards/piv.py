"""PIV cards (NIST SP 800-73), usually with the authentication key in slot 9A."""

import functools
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from enum import IntEnum

from cryptography.hazmat.primitives.asymmetric import rsa

from handlerd.cards import decrypting, signing, stand_in, tlv
from handlerd.cards.apdu import (
    LONG,
    MAX_RESPONSE,
    Command,
    Link,
    Response,
    Status,
    card_error,
    check_selected,
    is_in_use,
    select,
    send,
    send_for_start,
)
from handlerd.cards.card import (
    Card,
    DecryptionKey,
    Key,
    Pad,
    PinFormat,
    Signature,
    UnusableKey,
    asking_for_touch,
    check_touched,
    check_verified,
    clear_or_reset,
    new_pin_refused,
    no_key,
    raise_if_firewalled,
)
from handlerd.errors import Failure, Refusal

AID = bytes.fromhex("A00000030800001000")
CERTIFICATE_OBJECT = bytes.fromhex("5FC105")
SLOT = 0x9A
_SIGNING_SLOT, ENCRYPTION_SLOT = SIGNING_AND_ENCRYPTION_SLOTS = 0x9C, 0x9D
RETIRED_SLOTS = range(0x82, 0x96)
# The object that has each slot's certificate. Slot 9E is left out, since it signs without the PIN.
CERTIFICATES = {SLOT: CERTIFICATE_OBJECT, 0x9C: b"\x5f\xc1\x0a", 0x9D: b"\x5f\xc1\x0b"} | {
    slot: bytes([0x5F, 0xC1, 0x0D + number]) for number, slot in enumerate(RETIRED_SLOTS)
}
CHUID_OBJECT = bytes.fromhex("5FC102")
SECRETS = {0x80: "PIN", 0x81: "PUK", 0x9B: "management key"}
PIN_REFERENCE, PUK_REFERENCE, GLOBAL_PIN_REFERENCE = 0x80, 0x81, 0x00
_FACTORY = {"PIN": "123456", "PUK": "12345678"}
DISCOVERY_OBJECT = bytes.fromhex("7E")
LOG_OUT = 0xFF
ALGORITHMS = {Key.RSA_2048: 0x07, Key.RSA_3072: 0x05, Key.P_256: 0x11, Key.P_384: 0x14}
ALGORITHMS |= {Key.RSA_4096: 0x16, Key.ED25519: 0xE0}  # Yubico's numbers
_X25519, _PIN_ALWAYS = 0xE1, b"\x03"

# The start of the certificate object has the lengths, the serial number and the issuer.
_START, _LENGTHS = 96, 8
# By Yubico's touch policy: never, always. A touch that counts for 15 s may not be needed again.
_TOUCH_DELAYS = {b"\x01": None, b"\x02": 0.0}
_TOUCH_PERHAPS = 1.0


class Instruction(IntEnum):
    VERIFY = 0x20
    CHANGE_REFERENCE_DATA = 0x24
    GENERAL_AUTHENTICATE = 0x87
    GET_DATA = 0xCB
    YUBICO_GET_METADATA = 0xF7
    YUBICO_GET_SERIAL = 0xF8
    YUBICO_GET_VERSION = 0xFD


class Tag(IntEnum):
    # These four are in Yubico's metadata.
    ALGORITHM = 0x01
    POLICY = 0x02  # that of the PIN, then that of the touch
    PUBLIC_KEY = 0x04
    IS_DEFAULT = 0x05
    DATA = 0x53
    TAG_LIST = 0x5C
    CERTIFICATE = 0x70
    CERTIFICATE_INFO = 0x71
    AUTHENTICATION = 0x7C
    CHALLENGE = 0x81
    RESPONSE = 0x82
    POINT = 0x85
    PUBLIC_POINT = 0x86
    DISCOVERY = 0x7E
    PIN_POLICY = 0x5F2F


def get_data(name: bytes, le: int) -> Command:
    return Command(0, Instruction.GET_DATA, 0x3F, 0xFF, tlv.encode(Tag.TAG_LIST, name), le)


def is_selected(link: Link) -> bool:
    """Checks without SELECT, which makes some tokens forget another program's PIN."""
    response = send(link, get_data(DISCOVERY_OBJECT, le=0))
    return response.ok and AID in response.data


def has_pin(link: Link) -> bool:
    """Whether some program may have given the selected applet its PIN."""
    status = send(link, Command(0, Instruction.VERIFY, 0, PIN_REFERENCE)).status
    return status >> 8 != Status.NOT_VERIFIED >> 8 and status != Status.PIN_BLOCKED


def is_yubikey(link: Link) -> bool:
    """Other makers answer Yubico's commands too, so only the ATR tells."""
    return b"yubikey" in link.atr.lower()


def confirm_selected(link: Link, answer: Response) -> bool:
    """Whether this answer to SELECT came from PIV. Some cards say yes to any applet's name."""
    if not answer.ok or AID[5:] in answer.data:
        return check_selected(answer)
    probe = send(link, get_data(CHUID_OBJECT, le=0))
    if probe.status in (Status.NOT_FOUND, Status.SECURITY_NOT_SATISFIED):
        return True
    return check_selected(probe, "name itself") and probe.data[:1] == bytes([Tag.DATA])


class Piv(Card):
    profile = "piv"
    keys = frozenset(ALGORITHMS)
    slot: int

    def __init__(self, link: Link, slot: int = SLOT) -> None:
        self.slot, self.place, self.may_map = slot, f"PIV slot {slot:02X}", slot == SLOT
        self.comes_first = slot == SLOT
        self._link = link
        self._reference = functools.cache(self._ask_for_reference)
        self._has_extensions = functools.cache(self._ask_for_extensions)
        self._touch_delay = functools.cache(self._ask_for_touch_delay)
        self._start = b""  # of the certificate object, once that has been read
        self._certificate = b""
        self._resumed = self._was_verified = False

    def resume(self, link: Link, for_pin: bool = True) -> bool:
        self._link, self._was_verified = link, False
        size = _START if for_pin else _LENGTHS
        start = self._start and send_for_start(link, get_data(CERTIFICATES[self.slot], 0), size)
        self._resumed = bool(start) and start.startswith(self._start[:size])
        return self._resumed

    def select(self, link: Link) -> bool:
        if found := confirm_selected(link, send(link, select(AID, le=0))):
            self.resume(link)
        return found

    def certificate(self) -> bytes:
        if not self._resumed:
            self._start = b""
            response = send(self._link, get_data(CERTIFICATES[self.slot], LONG))
            certificate = self._unpack(response)
            self._certificate = certificate or self._bare_key()
            self._start = response.data[:_START] if certificate else b""
        return self._certificate

    def _unpack(self, response: Response) -> bytes:
        fields = {}
        if response.status == Status.SECURITY_NOT_SATISFIED:
            raise card_error("it refuses to show its certificate; try a reader with contacts")
        if response.status != Status.NOT_FOUND:
            fields = tlv.decode(tlv.field(response.expect("show its certificate"), Tag.DATA))
        if not (certificate := fields.get(Tag.CERTIFICATE)):
            return b""
        compressed = int.from_bytes(fields.get(Tag.CERTIFICATE_INFO, b"")) & 1
        return _inflate(certificate) if compressed else certificate

    def _bare_key(self) -> bytes:
        """A YubiKey also shows a key that has no certificate."""
        facts = self._metadata(self.slot)
        for kind, number in ALGORITHMS.items():
            if facts.get(Tag.ALGORITHM) == bytes([number]) and Tag.PUBLIC_KEY in facts:
                return stand_in.for_parts(kind, tlv.decode(facts[Tag.PUBLIC_KEY]))
        if Tag.PUBLIC_KEY in facts:
            raise UnusableKey(self.place, f"algorithm {facts.get(Tag.ALGORITHM, b'').hex()}")
        raise no_key(f"The card's {self.place} holds no certificate.")

    def serial_number(self) -> str:
        if not self.is_yubikey():
            return ""
        response = self._send(Instruction.YUBICO_GET_SERIAL, 0, 0, le=0)
        return f"YubiKey {int.from_bytes(response.data)}" if len(response.data) == 4 else ""

    def factory_secrets(self, pin: str) -> list[str]:
        unchanged = (n for n in SECRETS if self._metadata(n).get(Tag.IS_DEFAULT) == b"\x01")
        return [SECRETS[number] for number in unchanged]

    def replace_factory_secret(self, secret: str, new: str) -> None:
        if secret == "PIN":
            self.change_pin((_FACTORY[secret], new))
            return
        both = _padded(_FACTORY[secret], new)
        response = self._send(Instruction.CHANGE_REFERENCE_DATA, 0, PUK_REFERENCE, both)
        if response.status == Status.PIN_BLOCKED:
            raise Refusal(Failure.BLOCKED, "The PUK is blocked.")
        response.expect("set its PUK")

    def is_yubikey(self) -> bool:
        return is_yubikey(self._link)

    def works_with_ykman(self) -> bool:
        """A CanoKey does. A Nitrokey gives a version as a YubiKey does, and no metadata."""
        return self.is_yubikey() or self.tells_of_secrets()

    def tells_of_secrets(self) -> bool:
        return Tag.IS_DEFAULT in self._metadata(PIN_REFERENCE)

    def tries_left(self) -> int | None:
        response = self._send(Instruction.VERIFY, 0, self._reference())
        self._was_verified = response.ok and is_in_use(self._link)
        tries = 0 if response.status == Status.PIN_BLOCKED else response.tries_left
        self.tells_tries = response.ok or tries is not None
        return tries

    def check_length(self, pin: str) -> None:
        if not (pin.isprintable() and 6 <= len(pin.encode()) <= 8):
            raise Refusal(Failure.INVALID_PIN, "This card's PIN has 6 to 8 characters.")

    def check_pin(self, pin: str) -> None:
        self.check_length(pin)
        # The standard allows digits only; YubiKeys and the tokens that imitate them allow more.
        if not (pin.isascii() and pin.isdigit()) and not self._has_extensions():
            raise Refusal(Failure.INVALID_PIN, "This card's PIN has 6 to 8 digits.")

    def verify(self, pin: str | Pad) -> None:
        if isinstance(pin, str):
            response = self._send_pins(Instruction.VERIFY, pin)
        else:
            response = pin.verify(self._pin_format(Instruction.VERIFY, ""))
        check_verified(response, Status.PIN_BLOCKED)

    def change_pin(self, pins: tuple[str, str] | Pad) -> None:
        if isinstance(pins, tuple):
            response = self._send_pins(Instruction.CHANGE_REFERENCE_DATA, *pins)
        else:
            form = self._pin_format(Instruction.CHANGE_REFERENCE_DATA, "", "")
            response = pins.modify(form, with_old=True)
        if response.status in (Status.CONDITIONS_NOT_SATISFIED, Status.WRONG_DATA):
            raise new_pin_refused()
        check_verified(response, Status.PIN_BLOCKED)

    def touch_delay(self) -> float | None:
        return self._touch_delay()

    def sign(self, key: Key, challenge: bytes) -> Signature:
        value = self.sign_digest(key, signing.to_be_signed(key, challenge))
        return Signature(signing.CONTEXT, value)

    def sign_digest(self, key: Key, digest: bytes) -> bytes:
        if size := key.modulus_size:  # the card does raw RSA, so PKCS#1 v1.5 is our job
            digest = b"\x00\x01" + (b"\x00" + digest).rjust(size - 2, b"\xff")
        return self._use_key(ALGORITHMS[key], self.slot, Tag.CHALLENGE, digest)

    @classmethod
    def likely_decryption_key(cls, der: bytes) -> DecryptionKey | None:
        public = stand_in.public_key_info(der)
        return DecryptionKey(public, oaep=True) if decrypting.public_key(public) else None

    def decryption_key(self) -> DecryptionKey | None:
        """A card cannot tell RSA's signing from its decrypting. But it may allow key agreement
        only in slot 9D, unless it is a YubiKey."""
        own = self.likely_decryption_key(self._certificate)
        is_rsa = own and isinstance(decrypting.public_key(own.public), rsa.RSAPublicKey)
        if is_rsa or (own and self.is_yubikey()):
            return own
        try:
            other = self.likely_decryption_key(Piv(self._link, ENCRYPTION_SLOT).certificate())
        except Refusal as refusal:
            if refusal.failure is not Failure.WRONG_CARD:
                raise
            other = self._bare_x25519_key()
        if other:
            return replace(other, place=f"{ENCRYPTION_SLOT:02X}")
        return own if self.works_with_ykman() else None

    def _bare_x25519_key(self) -> DecryptionKey | None:
        """It cannot sign a certificate for itself, so it seldom has one."""
        facts = self._metadata(ENCRYPTION_SLOT)
        if facts.get(Tag.ALGORITHM) != bytes([_X25519]):
            return None
        point = tlv.decode(facts.get(Tag.PUBLIC_KEY, b"")).get(Tag.PUBLIC_POINT, b"")
        public = decrypting.X25519_START + point
        return DecryptionKey(public, oaep=True) if decrypting.public_key(public) else None

    def decrypt(
        self, key: DecryptionKey, value: bytes, pin: str | Pad, want_touch: Callable[[], None]
    ) -> bytes:
        slot = ENCRYPTION_SLOT if key.place else self.slot
        kind = decrypting.kind_of(public := decrypting.public_key(key.public))
        policy = self._metadata(slot).get(Tag.POLICY, b"")
        if policy[:1] == _PIN_ALWAYS or (slot == _SIGNING_SLOT and not policy):
            if not isinstance(pin, str):
                raise no_key("This key wants the PIN again, which a pinpad would have to ask for.")
            self.verify(pin)
        algorithm = ALGORITHMS.get(kind, 0) if kind else _X25519
        delay = _TOUCH_DELAYS.get(policy[1:], _TOUCH_PERHAPS) if policy else self.touch_delay()
        tag = Tag.CHALLENGE if isinstance(public, rsa.RSAPublicKey) else Tag.POINT
        with asking_for_touch(delay, want_touch):
            answer = self._use_key(algorithm, slot, tag, value)
        return decrypting.without_oaep(answer) if tag is Tag.CHALLENGE else answer

    def _use_key(self, algorithm: int, slot: int, tag: Tag, value: bytes) -> bytes:
        request = tlv.encode(Tag.AUTHENTICATION, tlv.encode(Tag.RESPONSE) + tlv.encode(tag, value))
        le = LONG if len(value) >= 256 else 0
        response = self._send(Instruction.GENERAL_AUTHENTICATE, algorithm, slot, request, le)
        check_touched(response, self)
        return tlv.field(tlv.field(response.expect("sign"), Tag.AUTHENTICATION), Tag.RESPONSE)

    def log_out(self) -> None:
        if self._was_verified:  # ssh-agent would not log in again
            return

        def clear() -> bool:
            if not self._send(Instruction.VERIFY, LOG_OUT, self._reference()).ok:
                return False
            # A card that has no logout may take it for a status query, which also gives 9000.
            return not self._send(Instruction.VERIFY, 0, self._reference()).ok

        clear_or_reset(self._link, clear)

    def still_selected(self) -> bool:
        response = self._send(Instruction.VERIFY, 0, self._reference())
        return response.tries_left is not None or response.status in (Status.OK, Status.PIN_BLOCKED)

    def _ask_for_touch_delay(self) -> float | None:
        policy = self._metadata(self.slot).get(Tag.POLICY, b"")
        if not policy and not self.is_yubikey():
            return None
        return _TOUCH_DELAYS.get(policy[1:], _TOUCH_PERHAPS)

    def _metadata(self, reference: int) -> dict[int, bytes]:
        """Of a key or a secret. Only a YubiKey from version 5.3 on, or a card like it, has any."""
        if not self._has_extensions():
            return {}
        response = self._send(Instruction.YUBICO_GET_METADATA, 0, reference, le=0)
        with suppress(Refusal):
            return tlv.decode(response.data) if response.ok else {}
        return {}

    def _ask_for_extensions(self) -> bool:
        return self.is_yubikey() or self._send(Instruction.YUBICO_GET_VERSION, 0, 0, le=0).ok

    def _ask_for_reference(self) -> int:
        """The card may say that its holder knows the Global PIN rather than the applet's."""
        response = send(self._link, get_data(DISCOVERY_OBJECT, le=0))
        with suppress(Refusal):
            policy = tlv.field(tlv.field(response.data, Tag.DISCOVERY), Tag.PIN_POLICY)
            if response.ok and len(policy) == 2 and policy[0] & 0x20 and policy[1] == 0x20:
                return GLOBAL_PIN_REFERENCE
        return PIN_REFERENCE

    def _pin_format(self, instruction: Instruction, *blanks: str) -> PinFormat:
        command = Command(0, instruction, 0, self._reference(), _padded(*blanks))
        return PinFormat(command.encode(), block=8, fewest=6, most=8)

    def _send_pins(self, instruction: Instruction, *pins: str) -> Response:
        return raise_if_firewalled(
            self._link, self._send(instruction, 0, self._reference(), _padded(*pins))
        )

    def _send(
        self, instruction: Instruction, p1: int, p2: int, data: bytes = b"", le: int | None = None
    ) -> Response:
        response = send(self._link, Command(0, instruction, p1, p2, data, le))
        if 0 < (tries := response.status - Status.NOT_VERIFIED) < 16:  # as a YubiKey NEO counts
            return Response(b"", Status.TRIES_LEFT + tries)
        return response


def _padded(*pins: str) -> bytes:
    return b"".join(pin.encode().ljust(8, b"\xff") for pin in pins)


def _inflate(data: bytes) -> bytes:
    inflater = zlib.decompressobj(zlib.MAX_WBITS | 32)  # gzip, or the zlib that some issuers use
    data = data[4:] if data.startswith(b"\x01\x00") else data  # Net iD puts a length first
    try:
        certificate = inflater.decompress(data, MAX_RESPONSE)
    except zlib.error:
        raise card_error("its compressed certificate is damaged") from None
    if not inflater.eof:
        raise card_error(f"its certificate is cut short or larger than {MAX_RESPONSE >> 10} KiB")
    return certificate
