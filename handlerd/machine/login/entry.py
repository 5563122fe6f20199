"""What a person has typed at a prompt that also takes the password: the rules for the PIN."""

import hmac
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import IntEnum

from handlerd.errors import Failure, Refusal

# A lock screen that asks only one question cannot ask "are you sure?". There, this ending
# confirms the last try.
_CONFIRMED = re.compile(r"(.+) yes", re.DOTALL)
SHORT_PIN = 8  # bytes
_REJECTIONS = (Failure.WRONG_PIN, Failure.BLOCKED)
_PASSING = (Failure.CARD_BUSY, Failure.CARD_ERROR, Failure.CARD_REMOVED, Failure.TIMEOUT)


@dataclass(frozen=True)
class Shape:
    letters: bool  # anything but digits
    length: int = 0  # in bytes; 0 for a short PIN whose length is not known

    @classmethod
    def of(cls, text: str) -> "Shape":
        return cls(not (text.isascii() and text.isdigit()), len(text.encode()))

    @classmethod
    def of_pin(cls, typed: str | None) -> "Shape":
        """Without text it was typed on a pinpad, which shows only that it has digits."""
        return cls.of(typed) if typed else cls(letters=False)


@dataclass(frozen=True)
class Pin:
    """What is known of one token's PIN."""

    shape: Shape | None = None  # of the last one that it accepted
    may_be_long: bool = True  # by its kind of card

    def admits(self, text: Shape) -> bool:
        """A short PIN may have been changed to one of another length, so that is let through."""
        if not self.shape:
            return self.may_be_long or text.length <= SHORT_PIN
        same_length = max(text.length, SHORT_PIN) == max(self.shape.length, SHORT_PIN)
        return same_length and text.letters <= self.shape.letters


@dataclass(frozen=True)
class Password:
    """What is known of the password, from the last login that it completed."""

    shape: Shape | None = None
    rejected: bool = False  # by a card, so it is not the PIN
    # These recognise the very text. They are only in memory, so after a restart the shape decides.
    key: bytes = field(default=b"", repr=False)
    tag: bytes = field(default=b"", repr=False)
    # The last text that a card rejected and that was passed on. Not every login is reported.
    passed_on: bytes = field(default=b"", repr=False)

    def is_exactly(self, text: str) -> bool:
        return self.tag == self._tag_of(text)

    def fits(self, text: str) -> bool:
        return self.is_exactly(text) if self.tag else self.shape == Shape.of(text)

    def was_passed_on(self, text: str) -> bool:
        return self.passed_on == self._tag_of(text)

    def learned(self, text: str, rejected: bool) -> "Password":
        rejected |= self.rejected and self.fits(text)
        return Password(Shape.of(text), rejected, self.key, self._tag_of(text))

    def _tag_of(self, text: str) -> bytes:
        return hmac.digest(self.key, text.encode(), "sha256")


class Kind(IntEnum):
    """What the text is, as far as can be told before a card has seen it."""

    PASSWORD = 0  # it goes to no card
    EITHER = 1  # it goes to the card, but not as the last try; if refused, it is the password
    PIN = 2


@dataclass(frozen=True)
class Entry:
    text: str = field(repr=False)  # for the card
    kind: Kind = Kind.PIN
    confirmed: bool = False  # the last try
    is_password: bool = False  # the very text that has opened a screen
    like_pin: bool = False  # it has the very shape of the card's PIN


def kind_of(text: str, pin: Pin, password: Password) -> Kind:
    shape = Shape.of(text)
    if not text or not pin.admits(shape) or (password.was_passed_on(text) and pin.shape != shape):
        return Kind.PASSWORD
    if not password.fits(text):
        return Kind.EITHER if shape.letters and not pin.shape else Kind.PIN
    if pin.shape and pin.shape.length and pin.shape != shape:
        return Kind.PASSWORD
    # Without the tag, only a password with letters is unlikely to have an unknown PIN's shape.
    recognised = password.tag or (shape.letters and not pin.shape)
    return Kind.PASSWORD if password.rejected and recognised else Kind.EITHER


def interpret(text: str, pins: Iterable[Pin], password: Password, only_pin: bool = False) -> Entry:
    """`pins` has one for each token that the card may be. `only_pin` is for a prompt at which no
    password works: there " yes" also says "this is my PIN, although it has changed"."""
    pins, is_password = list(pins), password.is_exactly(text)
    if (found := _CONFIRMED.fullmatch(text)) and not is_password:
        # While the password is not known, this text may be it.
        head, unlike = found[1], password.shape and not password.fits(text)
        least = Kind.EITHER if unlike else Kind.PIN
        if only_pin or any(kind_of(head, pin, Password()) >= least for pin in pins):
            return Entry(head, Kind.PIN, confirmed=True)
    kind = max(kind_of(text, pin, password) for pin in pins)
    return Entry(text, kind, False, is_password, any(pin.shape == Shape.of(text) for pin in pins))


class Verdict(IntEnum):
    """What the text was, once a login has failed. With several cards, the highest counts."""

    NOTHING = 0  # none was typed
    PASSWORD = 1  # the next PAM module gets it
    UNKNOWN = 2  # the next module asks for itself
    PIN = 3  # the stack ends


def is_rejection(failure: Failure, pin_sent: bool) -> bool:
    return pin_sent and failure in _REJECTIONS


def verdict_of(text: str, entry: Entry, failure: Failure, pin_sent: bool, own: bool) -> Verdict:
    """`own` is False while nobody knows whose card it is."""
    rejected = is_rejection(failure, pin_sent)
    if failure is Failure.INVALID_PIN or (failure is Failure.WRONG_CARD and not pin_sent):
        return Verdict.PASSWORD
    if pin_sent and not rejected:  # so the card may have accepted it
        return Verdict.PIN
    if rejected and text != entry.text:  # a password may end in " yes" too
        return Verdict.PASSWORD
    if entry.kind is Kind.PIN:
        return Verdict.PIN if own else Verdict.UNKNOWN
    untested = not rejected and (entry.like_pin or failure in _PASSING)
    return Verdict.UNKNOWN if untested and not entry.is_password else Verdict.PASSWORD


def says_yes(reply: str, text: str) -> bool:
    """KDE leaves the PIN in the field, so it may come again before the answer."""
    return "yes" in (reply.strip().lower(), reply.removeprefix(text).strip().lower())


def not_like_the_pin(only_pin: bool = False) -> Refusal:
    fix = "type it with a space and yes after it" if only_pin else "run `handlerd login` once"
    return Refusal(Failure.INVALID_PIN, f"That cannot be your PIN. If you have changed it, {fix}.")
