"""Secure PIN entry (PC/SC part 10): the reader takes the PIN, and gives it to the card itself."""

import threading
import time
from collections.abc import Callable

from handlerd.cards.apdu import Response
from handlerd.cards.card import Card, Pad, PinFormat, firewalled
from handlerd.errors import Failure, Refusal
from handlerd.pcsc import part10
from handlerd.pcsc.features import Features
from handlerd.pcsc.part10 import Feature, Outcome, Pressed, Property, Validation

SECONDS = 30  # that the reader is asked to wait for a PIN
PATIENCE = 100  # seconds, for a reader that ignores that timeout
_POLL = 0.05
_REMOVAL_SHOWS = 0.5
_ASCII_FROM_THE_LEFT = 0x82  # at byte 0 of the command's data
_ENGLISH = 0x0409
_VERIFY = Feature.VERIFY_PIN_DIRECT, Feature.VERIFY_PIN_START, Feature.VERIFY_PIN_FINISH
_MODIFY = Feature.MODIFY_PIN_DIRECT, Feature.MODIFY_PIN_START, Feature.MODIFY_PIN_FINISH
_REFUSALS = {
    Outcome.TIMEOUT: (Failure.PAD_TIMEOUT, "No PIN was typed on the reader in time."),
    Outcome.CANCELLED: (Failure.PAD_CANCELLED, "Cancelled on the reader."),
    Outcome.MISMATCH: (Failure.PAD_MISMATCH, "The two new PINs differ."),
    Outcome.LENGTH: (Failure.PAD_LENGTH, "The PIN typed on the reader is too short or too long."),
    Outcome.ABORTED: (Failure.PAD_ABORTED, "The PIN entry on the reader was aborted. Try again."),
    Outcome.BAD_PARAMETER: (
        Failure.PAD_PARAMETER,
        'The reader cannot take this card\'s PIN; set [readers] pinpad = "forbid".',
    ),
}


def has_pinpad(features: Features) -> bool:
    return features.has(_VERIFY[0]) or features.has(*_VERIFY[1:])


def choose(
    features: Features,
    setting: str,
    abandoned: threading.Event,
    card: Card | None = None,
    show_keys: Callable[[int], None] = lambda _: None,
) -> Pad | None:
    """The reader's pinpad, if the setting has it used and the card can take its PIN from it."""
    if setting != "forbid":
        pad = Pinpad(features, abandoned, show_keys) if has_pinpad(features) else None
        if chosen := card.choose_pad(pad) if card else pad:
            return chosen
    if setting == "require":
        raise _required()
    return None


def for_change(pad: Pad | None, setting: str) -> Pad | None:
    """Many pads can only verify a PIN. The keyboard then changes it, if the setting allows."""
    if pad and not pad.can_modify and setting == "require":
        problem = "This reader's keypad cannot change a PIN, and the settings forbid the keyboard."
        raise Refusal(Failure.PAD_REQUIRED, f"{problem} Use another reader.")
    return pad if pad and pad.can_modify else None


def pin_or_pad(typed: str, pad: Pad | None, setting: str) -> str | Pad:
    """No text asks for the pad. Text is sent as it is, unless the setting demands the pad."""
    if typed and setting == "require":
        raise _required()
    return typed or pad or ""


def _required() -> Refusal:
    return Refusal(Failure.PAD_REQUIRED, "The settings allow a PIN only on a reader's own keypad.")


