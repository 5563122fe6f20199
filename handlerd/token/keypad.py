"""A token's keypad and display, through one entry after another. Any thread may use it."""

import threading
import time
from collections import deque

from handlerd.pcsc.part10 import Outcome, Pressed, Validation
from handlerd.token.pin_request import PinRequest

OK, BACKSPACE, CANCEL = "\n", "\b", "\x1b"
_DEFAULT_SECONDS = 30


class Keypad:
    def __init__(self) -> None:
        self.longest_wait: float = 90
        self._changed = threading.Condition()
        self._request: PinRequest | None = None
        self._pins: list[str] = []  # the last is being typed
        self._deadline = 0.0
        self._over = True
        self._outcome: Outcome | None = None
        self._pressed: deque[Pressed] = deque(maxlen=256)

    @property
    def display(self) -> str:
        """Empty while no PIN is wanted."""
        with self._changed:
            if request := self._wanted():
                return f"{request.prompts[len(self._pins) - 1]}: {'*' * len(self._pins[-1])}"
            return ""

    def start(self, request: PinRequest) -> None:
        with self._changed:
            self._request, self._pins, self._over, self._outcome = request, [], False, None
            self._pressed.clear()
            self._next_pin(request)

    def press(self, key: str) -> None:
        with self._changed:
            if not (request := self._wanted()):
                return
            most = request.longest(len(self._pins) - 1)
            if key == CANCEL:
                self._end(Outcome.CANCELLED, Pressed.CANCEL)
            elif key == BACKSPACE:
                self._pins[-1] = self._pins[-1][:-1]
                self._pressed.append(Pressed.BACKSPACE)
            elif key == OK and request.validation & Validation.OK_KEY:
                self._pressed.append(Pressed.OK)
                self._complete(request)
            elif key.isascii() and key.isdigit() and len(self._pins[-1]) <= most:
                self._pins[-1] += key
                self._pressed.append(Pressed.DIGIT)
                if len(self._pins[-1]) == most and request.validation & Validation.FULL:
                    self._complete(request)

    def next_key(self) -> Pressed:
        with self._changed:
            self._wanted()
            return self._pressed.popleft() if self._pressed else Pressed.NOTHING

    def abort(self) -> None:
        with self._changed:
            self._end(Outcome.ABORTED, Pressed.ABORTED)

    def finish(self) -> bytes | Outcome:
        """Wait for the entry. The command for the card, or why there is none."""
        with self._changed:
            while self._wanted():
                self._changed.wait(self._deadline - time.monotonic())
            request, pins, self._request, self._pins = self._request, self._pins, None, []
            if request is None:
                return Outcome.BAD_PARAMETER
            return self._outcome or request.fill(pins)

    def _wanted(self) -> PinRequest | None:
        if (request := self._request) and not self._over and time.monotonic() >= self._deadline:
            if request.validation & Validation.TIMEOUT and self._pins[-1]:
                self._pressed.append(Pressed.TIMED_OUT)
                self._complete(request)
            else:
                self._end(Outcome.TIMEOUT, Pressed.ABORTED)
        return None if self._over else request

    def _next_pin(self, request: PinRequest) -> None:
        self._pins.append("")
        seconds = min(request.seconds or _DEFAULT_SECONDS, self.longest_wait)
        self._deadline = time.monotonic() + seconds

    def _complete(self, request: PinRequest) -> None:
        most = request.longest(len(self._pins) - 1)
        if not max(request.fewest, 1) <= len(self._pins[-1]) <= most:
            self._end(Outcome.LENGTH, Pressed.ABORTED)
        elif len(self._pins) < len(request.prompts):
            self._next_pin(request)
        elif len(self._pins) > len(request.offsets) and self._pins[-1] != self._pins[-2]:
            self._end(Outcome.MISMATCH)
        else:
            self._end(None)

    def _end(self, outcome: Outcome | None, *keys: Pressed) -> None:
        self._over, self._outcome = True, outcome
        self._pins = [] if outcome else self._pins
        self._pressed.extend(keys)
        self._changed.notify_all()
