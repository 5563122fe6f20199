"""When a lock is sent again. Lock is a one-off signal, which a desktop misses while it starts or
unlocks. But a repeat must not lock someone who has come back, time after time."""

from enum import Enum, auto

from handlerd.machine.lock.desktops import desktop_of
from handlerd.machine.lock.facts import SECOND, Account, Screen
from handlerd.machine.lock.rule import Standing

_FIRST_DELAY, _MAX_DELAY = SECOND // 2, 30 * SECOND
_ONE_MORE_DELAY = 3 * SECOND
# Longer than any desktop takes to start. After that, it misses a Lock only while it unlocks.
_SETTLED_AFTER = 300 * SECOND


class Repeat(Enum):
    UNTIL_EVIDENCE = auto()
    ONCE = auto()
    NOT_NOW = auto()


def repeat(state: Standing, account: Account, screen: Screen, daemon_runs: bool) -> Repeat:
    """The first row that applies."""
    desktop = desktop_of(screen)
    starting = screen.last_try <= screen.session.started + _SETTLED_AFTER
    table = (
        (state is Standing.OWED, Repeat.UNTIL_EVIDENCE),  # the last try failed
        (desktop.sets_hint and screen.has_set_hint, Repeat.UNTIL_EVIDENCE),  # so it is open
        (not starting, Repeat.ONCE),  # it may be locked, and we may not see who opens it
        (desktop.sets_hint, Repeat.UNTIL_EVIDENCE),
        (desktop.hides_logins or not account.reported, Repeat.ONCE),  # a password would go unseen
        (not daemon_runs, Repeat.NOT_NOW),  # the same, until the daemon is back
    )
    return next((outcome for applies, outcome in table if applies), Repeat.UNTIL_EVIDENCE)


def next_try(how: Repeat, screen: Screen) -> int | None:
    if how is Repeat.ONCE and screen.last_try <= screen.asked:
        return screen.asked + _ONE_MORE_DELAY
    if how is not Repeat.UNTIL_EVIDENCE:
        return None
    so_far = max(screen.last_try - screen.first_try, 0)
    return screen.last_try + min(_FIRST_DELAY + so_far // 4, _MAX_DELAY)
