"""The one interface behind which every kind of card sits."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import Protocol

from handlerd.cards.apdu import Link, Response, Status
from handlerd.errors import Failure, Refusal
from handlerd.text import count_tries


class Key(Enum):
    RSA_1024 = "RSA-1024"
    RSA_2048 = "RSA-2048"
    RSA_3072 = "RSA-3072"
    P_256 = "P-256"
    P_384 = "P-384"


@dataclass(frozen=True)
class Signature:
    """Claims to be over `prefix` followed by the host's challenge."""

    prefix: bytes
    value: bytes


class Card(Protocol):
    """A selected applet. Every method may raise a Refusal."""

    profile: str
    keys: frozenset[Key]
    challenge_size: int
    shows_certificate: bool  # before the PIN
    tells_tries: bool  # if not, it gives the count only when it refuses a PIN

    def certificate(self) -> bytes | None:
        """DER, or None while the card shows it only after the PIN."""

    def tries_left(self) -> int | None:
        """None if the card does not say. Costs no try."""

    def check_pin(self, pin: str) -> None:
        """Refuse what cannot be this card's PIN, without showing it to the card."""

    def verify(self, pin: str) -> None:
        """Send the PIN, once."""

    def sign(self, key: Key, challenge: bytes) -> Signature: ...

    def log_out(self) -> None:
        """Clear the verified state, so that no other program inherits it."""

    def still_selected(self) -> bool:
        """The reinsertion probe: a command that a freshly inserted card does not know."""


def blocked() -> Refusal:
    return Refusal(Failure.BLOCKED, "The card's PIN is blocked; have its issuer unblock it.", 0)


def check_verified(response: Response, blocked_status: Status) -> None:
    """Read the answer to a PIN."""
    tries = response.tries_left
    if tries == 0 or response.status == blocked_status:
        raise blocked()
    if tries:
        raise Refusal(Failure.WRONG_PIN, f"Wrong PIN; {count_tries(tries)}.", tries)
    response.expect("verify the PIN")


def clear_or_reset(link: Link, clear: Callable[[], bool]) -> None:
    """Reset a card that does not confirm that it has cleared its verified state."""
    try:
        if clear():
            return
    except Refusal as refusal:
        if refusal.failure is not Failure.CARD_ERROR:
            raise
    link.reset()
