"""OpenPGP cards (versions 2 and 3), which log in with the authentication key."""

import functools
import hashlib
from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

from cryptography.hazmat.primitives.asymmetric import rsa

from handlerd.cards import decrypting, signing, stand_in, tlv
from handlerd.cards.apdu import (
    LONG,
    Command,
    Link,
    Response,
    Status,
    card_error,
    check_selected,
    interrupt_gpg,
    is_in_use,
    select,
    send,
)
from handlerd.cards.card import (
    STRONG_KEYS,
    Card,
    DecryptionKey,
    Key,
    Pad,
    PinFormat,
    Signature,
    UnusableKey,
    check_touched,
    check_verified,
    clear_or_reset,
    new_pin_refused,
    no_key,
    raise_if_firewalled,
    wrong_pin,
)
from handlerd.errors import Failure, Refusal

AID = bytes.fromhex("D27600012401")
SIGNING_PIN, USER_PIN = 0x81, 0x82  # the same PIN, for the signature key and for the other keys
LOG_OUT = 0xFF
READ_PUBLIC_KEY = 0x81
AUTHENTICATION_KEY, DECRYPTION_KEY = bytes.fromhex("A400"), bytes.fromhex("B800")
DECIPHER = 0x80, 0x86


class Instruction(IntEnum):
    VERIFY = 0x20
    CHANGE_REFERENCE_DATA = 0x24
    SECURITY_OPERATION = 0x2A
    GENERATE_KEY_PAIR = 0x47  # also reads a public key
    INTERNAL_AUTHENTICATE = 0x88
    GET_DATA = 0xCA


class Tag(IntEnum):
    AID = 0x4F
    HISTORICAL_BYTES = 0x5F52
    CARDHOLDER = 0x65
    APPLICATION = 0x6E
    DISCRETIONARY = 0x73
    SECURITY = 0x7A
    CAPABILITIES = 0xC0
    DECRYPTION_ALGORITHM = 0xC2
    ALGORITHM = 0xC3  # of the authentication key
    PIN_STATUS = 0xC4
    FINGERPRINTS = 0xC5
    CA_FINGERPRINTS = 0xC6
    CREATED = 0xCD
    DECRYPTION_TOUCH = 0xD7
    TOUCH = 0xD8  # of the authentication key
    KDF = 0xF9
    PRIVATE_WITH_PIN = 0x0103
    PUBLIC_KEY = 0x7F49
    MODULUS = 0x81
    EXPONENT = 0x82
    POINT = 0x86
    AGREEMENT = 0xA6


class Algorithm(IntEnum):
    RSA = 0x01
    ECDH = 0x12
    ECDSA = 0x13
    EDDSA = 0x16


P_256 = bytes.fromhex("2A8648CE3D030107")
P_384 = bytes.fromhex("2B81040022")
ED25519 = bytes.fromhex("2B06010401DA470F01")
CV25519 = bytes.fromhex("2B060104019755010501")
_CURVES = {
    P_256: Key.P_256,
    P_384: Key.P_384,
    bytes.fromhex("2B2403030208010107"): Key.BRAINPOOL_256,
    bytes.fromhex("2B240303020801010B"): Key.BRAINPOOL_384,
    bytes.fromhex("2B240303020801010D"): Key.BRAINPOOL_512,
    ED25519: Key.ED25519,
}
_OTHER_CURVES = {"2B81040023": "P-521", "2B8104000A": "secp256k1", "2B6571": "Ed448"}
HAS_KDF, HAS_PRIVATE_OBJECTS = 0x01, 0x08  # in the first byte of the capabilities
_FACTORY_PIN = "123456"
_SHORTEST_PIN, _LONGEST_PIN = 6, 127
_TOUCH_DELAYS = {0: None, 1: 0.0, 2: 0.0}  # off, on, on for good; a cached touch may not be needed
_KDF_HASHES = {b"\x08": "sha256", b"\x0a": "sha512"}
_MAX_KDF_BYTES = 1 << 28


def get_data(tag: int) -> Command:
    return Command(0, Instruction.GET_DATA, tag >> 8, tag & 0xFF, le=0)


def is_selected(link: Link) -> bool:
    """Safe to call for any kind of card."""
    return send(link, get_data(Tag.AID)).data.startswith(AID)


