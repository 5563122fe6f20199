"""What a person has typed at a prompt that also takes passwords. A password must cost no try."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from handlerd.errors import Failure, Refusal
from handlerd.machine.reader import Reader

# A lock screen that asks only one question cannot ask "are you sure?". There, this ending
# confirms the last try. It also says "this is my PIN" for a PIN that has been given letters.
_INSISTS = re.compile(r"(\S+) yes")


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

    def fits(self, card: Reader, pin_letters: Mapping[str, bool | None]) -> bool | None:
        """Whether this can be the card's PIN. None if it has letters, and nobody knows yet whether
        the PIN has. A card that has not been read may be any of the user's."""
        if self.is_digits or self.confirmed or not self.text:
            return True
        if fingerprint := card.ownership.owner.fingerprint:
            return pin_letters.get(fingerprint)
        kinds = set(pin_letters.values())
        return True if True in kinds else False if kinds == {False} else None


def only_digits() -> Refusal:
    return Refusal(
        Failure.INVALID_PIN,
        "The PIN has only digits. If you have changed that, add a space and yes after it.",
    )
