"""Is this desktop's screen locked? `handlerd session` runs one of each of these two machines.

`Saver` follows a screensaver that does not set LockedHint, and sets the hint for it. An active
screensaver may only have blanked the screen, so it is checked first.

`Confirmation` warns the person when logind's Lock is not followed by a lock.
"""

from collections.abc import Callable
from enum import Enum, auto

from handlerd.machine.chart import Chart, Table, ignoring


class Effect(Enum):
    CHECK_LOCK = auto()  # answered by "is_locked" or "is_not_locked"
    SET_HINT = auto()
    CLEAR_HINT = auto()
    START_TIMER = auto()  # answered by "overdue"; it replaces an earlier timer
    WARN = auto()


# These events come from other programs, at any time.
_SAVER = ignoring("lock_requested", "activated", "deactivated", "is_locked", "is_not_locked")
_CONFIRMATION = ignoring("card_seen", "lock_requested", "locked", "overdue")

SAVER: Table = {
    "inactive": {**_SAVER, "lock_requested": ("requested",), "activated": ("active",)},
    "requested": {**_SAVER, "activated": ("checking", "check")},
    "active": {**_SAVER, "lock_requested": ("checking", "check"), "deactivated": ("inactive",)},
    "checking": {
        **_SAVER,
        "is_locked": ("locked", "set_hint"),
        "is_not_locked": ("active",),
        "deactivated": ("inactive",),
    },
    "locked": {**_SAVER, "deactivated": ("inactive", "clear_hint")},
}

CONFIRMATION: Table = {
    # Someone who has not used a card is not warned: the Lock is another program's.
    "no_card": {**_CONFIRMATION, "card_seen": ("ready",)},
    "ready": {**_CONFIRMATION, "lock_requested": ("waiting", "start_timer")},
    "waiting": {**_CONFIRMATION, "locked": ("ready",), "overdue": ("warned", "warn")},
    # The lock agent repeats its Lock, and one warning is enough.
    "warned": {**_CONFIRMATION, "locked": ("ready",), "card_seen": ("ready",)},
}


class _Model:
    chart: Chart

    def __init__(self, emit: Callable[[Effect], None]) -> None:
        self.state = str(self.chart.machine.initial)
        self._emit = emit

    def fire(self, event: str) -> None:
        self.chart.fire(self, event)


class Saver(_Model):
    chart = Chart(SAVER)

    def check(self, _: object) -> None:
        self._emit(Effect.CHECK_LOCK)

    def set_hint(self, _: object) -> None:
        self._emit(Effect.SET_HINT)

    def clear_hint(self, _: object) -> None:
        self._emit(Effect.CLEAR_HINT)


class Confirmation(_Model):
    chart = Chart(CONFIRMATION)

    def start_timer(self, _: object) -> None:
        self._emit(Effect.START_TIMER)

    def warn(self, _: object) -> None:
        self._emit(Effect.WARN)