class Pinpad:
    """A `cards.card.Pad`. Setting `abandoned` ends an entry, on a reader that allows it.
    On one without a display, `show_keys` is told the number of digits at each change."""

    def __init__(
        self,
        features: Features,
        abandoned: threading.Event,
        show_keys: Callable[[int], None] = lambda _: None,
    ) -> None:
        self._show_keys = show_keys
        self.can_modify = features.has(_MODIFY[0]) or features.has(*_MODIFY[1:])
        self._features = features
        self._abandoned = abandoned
        # Only an entry that uses the start and key-pressed calls can be aborted by the host.
        self.can_abort = features.has(*_VERIFY[1:], Feature.GET_KEY_PRESSED, Feature.ABORT)
        offered = features.properties[Property.VALIDATION]
        kinds = (Validation.OK_KEY, Validation.FULL, Validation.TIMEOUT)
        self._validation = next((kind for kind in kinds if kind & offered), Validation.OK_KEY)
        self._has_display = bool(features.properties[Property.LCD_LAYOUT])

    def verify(self, form: PinFormat) -> Response:
        most, fewest = self._digits(form)
        head = part10.VERIFY.pack(
            *(SECONDS, SECONDS, _ASCII_FROM_THE_LEFT, form.block, 0, most, fewest),
            *(self._validation, self._has_display, _ENGLISH, 0, len(form.command)),
        )
        return self._enter(head + form.command, *_VERIFY, digits=most)

    def modify(self, form: PinFormat, with_old: bool) -> Response:
        most, fewest = self._digits(form)
        asked = part10.CONFIRM_NEW | part10.ASK_OLD * with_old
        messages = (0, 1, 2) if with_old else (1, 2, 0)
        head = part10.MODIFY.pack(
            *(SECONDS, SECONDS, _ASCII_FROM_THE_LEFT, form.block, 0, 0, form.block * with_old),
            *(most, fewest, asked, self._validation, (2 + with_old) * self._has_display, _ENGLISH),
            *(*messages, len(form.command)),
        )
        return self._enter(head + form.command, *_MODIFY, digits=most, entries=2 + with_old)

    def _digits(self, form: PinFormat) -> tuple[int, int]:
        known = self._features.properties
        most = min(form.most, known.get(Property.MAX_PIN_SIZE) or form.most)
        fewest = max(form.fewest, known.get(Property.MIN_PIN_SIZE, 0))
        if fewest > most:
            raise Refusal(*_REFUSALS[Outcome.BAD_PARAMETER])
        return most, fewest

    def _enter(
        self,
        request: bytes,
        direct: Feature,
        start: Feature,
        finish: Feature,
        digits: int,
        entries: int = 1,
    ) -> Response:
        has, use = self._features.has, self._features.use
        if has(start, finish) and (self.can_abort or not has(direct)):
            if not (answer := self._begin(start, request)):
                goes_on = not has(Feature.GET_KEY_PRESSED) or self._watch(digits, entries)
                answer = use(finish if goes_on or not has(Feature.ABORT) else Feature.ABORT)
        else:
            answer = self._begin(direct, request)
        if len(answer) < 2:
            raise Refusal(Failure.CARD_ERROR, "The reader gave no result of the PIN entry.")
        status = int.from_bytes(answer[-2:])
        if status == Outcome.FIREWALLED:
            raise firewalled()
        if status in _REFUSALS:
            raise Refusal(*_REFUSALS[Outcome(status)])
        return Response(answer[:-2], status)

    def _begin(self, feature: Feature, request: bytes) -> bytes:
        try:
            return self._features.use(feature, request)
        except Refusal as refusal:
            if refusal.failure is not Failure.CARD_ERROR:
                raise
        time.sleep(_REMOVAL_SHOWS)  # a removal looks the same, and is then reported first
        return Outcome.BAD_PARAMETER.to_bytes(2)

    def _watch(self, digits: int, entries: int) -> bool:
        """Follow the keys until the entry is over. False if it has to be aborted."""
        deadline, typed = time.monotonic() + PATIENCE - 5, 0
        while entries:
            if self._abandoned.is_set() or time.monotonic() > deadline:
                return False
            key = int.from_bytes(self._features.use(Feature.GET_KEY_PRESSED)[:1])
            if key in (Pressed.CANCEL, Pressed.ABORTED):
                break
            after: dict[int, int] = {Pressed.DIGIT: typed + 1, Pressed.BACKSPACE: typed - 1}
            typed = 0 if key == Pressed.CLEARED else max(after.get(key, typed), 0)
            if key in (*after, Pressed.CLEARED) and not self._has_display:
                self._show_keys(typed)
            full = self._validation is Validation.FULL and typed == digits  # no key says so
            if full or key in (Pressed.OK, Pressed.TIMED_OUT):
                entries, typed = entries - 1, 0
            elif key == Pressed.NOTHING:
                self._abandoned.wait(_POLL)
        return True
