"""What a person has typed at a prompt that also takes passwords. A password must cost no try."""

import re
from dataclasses import dataclass, field

from handlerd.errors import Failure, Refusal
from handlerd.machine.events import Begin
from handlerd.machine.presence.reader import Reader

# A lock screen that asks only one question cannot ask "are you sure?". There, this ending
# confirms the last try. It also says "this is my PIN" for a PIN that has been changed.
_INSISTS = re.compile(r"(\S+|.{9,}) yes")
_SHORT_PIN = 8  # bytes


@dataclass(frozen=True)
class Entry:
    text: str = field(repr=False)  # empty for a PIN that is typed on the reader's pinpad
    confirmed: bool = False

    @classmethod
    def typed(cls, text: str) -> "Entry":
        insists = _INSISTS.fullmatch(text)
        return cls(insists[1], confirmed=True) if insists else cls(text)

    @property
    def is_digits(self) -> bool:
        return self.text.isascii() and self.text.isdigit()

    def fits(self, card: Reader, begin: Begin) -> bool | None:
        """Whether this can be the card's PIN. None if it has letters, and nobody knows yet whether
        the PIN has. A card that has not been read may be any of the user's."""
        if self.confirmed or not self.text:
            return True
        fingerprint = card.ownership.owner.fingerprint
        cards = [fingerprint] if fingerprint or not begin.pin_letters else begin.pin_letters
        answers = {self._fits(begin.pin_letters.get(c), begin.long_pins.get(c, 0)) for c in cards}
        return True if True in answers else None if None in answers else False

    def _fits(self, letters: bool | None, length: int) -> bool | None:
        if letters is not None and long_length(self.text) != length:
            return False
        return self.is_digits or letters


def long_length(text: str) -> int:
    """The length of a long PIN, which tells it from most passwords. 0 for a short one."""
    return size if (size := len(text.encode())) > _SHORT_PIN else 0


def not_like_the_pin() -> Refusal:
    return Refusal(
        Failure.INVALID_PIN,
        "That cannot be your PIN. If you have changed it, type it with a space and yes after it.",
    )
