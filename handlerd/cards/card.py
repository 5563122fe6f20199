"""The interface that every kind of card implements."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import Enum
from typing import Protocol

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec

from handlerd.cards.apdu import Link, Response, Status
from handlerd.errors import Failure, Refusal
from handlerd.text import count_tries


class Key(Enum):
    RSA_1024 = "RSA-1024"
    RSA_2048 = "RSA-2048"
    RSA_3072 = "RSA-3072"
    RSA_4096 = "RSA-4096"
    P_256 = "P-256"
    P_384 = "P-384"
    BRAINPOOL_256 = "brainpoolP256r1"
    BRAINPOOL_384 = "brainpoolP384r1"
    BRAINPOOL_512 = "brainpoolP512r1"
    ED25519 = "Ed25519"

    @property
    def modulus_size(self) -> int:
        """In bytes; 0 unless it is RSA."""
        return int(self.value[4:]) // 8 if self.value.startswith("RSA") else 0

    @property
    def hash(self) -> hashes.HashAlgorithm:
        """For what a key of this kind signs."""
        bits = CURVES[self].key_size if self in CURVES else 256
        return {256: hashes.SHA256(), 384: hashes.SHA384(), 512: hashes.SHA512()}[bits]


CURVES: dict[Key, ec.EllipticCurve] = {
    Key.P_256: ec.SECP256R1(),
    Key.P_384: ec.SECP384R1(),
    Key.BRAINPOOL_256: ec.BrainpoolP256R1(),
    Key.BRAINPOOL_384: ec.BrainpoolP384R1(),
    Key.BRAINPOOL_512: ec.BrainpoolP512R1(),
}
STRONG_KEYS = frozenset(Key) - {Key.RSA_1024}


@dataclass(frozen=True)
class Signature:
    """Not verified yet. The signed message is `prefix` followed by the host's challenge."""

    prefix: bytes
    value: bytes


@dataclass(frozen=True)
class DecryptionKey:
    public: bytes  # a SubjectPublicKeyInfo
    place: str = ""  # which of the card's keys it is; empty for the one that logs in
    oaep: bool = False  # for RSA; otherwise the card demands the padding of PKCS#1 v1.5


@dataclass(frozen=True)
class PinFormat:
    """How a pinpad builds the command from the typed digits. They go in as ASCII, from the left."""

    command: bytes
    block: int  # the bytes that the command has for each PIN; 0 to append a PIN as long as it is
    fewest: int
    most: int


class Pad(Protocol):
    """A reader's own keypad. It gives the card's answer, or raises a Refusal of its own."""

    can_abort: bool
    can_modify: bool

    def verify(self, form: PinFormat) -> Response: ...

    def modify(self, form: PinFormat, with_old: bool) -> Response: ...


class Card(Protocol):
    """One key on a card, with its applet selected. Every method may raise a Refusal.

    Each kind of card is a subclass, and the methods here are what most kinds do.
    """

    profile: str
    keys: frozenset[Key] = STRONG_KEYS
    place: str = ""  # where on the card the key is, for a person to read
    slot: int | None = None  # on a card that has numbered slots
    challenge_size: int = 32
    shows_certificate: bool = True  # before the PIN
    tells_tries: bool = True  # if not, it gives the count only when it refuses a PIN
    may_map: bool = True  # if not, only an enrolment can name the key's owner
    comes_first: bool = False  # if this key has an owner, the card's other keys are rarely needed
    takes_long_pins: bool = False  # of more than 8 bytes
    used_by_gpg: bool = False
    change_entries: str = "the old PIN and then the new one twice"  # what a pinpad asks for

    def resume(self, link: Link, for_pin: bool = True) -> bool:
        """Continue in a later transaction, without reading the card again. False unless the applet
        is still selected and this is still the same card. The check may be shorter if
        no PIN will follow."""
        return False

    def select(self, link: Link) -> bool:
        """Continue in a later transaction by selecting the applet. False if it is not there."""
        return False

    def certificate(self) -> bytes | None:
        """DER, or None while the card shows it only after the PIN. See also stand_in.py."""

    def serial_number(self) -> str:
        """With the model, as in "YubiKey 12345678". Empty if the token does not say."""
        return ""

    def tries_left(self) -> int | None:
        """None if the card does not say. Costs no try."""

    def factory_secrets(self, pin: str) -> list[str]:
        """The names of the secrets that still have their factory value. `pin` is the PIN, if
        known."""
        return []

    def replace_factory_secret(self, secret: str, new: str) -> None:
        """For the "PIN" or the "PUK", if `factory_secrets` names it."""
        raise no_key(f"This card's {secret} cannot be set here.")

    def works_with_ykman(self) -> bool:
        return False

    def tells_of_secrets(self) -> bool:
        """Whether `factory_secrets` needs no PIN."""
        return False

    def channel_keys(self) -> str:
        """A digest of the keys of its secure channel. Empty if it uses none."""
        return ""

    def choose_pad(self, readers: Pad | None) -> Pad | None:
        """The pinpad to use, if any. `readers` is the reader's own."""
        return readers

    def check_length(self, pin: str) -> None:
        """The part of `check_pin` that needs no command."""

    def check_pin(self, pin: str) -> None:
        """Refuse what cannot be this card's PIN, without showing it to the card."""
        self.check_length(pin)

    def verify(self, pin: str | Pad) -> None:
        """Send the PIN, once."""

    def change_pin(self, pins: tuple[str, str] | Pad) -> None:
        """`pins` is the old PIN and the new one, or a pinpad that asks for both."""

    def touch_delay(self) -> float | None:
        """After how many seconds of signing to ask for a touch. None if it never wants one."""
        return None

    def sign(self, key: Key, challenge: bytes) -> Signature: ...

    def sign_digest(self, key: Key, digest: bytes) -> bytes:
        """For another protocol than our own. An RSA key takes a DigestInfo."""
        raise no_key("This card cannot sign for another program.")

    @classmethod
    def likely_decryption_key(cls, der: bytes) -> DecryptionKey | None:
        """For a card that is not here, from the certificate that it logs in with."""
        return None

    def decryption_key(self) -> DecryptionKey | None:
        """The card must have accepted its PIN."""
        return None

    def decrypt(
        self, key: DecryptionKey, value: bytes, pin: str | Pad, want_touch: Callable[[], None]
    ) -> bytes:
        """What RSA has encrypted, or the secret that is agreed with this public point.

        The card has just accepted `pin`, which only a key that demands it each time gets again.
        """
        raise no_key("This card has no key that decrypts.")

    def log_out(self) -> None:
        """Clear the verified state, unless another program had it before us."""

    def still_selected(self) -> bool:
        """The reinsertion probe: a command that a freshly inserted card does not know."""
        return False

    def close(self) -> None:
        """The transaction is about to end."""
        return


