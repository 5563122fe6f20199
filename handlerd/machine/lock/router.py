"""Decides which losses become debts, and turns the agent's facts into events for each debt."""

import itertools

from handlerd.machine.events import Reason
from handlerd.machine.lock import events
from handlerd.machine.lock.debt import TABLE, Debt, Facts
from handlerd.machine.lock.events import SECOND, Origin

# For this long after a sleep, a reader that lost its power may still report a removal.
AFTER_SLEEP = 30 * SECOND


class LockRouter:
    def __init__(self, settings: events.Settings) -> None:
        self.debts: dict[str, Debt] = {}  # by the user of the loss; a new loss replaces the last
        self._effects: list[events.Effect] = []
        self._facts = Facts(self._effects.append, settings)
        self._numbers = itertools.count(1)
        self._no_logout_until = 0

    def handle(self, now: int, *news: events.Event) -> list[events.Effect]:
        """Call it without events when `next_timer` has come."""
        self._facts.now = now
        for event in news:
            self._note(event)
        for debt in self.debts.values():
            self._review(debt)
        self.debts = {user: debt for user, debt in self.debts.items() if debt.state != "cancelled"}
        effects, self._effects[:] = self._effects[:], []
        return effects

    def next_timer(self) -> int | None:
        times = (
            time
            for debt in self.debts.values()
            for event, time in debt.timers.items()
            if event in TABLE[debt.state]
        )
        return min(times, default=None)

    def any_debt_is(self, *states: str) -> bool:
        return any(debt.state in states for debt in self.debts.values())

    def _note(self, event: events.Event) -> None:
        facts = self._facts
        match event:
            case events.Settings():
                facts.settings = event
            case events.AtLevel(users):
                facts.at_level = users
            case events.Logins(latest):
                facts.history.note_logins(latest, facts.now)
            case events.Sessions(sessions):
                facts.history.note_sessions(sessions, facts.now)
            case events.Lost():
                self._note_loss(event)
            case events.PinGiven(user) if user in self.debts:
                self.debts[user].pin_given = True
            case events.Acted() | events.CommandResult():
                for debt in self.debts.values():
                    if debt.number == event.debt:  # or it is about a debt that has been replaced
                        self._note_result(debt, event)

    def _note_loss(self, lost: events.Lost) -> None:
        lock = lost.lock
        if not self._is_owed(lost):
            return
        if lock.reason == Reason.SLEEP and lost.origin is not Origin.HANDLED:
            self._no_logout_until = lost.awake + AFTER_SLEEP
        time = max(lost.time, self.debts[lock.user].time) if lock.user in self.debts else lost.time
        debt = self.debts[lock.user] = Debt(next(self._numbers), lock, time, self._facts)
        if lost.origin is Origin.HANDLED:
            debt.state, debt.inherited_at = "paid", self._facts.now
        else:
            debt.may_log_out = lock.deliberate and lost.awake >= self._no_logout_until
            debt.begin()

    def _is_owed(self, lost: events.Lost) -> bool:
        facts, user = self._facts, lost.lock.user
        own = facts.settings.only_user  # such an agent starts with that person's desktop
        if user and own not in (None, user):
            return False
        if lost.origin is Origin.EARLY:
            return user == own and facts.history.has_recent_grant(user, facts.now)
        if not user:
            return facts.settings.any_card and own not in facts.at_level
        if lost.origin is Origin.MISSED:  # it is owed even if a sensor has given the level back
            return not own or facts.history.last_login(user) <= lost.time
        return user not in facts.at_level

    def _note_result(self, debt: Debt, result: events.Acted | events.CommandResult) -> None:
        if isinstance(result, events.CommandResult):
            debt.fire("command_failed" if result.problem else "confirmed", result.problem)
        elif debt.action == "none":
            debt.fire("called_off")
        else:
            debt.sent.update(result.sent)
            debt.fire("sent" if result.ok else "failed")

    def _review(self, debt: Debt) -> None:
        facts, user = self._facts, debt.lock.user
        if not user:
            debt.exempt_users |= facts.at_level
        # A sensor can give a level back with nobody there, so a named debt also needs a PIN.
        if (debt.pin_given or not user) and (user or facts.settings.only_user) in facts.at_level:
            debt.fire("called_off")
        if debt.uses_sessions and facts.history.known:
            if debt.unsent():
                debt.fire("opened")
            elif not debt.owing():
                debt.fire("confirmed")
        for event in ("overdue", "waited"):
            if event in TABLE[debt.state] and debt.timers.get(event, facts.now + 1) <= facts.now:
                del debt.timers[event]
                debt.fire(event)
        if facts.history.known or not debt.uses_sessions:
            debt.fire("ready")
