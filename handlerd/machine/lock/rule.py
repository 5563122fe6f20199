"""Is a lock owed?"""

from enum import Enum, auto

from handlerd.machine.lock.desktops import desktop_of
from handlerd.machine.lock.facts import Account, Facts, Held, Loss, Screen


class Standing(Enum):
    CLEAR = auto()  # there is evidence against a lock
    OWED = auto()  # the screen has not been told to lock
    CONFIRMING = auto()  # it has been told, and has not been seen locked since
    LOCKED = auto()


class Hold(Enum):
    DROP = auto()  # the card is back
    WAIT = auto()
    LOCK = auto()  # it becomes a loss like any other


def hold(whose: str, held: Held, facts: Facts, grace: int, now: int) -> Hold:
    """What becomes of a removal during a pause or the grace time. The first row that applies."""
    cards = facts.cards or {}
    new = {reader for reader in cards if cards[reader] not in held.beside}
    theirs = {r for r in new if whose in facts.owners.get(r, ())}
    theirs -= {reader for reader in theirs if whose in facts.presumed.get(reader, ())}
    needed = 1 if facts.levels is None else held.pulled
    table = (
        (facts.slept_at >= held.loss.time, Hold.LOCK),
        (held.was_paused and len(theirs) >= needed, Hold.DROP),
        (now < facts.pause_end(whose), Hold.WAIT),
        (held.was_paused or now >= held.loss.time + grace, Hold.LOCK),
        (facts.cards is None or not held.card, Hold.LOCK),  # nobody would see it come back
        (any(cards[reader] != held.card for reader in new), Hold.LOCK),
        (new, Hold.DROP),
    )
    return next((outcome for applies, outcome in table if applies), Hold.WAIT)


def standing(loss: Loss, account: Account, screen: Screen) -> Standing:
    """After a loss, a screen owes a lock until there is evidence against it."""
    if account.proved > loss.time:
        # Somebody has given the password or the PIN since.
        return Standing.CLEAR
    if screen.session.started > loss.time and account.login <= account.ended_session:
        # The session is newer than the loss, and no earlier login can have started it.
        return Standing.CLEAR
    since = owed_since(loss, account, screen)
    asked = since if desktop_of(screen).hint_is_proof else screen.asked
    if since <= asked <= screen.confirmed:
        # It was seen locked after we asked. If it is open now, the desktop decided that.
        return Standing.LOCKED if screen.session.locked else Standing.CLEAR
    return Standing.CONFIRMING if screen.asked >= since else Standing.OWED


def owed_since(loss: Loss, account: Account, screen: Screen) -> int:
    """A login from before the loss may complete after it, and open the screen later still.
    Each of those steps makes the lock owed again."""
    return max(loss.time, account.login, screen.opened)