@dataclass(frozen=True)
class Found:
    """A key that has been read. `der` is None for one that shows itself only after the PIN."""

    card: Card
    der: bytes | None
    serial: str = ""


def no_key(problem: str) -> Refusal:
    return Refusal(Failure.WRONG_CARD, problem)


class UnusableKey(Refusal):
    def __init__(self, place: str, kind: str) -> None:
        problem = f"The key in {place} is of a kind that handlerd does not support ({kind})."
        super().__init__(Failure.WRONG_CARD, problem)


def pin_expired() -> Refusal:
    problem = "The card's PIN has expired. Change it with `handlerd change-pin`."
    return Refusal(Failure.EXPIRED, problem)


def new_pin_refused() -> Refusal:
    problem = "The card refuses this new PIN; it may be too short or too simple."
    return Refusal(Failure.INVALID_PIN, problem)


def blocked() -> Refusal:
    return Refusal(
        Failure.BLOCKED, "The card's PIN is blocked. Unblock it with its PUK, or ask its issuer.", 0
    )


def firewalled() -> Refusal:
    return Refusal(Failure.PAD_FIREWALL, "The reader lets a PIN through only from its own keypad.")


def is_firewalled(link: Link, response: Response) -> bool:
    """Whether the reader has blocked our PIN command. Readers use different status words."""
    vague = response.status in (Status.CONDITIONS_NOT_SATISFIED, Status.UNKNOWN_INSTRUCTION)
    return response.status == Status.FIREWALLED or (vague and link.has_pinpad)


def raise_if_firewalled(link: Link, response: Response) -> Response:
    if is_firewalled(link, response):
        raise firewalled()
    return response


def check_verified(response: Response, blocked_status: Status) -> None:
    """Raise unless the card has accepted the PIN."""
    tries = response.tries_left
    if tries == 0 or response.status == blocked_status:
        raise blocked()
    if tries or response.status == Status.NOT_VERIFIED:
        raise wrong_pin(tries)
    if response.status == Status.PIN_EXPIRED:
        raise pin_expired()
    if response.status in (Status.WRONG_DATA, Status.WRONG_LENGTH):  # no try has been spent
        raise malformed_pin()
    response.expect("verify the PIN")


def check_touched(response: Response, card: Card) -> None:
    """Raise if the card refused to sign because nobody touched it."""
    refused = (Status.NO_TOUCH, Status.SECURITY_NOT_SATISFIED, Status.CONDITIONS_NOT_SATISFIED)
    if response.status in refused and card.touch_delay() is not None:
        problem = "The key was not touched in time. Try again, and touch it."
        raise Refusal(Failure.NOT_TOUCHED, problem)


def wrong_pin(tries: int | None) -> Refusal:
    if tries == 0:
        return blocked()
    left = f"; {count_tries(tries)}" if tries else ""
    return Refusal(Failure.WRONG_PIN, f"Wrong PIN{left}.", tries)


def malformed_pin() -> Refusal:
    return Refusal(Failure.INVALID_PIN, "The card says that this cannot be its PIN.")


def clear_or_reset(link: Link, clear: Callable[[], bool]) -> bool:
    """Reset a card that does not confirm that it has cleared its verified state. False if so."""
    try:
        if clear():
            return True
    except Refusal as refusal:
        if refusal.failure is not Failure.CARD_ERROR:
            raise
    link.reset()
    return False


@contextmanager
def asking_for_touch(delay: float | None, ask: Callable[[], None]) -> Iterator[None]:
    """Around a command that may wait for a touch. `delay` is that of `Card.touch_delay`."""
    reminder = threading.Timer(delay or 0, ask)
    if delay:
        reminder.start()
    elif delay is not None:
        ask()
    try:
        yield
    finally:
        reminder.cancel()
