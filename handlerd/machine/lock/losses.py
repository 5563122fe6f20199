"""Turns the daemon's news into facts: which cards are in, which were lost, and who logged in."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from handlerd.machine.events import Reason
from handlerd.machine.lock.events import Settings, Sleeping
from handlerd.machine.lock.facts import SECOND, Facts, Held, Loss
from handlerd.machine.lock.rule import Hold, hold
from handlerd.machine.news import Absent, Attached, Changed, LevelChanged, News, Transition

DAEMON_LOST = "daemon-lost"
_SETTLED = ("known", "nobodys")
# For this long after a sleep, a reader that lost its power may still report a removal.
AFTER_SLEEP = 30 * SECOND


def note(facts: Facts, news: News | Sleeping, settings: Settings, now: int, awake: int) -> None:
    """`awake` is the time on a clock that stops during sleep."""
    before = dict(facts.cards or {})
    for loss in list(_losses(facts, news, now)):
        facts.heard[loss.user] = loss.time
        spared, whose = at_level(facts, settings.below_level), loss.user or settings.only_user or ""
        # A loss that the agent has missed counts even if a sensor has given the level back.
        missed = bool(loss.user) and isinstance(news, Attached)
        concerns_us = settings.only_user in (None, whose) and (loss.user or settings.any_card)
        if loss.reason == Reason.SLEEP:
            facts.slept, facts.slept_at = awake, loss.time
        if not concerns_us or (whose in spared and not missed):
            continue
        woke_just_now = facts.slept and awake < facts.slept + AFTER_SLEEP
        may_log_out = loss.deliberate and loss.time > facts.started and not woke_just_now
        if loss.presumed and _may_yet_escalate(facts, whose):
            loss, may_log_out = replace(loss, presumed=False), False
        loss = replace(loss, spared=() if whose else spared, may_log_out=may_log_out)
        # After a gap in the news, nobody knows which cards have been in meanwhile.
        card = "" if isinstance(news, Attached) else before.get(loss.reader, "")
        if not card and whose not in facts.held:  # its other owner's signal may have come first
            card = next((h.card for h in facts.held.values() if h.loss.reader == loss.reader), "")
        beside = tuple(before[reader] for reader in before if reader != loss.reader)
        _hold_or_count(facts, whose, Held(loss, card, beside), settings.grace)


def settle(facts: Facts, settings: Settings, now: int) -> Iterator[int]:
    """Drop or count each removal that was held back, if its time has come. Yields the times at
    which to look again."""
    for whose, held in [*facts.held.items()]:
        if paused := now < facts.pause_end(whose):
            held = facts.held[whose] = replace(held, was_paused=True)
        outcome = hold(whose, held, facts, settings.grace, now)
        if outcome is Hold.WAIT:
            yield facts.pause_end(whose) if paused else held.loss.time + settings.grace
            continue
        del facts.held[whose]
        if outcome is Hold.LOCK and whose not in _spared_since(facts, held, settings):
            # A login during a pause does not settle the lock that is owed at its end. That only
            # locks, since the work on the screen may be newer than the pull.
            late = replace(held.loss, time=now, may_log_out=False)
            facts.losses[whose] = late if held.was_paused else held.loss


def _spared_since(facts: Facts, held: Held, settings: Settings) -> tuple[str, ...]:
    """Those who have given another card its PIN since."""
    holders = at_level(facts, settings.below_level)
    return tuple(user for user in holders if facts.account(user).proved > held.loss.time)


def _hold_or_count(facts: Facts, whose: str, new: Held, grace: int) -> None:
    loss, earlier = new.loss, facts.held.get(whose)
    paused = facts.pauses.get(whose, (0, 0))[0] < loss.time < facts.pause_end(whose)
    if loss.deliberate and paused:
        held = earlier or new
        beside = tuple(card for card in held.beside if card != new.card)
        pulled = held.pulled + (beside != held.beside)
        facts.held[whose] = replace(held, was_paused=True, beside=beside, pulled=pulled)
    elif loss.deliberate and grace and not (earlier and new.card):
        # A loose contact pulls the card again before it has been read. That starts no new time.
        facts.held[whose] = earlier or new
    else:
        facts.losses[whose] = loss
        if earlier and not earlier.was_paused:
            del facts.held[whose]


def at_level(facts: Facts, level: int) -> tuple[str, ...]:
    """The accounts that hold at least this level."""
    held = facts.levels
    if held is None:
        held = {user: 1 for card in facts.owners.values() for user in card if card[user]}
    return tuple(user for user in held if held[user] >= level)


def at_stake(facts: Facts) -> list[tuple[str, str]]:
    """The user and the reader, for each level that is held and each card that is watched."""
    levels = [(user, "") for user, level in (facts.levels or {}).items() if level]
    return levels + [(user, reader) for reader, of in facts.owners.items() for user in of or [""]]


def _may_yet_escalate(facts: Facts, whose: str) -> bool:
    """A definite loss is still waiting for its lock. A presumed one must not cancel that."""
    loss = facts.losses.get(whose)
    if not loss or loss.presumed or facts.account(whose).proved > loss.time:
        return False
    theirs = (s for s in facts.screens.values() if s.session.user == whose and not s.alarmed)
    return any(screen.first_try >= loss.time > screen.confirmed for screen in theirs)


def _losses(facts: Facts, news: News | Sleeping, now: int) -> Iterator[Loss]:
    match news:
        case Transition("Unauthenticated", user, reader, reason):
            # Whether the card is still watched follows in the properties.
            if user in facts.owners.get(reader, {}):
                facts.owners[reader] = facts.owners[reader] | {user: False}
            (facts.cards or {}).pop(reader, None)
            presumed = not facts.daemon or user in facts.presumed.get(reader, ())
            yield Loss(user, reader, reason, now, presumed)
        case Transition(signal, user, reader):
            card = facts.owners.get(reader, {})
            proved = card.get(user, False) or signal == "Authenticated"
            facts.owners[reader] = card | {user: proved} if user else card
        case LevelChanged(user, level) if facts.levels is not None:
            facts.levels = facts.levels | {user: level}
        case Changed(properties):
            _note_properties(facts, properties)
        case Sleeping():
            facts.slept_at = now
            yield from _give_up(facts, Reason.SLEEP, now)
        case Absent():
            facts.daemon, facts.cards = "", None
            yield from _give_up(facts, DAEMON_LOST, now)
        case Attached(daemon, properties):
            for user, (time, reader, reason) in properties["Losses"].items():
                if time > facts.heard.get(user, 0):
                    presumed = user in properties.get("PresumedLosses", ())
                    yield Loss(user, reader, reason, time, presumed)
            if facts.daemon not in ("", daemon):  # it was replaced while the agent was down
                yield from _give_up(facts, DAEMON_LOST, now)
            facts.daemon = daemon
            _note_properties(facts, properties)


def _give_up(facts: Facts, reason: str, now: int) -> Iterator[Loss]:
    for user, reader in at_stake(facts):
        yield Loss(user, reader, reason, now, user in facts.presumed.get(reader, ()))
    facts.owners, facts.presumed, facts.levels = {}, {}, facts.levels and {}


def _note_properties(facts: Facts, properties: dict[str, Any]) -> None:
    facts.owners = dict(properties.get("Owners", facts.owners))
    facts.presumed = properties.get("Presumed", facts.presumed)
    facts.pauses = {user: (*p,) for user, p in properties.get("Pauses", facts.pauses).items()}
    if "Cards" in properties:
        cards = properties["Cards"].items()
        read = {r: card.get("id", r) for r, card in cards if card["ownership"] in _SETTLED}
        facts.cards = read if properties.get("Watching", True) else None
    if "Levels" in properties:
        facts.levels = {} if properties["Levels"] else None
    if facts.levels is not None:
        facts.levels = properties.get("UserLevels", facts.levels)
    for user, (login, proved, reported) in properties.get("LastLogins", {}).items():
        facts.accounts[user] = replace(
            facts.account(user), login=login, proved=proved, reported=reported
        )