class Verified(NamedTuple):
    """What some program has given the PIN for. None where the card does not say."""

    signing: bool | None = False
    other_keys: bool | None = False


def verified(link: Link) -> Verified:
    """The applet has to be selected."""

    def ask(command: Command) -> bool | None:
        response = send(link, command)
        refusals = (Status.SECURITY_NOT_SATISFIED, Status.PIN_BLOCKED)
        said_no = response.tries_left is not None or response.status in refusals
        return True if response.ok else False if said_no else None

    signing, others = (ask(Command(0, Instruction.VERIFY, 0, n)) for n in (SIGNING_PIN, USER_PIN))
    # A YubiKey before 5.6 has no status query, but has an object that only the PIN can read.
    return Verified(signing, ask(get_data(Tag.PRIVATE_WITH_PIN)) if others is None else others)


def has_pin(link: Link) -> bool:
    """Whether some program may have given the selected applet its PIN."""
    return verified(link) != Verified()


class OpenPgp(Card):
    """The key has no certificate, so it is known by a stand-in. The admin PIN is never used."""

    profile = "openpgp"
    place = "the OpenPGP applet"
    may_map = False
    takes_long_pins = used_by_gpg = True
    change_entries = "the old PIN twice and then the new one twice"

    def __init__(self, link: Link) -> None:
        self._link = link
        self._objects: dict[int, bytes] = {}  # as of the last look
        self._certificate = b""
        self._before = Verified()  # by other programs
        self._kdf = functools.cache(self._read_kdf)
        self._touch_setting = functools.cache(self._read_touch_setting)

    def resume(self, link: Link, for_pin: bool = True) -> bool:
        return self._take(link, send(link, get_data(Tag.APPLICATION)))

    def _take(self, link: Link, response: Response) -> bool:
        self._link, self._before, before = link, Verified(), self._objects
        self._kdf.cache_clear()
        self._touch_setting.cache_clear()
        if not response.ok:
            return False
        self._objects = _flatten(response.data)
        names = (Tag.AID, Tag.ALGORITHM, Tag.FINGERPRINTS)
        if any(before.get(name) != self._objects.get(name) for name in names):
            self._certificate = b""
        return self._objects.get(Tag.AID, b"").startswith(AID)

    def select(self, link: Link) -> bool:
        if not check_selected(send(link, select(AID))):
            return False
        # Some cards say yes to any applet's name.
        response = send(link, get_data(Tag.APPLICATION))
        if not (check_selected(response, "describe its OpenPGP applet") and response.data):
            return False
        if not self._take(link, response):
            raise card_error("its OpenPGP applet does not describe itself")
        return True

    @property
    def serial(self) -> bytes:
        """The maker's number, and the card's."""
        return self._objects.get(Tag.AID, b"")[8:14]

    def serial_number(self) -> str:
        return f"OpenPGP card {self.serial.hex().upper()}" if any(self.serial[2:]) else ""

    def certificate(self) -> bytes:
        if self._certificate:
            return self._certificate
        attributes = self._objects.get(Tag.ALGORITHM, b"")
        # Cards differ in how they say that there is no key; gpg goes by its fingerprint.
        has_fingerprint = any(self._objects.get(Tag.FINGERPRINTS, b"")[40:60])
        missing = no_key("The card has no OpenPGP authentication key.")
        if not (kind := _kind_of(attributes)):
            raise UnusableKey(self.place, _name_of(attributes)) if has_fingerprint else missing
        if not (response := self._read_key(AUTHENTICATION_KEY)).ok and not has_fingerprint:
            raise missing
        self._certificate = stand_in.for_parts(kind, _parts(response))
        return self._certificate

    def tries_left(self) -> int | None:
        if is_in_use(self._link):
            self._before = verified(self._link)
        return self._read_tries()

    def factory_secrets(self, pin: str) -> list[str]:
        return ["PIN"] if pin == _FACTORY_PIN else []

    def choose_pad(self, readers: Pad | None) -> Pad | None:
        return None if readers is None or self._kdf() else readers  # a pad cannot derive the PIN

    def check_length(self, pin: str) -> None:
        if not (pin.isprintable() and _SHORTEST_PIN <= len(pin.encode()) <= _LONGEST_PIN):
            sizes = f"{_SHORTEST_PIN} to {_LONGEST_PIN}"
            raise Refusal(Failure.INVALID_PIN, f"This card's PIN has {sizes} characters.")

    def check_pin(self, pin: str) -> None:
        self.check_length(pin)
        self._kdf()  # any fault in it shows before the PIN counts as sent

    def verify(self, pin: str | Pad) -> None:
        if self._before.signing is None and not self._before.other_keys:
            # A card without the status query has no logout either. If gpg hears of the reset now,
            # it is ready again when the login ends.
            interrupt_gpg(self._link)
        before = self._read_tries()
        if isinstance(pin, str):
            response = self._send_pins(Instruction.VERIFY, USER_PIN, pin)
        else:
            response = pin.verify(_pin_format(Instruction.VERIFY, USER_PIN))
        self._check(response, before)

    def change_pin(self, pins: tuple[str, str] | Pad) -> None:
        """The card gets both PINs in one piece, and cuts it at the length of its own. So an old
        PIN with a digit too many would pass, and that digit would begin the new one."""
        self.verify(pins[0] if isinstance(pins, tuple) else pins)
        before, instruction = self._read_tries(), Instruction.CHANGE_REFERENCE_DATA
        if isinstance(pins, tuple):
            response = self._send_pins(instruction, SIGNING_PIN, *pins)
        else:
            response = pins.modify(_pin_format(instruction, SIGNING_PIN), with_old=True)
        refusals = (Status.CONDITIONS_NOT_SATISFIED, Status.WRONG_DATA, Status.WRONG_LENGTH)
        if response.status in refusals and self._read_tries() == before:
            raise new_pin_refused()
        self._check(response, before)

    def touch_delay(self) -> float | None:
        return _TOUCH_DELAYS.get(self._touch_setting(), 1.0)

    def sign(self, key: Key, challenge: bytes) -> Signature:
        data, le = signing.to_be_signed(key, challenge), LONG if key.modulus_size else 0
        response = send(self._link, Command(0, Instruction.INTERNAL_AUTHENTICATE, 0, 0, data, le))
        check_touched(response, self)
        return signing.from_plain(key, response.expect("sign"))

    def decryption_key(self) -> DecryptionKey | None:
        attributes = self._objects.get(Tag.DECRYPTION_ALGORITHM, b"")
        kind, is_x25519 = _kind_of(attributes), attributes[1:].startswith(CV25519)
        if not (any(self._objects.get(Tag.FINGERPRINTS, b"")[20:40]) and (kind or is_x25519)):
            return None
        parts = _parts(self._read_key(DECRYPTION_KEY))
        if kind:
            public = stand_in.public_key_info(stand_in.for_parts(kind, parts))
        else:  # some cards put a byte before it
            public = decrypting.X25519_START + parts.get(Tag.POINT, b"")[-32:]
        return DecryptionKey(public, "decryption") if decrypting.public_key(public) else None

    def decrypt(
        self, key: DecryptionKey, value: bytes, pin: str | Pad, want_touch: Callable[[], None]
    ) -> bytes:
        if self._read_touch_setting(Tag.DECRYPTION_TOUCH):
            want_touch()
        is_rsa = isinstance(public := decrypting.public_key(key.public), rsa.RSAPublicKey)
        point = tlv.encode(Tag.AGREEMENT, tlv.encode(Tag.PUBLIC_KEY, tlv.encode(Tag.POINT, value)))
        data = b"\0" + value if is_rsa else point
        command = Command(0, Instruction.SECURITY_OPERATION, *DECIPHER, data, 0)
        answer = send(self._link, command).expect("decrypt")
        return answer if is_rsa else decrypting.shared_secret(public, answer)

    def log_out(self) -> None:
        """gpg never notices that a card has forgotten its PIN, unless the card is reset."""

        def as_before() -> bool:
            logout = Instruction.VERIFY, LOG_OUT, USER_PIN
            cleared = self._before.other_keys or self._send(*logout).ok
            return cleared and verified(self._link) == self._before

        if not clear_or_reset(self._link, as_before):
            interrupt_gpg(self._link)

    def _check(self, response: Response, tries_before: int | None) -> None:
        """Some versions give no count in their answer, or a wrong one. The status object has it."""
        if not response.ok:
            tries = self._read_tries()
            if tries != tries_before or response.status == Status.SECURITY_NOT_SATISFIED:
                raise wrong_pin(tries)
        check_verified(response, Status.PIN_BLOCKED)

    def _read_tries(self) -> int | None:
        status = send(self._link, get_data(Tag.PIN_STATUS)).expect("give its PIN status")
        return status[4] if len(status) > 4 else None

    def _read_key(self, which: bytes) -> Response:
        read = Command(0, Instruction.GENERATE_KEY_PAIR, READ_PUBLIC_KEY, 0, which, LONG)
        return send(self._link, read)

    def _read_touch_setting(self, tag: Tag = Tag.TOUCH) -> int:
        if (setting := self._objects.get(tag)) is None:  # a YubiKey 4 gives it only by itself
            setting = send(self._link, get_data(tag)).data
        return setting[0] if setting else 0

    def _read_kdf(self) -> tuple[str, bytes, int] | None:
        """The hash, the salt and the number of bytes to hash, if the card wants a derived PIN."""
        if not (self._objects.get(Tag.CAPABILITIES) or b"\0")[0] & HAS_KDF:
            return None
        response = send(self._link, get_data(Tag.KDF))
        if response.status in (Status.REFERENCE_NOT_FOUND, Status.NOT_FOUND):
            return None
        fields = tlv.decode(response.expect("say how its PIN is derived"))
        fields = tlv.decode(fields[Tag.KDF]) if Tag.KDF in fields else fields
        if fields.get(0x81, b"\0") == b"\0":
            return None
        name, size = _KDF_HASHES.get(fields.get(0x82, b"")), int.from_bytes(fields.get(0x83, b""))
        if fields[0x81] != b"\x03" or not name or 0x84 not in fields or size > _MAX_KDF_BYTES:
            raise card_error("it derives its PIN in a way that is not supported")
        return name, fields[0x84], size

    def _derived(self, pin: str) -> bytes:
        """OpenPGP's iterated and salted S2K (RFC 4880, 3.7.1.3)."""
        if not (kdf := self._kdf()):
            return pin.encode()
        name, salt, size = kdf
        digest, piece = hashlib.new(name), (salt + pin.encode()) * 1024
        whole, rest = divmod(max(size, len(piece) // 1024), len(piece))
        for _ in range(whole):
            digest.update(piece)
        digest.update(piece[:rest])
        return digest.digest()

    def _send_pins(self, instruction: Instruction, which: int, *pins: str) -> Response:
        response = self._send(instruction, 0, which, b"".join(map(self._derived, pins)))
        return raise_if_firewalled(self._link, response)

    def _send(self, instruction: Instruction, p1: int, p2: int, data: bytes = b"") -> Response:
        return send(self._link, Command(0, instruction, p1, p2, data))


def _flatten(data: bytes) -> dict[int, bytes]:
    """Some cards wrap the application data in its own tag, and some leave out the inner group."""
    objects = tlv.decode(data)
    for group in (Tag.APPLICATION, Tag.DISCRETIONARY):
        objects |= tlv.decode(objects.get(group, b""))
    return objects


def _kind_of(attributes: bytes) -> Key | None:
    if attributes[:1] == bytes([Algorithm.RSA]):
        bits = int.from_bytes(attributes[1:3])
        return next((kind for kind in STRONG_KEYS if kind.modulus_size * 8 == bits != 0), None)
    return next((kind for name, kind in _CURVES.items() if attributes[1:].startswith(name)), None)


def _parts(response: Response) -> dict[int, bytes]:
    return tlv.decode(tlv.field(response.expect("show its key"), Tag.PUBLIC_KEY))


def _name_of(attributes: bytes) -> str:
    if attributes[:1] == bytes([Algorithm.RSA]):
        return f"RSA-{int.from_bytes(attributes[1:3])}"
    curve = attributes[1:].removesuffix(b"\xff").hex().upper()
    return _OTHER_CURVES.get(curve, f"algorithm {attributes.hex()}")


def _pin_format(instruction: Instruction, which: int) -> PinFormat:
    return PinFormat(bytes([0, instruction, 0, which, 0]), block=0, fewest=_SHORTEST_PIN, most=32)
