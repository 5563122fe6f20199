"""The lock agent's machine. An event only updates the facts. Then every screen is compared with
the rule, so neither the order of events nor a missed one matters."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from handlerd.machine.lock import delivery, events, losses
from handlerd.machine.lock.desktops import desktop_of, lockable
from handlerd.machine.lock.facts import Facts, Loss, Screen, Session
from handlerd.machine.lock.rule import Standing, owed_since, standing
from handlerd.machine.news import News

_OWING = (Standing.OWED, Standing.CONFIRMING)


class LockMachine:
    def __init__(self, facts: Facts, settings: events.Settings) -> None:
        self.facts, self.settings = facts, settings
        self.next_timer: int | None = None  # when to call `handle` without an event
        self.busy = False  # a screen owes a lock, and has not raised the alarm
        self.listed = False  # `facts.screens` has every session that has a seat
        self.informed = False  # the daemon has been heard, or is known to be absent

    def handle(self, event: events.Event | None, now: int, awake: int = 0) -> list[events.Effect]:
        """`awake` is the time on a clock that stops during sleep."""
        effects = list(self._note(event, now, awake)) if event else []
        timers = losses.settle(self.facts, self.settings, now) if self.informed else ()
        self.next_timer, self.busy = min(timers, default=None), False
        for whose in self.facts.losses if self.informed else ():
            effects += self._review(whose, now)
        return effects

    # Events become facts.

    def _note(self, event: events.Event, now: int, awake: int) -> Iterator[events.Effect]:
        facts = self.facts
        match event:
            case events.Settings():
                self.settings = event
            case events.Seen(session, time) if self.settings.only_user in (None, session.user):
                self._note_session(session, time)
            case events.Ended(path) if path in facts.screens:
                self._note_end(path)
            case events.Listed(paths):
                self.listed = paths is not None
                for session in self._sessions():
                    if paths is not None and session.path not in paths:
                        self._note_end(session.path)
            case events.Tried(path, time, problem) if path in facts.screens:
                yield from self._note_try(facts.screens[path], time, problem, now)
            case _ if isinstance(event, News | events.Sleeping):
                self.informed, before, held = True, facts.accounts.copy(), facts.held.copy()
                losses.note(facts, event, self.settings, now, awake)
                # Is a login still to open the screen? Is it locked while a removal is held back?
                for session in self._sessions():
                    user = session.user
                    logged_in = facts.accounts.get(user) != before.get(user)
                    if logged_in or facts.held.get(user) != held.get(user):
                        yield events.Read(session.path)

    def _note_session(self, session: Session, time: int) -> None:
        screen = self.facts.screens.get(session.path) or Screen(session)
        before, login = screen.session, self.facts.account(session.user).login
        # On some desktops no hint does not mean open. It does if there was one, or no session.
        was_closed = before.locked or max(screen.confirmed, before.started) > login
        is_open = was_closed or desktop_of(screen).sets_hint
        if session.locked:
            screen = replace(screen, confirmed=max(time, screen.confirmed), has_set_hint=True)
        elif is_open and login > screen.opened:  # each login explains one opening at most
            screen = replace(screen, opened=time)
        if before.locked and not session.locked:
            screen = replace(screen, last_try=0)  # if it owes a lock, that is due at once
        # Each conversion of logind's start time differs a little.
        desktop = session.desktop or before.desktop
        self._update(screen, session=replace(session, started=before.started, desktop=desktop))

    def _note_end(self, path: str) -> None:
        screen = self.facts.screens.pop(path)
        account = self.facts.account(screen.session.user)
        newest = max(account.ended_session, screen.session.started, screen.opened)
        self.facts.accounts[screen.session.user] = replace(account, ended_session=newest)

    def _note_try(self, screen: Screen, time: int, problem: str, now: int) -> Iterator[events.Read]:
        if time < screen.first_try:  # it was for an earlier lock
            return
        screen = self._update(screen, problem=problem)
        if not problem and screen.asked < screen.first_try:
            screen = self._update(screen, asked=now)
        if not screen.session.id:  # a command counts as confirmed until it fails
            self._update(screen, confirmed=0 if problem else now)
        elif not problem:
            yield events.Read(screen.session.path)

    # Facts become effects.

    def _review(self, whose: str, now: int) -> Iterator[events.Effect]:
        loss = self.facts.losses[whose]
        covered = self._covered(whose, loss)
        due, overdue = {}, []
        for screen, state in covered.items():
            if state not in _OWING:
                continue
            if not self._is_target(screen.session):
                if self._knows_targets:  # so it stays exempt when the action or a session changes
                    self._update(screen, asked=now, confirmed=now)
                continue
            if screen.first_try < owed_since(loss, self.facts.account(screen.session.user), screen):
                screen = self._update(screen, first_try=now, last_try=0, alarmed=False, problem="")
            if not screen.last_try or self._has_come(self._next_try(state, screen), now):
                due[screen := self._update(screen, last_try=now)] = state
                self._has_come(self._next_try(state, screen), now)
            timeout = 0 if screen.alarmed else self.settings.confirm_timeout
            if timeout and self._has_come(screen.first_try + timeout, now):
                overdue.append(screen := self._update(screen, alarmed=True))
            self.busy |= bool(timeout or state is Standing.OWED) and not screen.alarmed
        concerned = [s.session for s, state in covered.items() if state is not Standing.CLEAR]
        yield from self._act(whose, due, concerned, now)
        if overdue:
            yield self._alarm(loss, overdue)

    def _covered(self, whose: str, loss: Loss) -> dict[Screen, Standing]:
        """The screens whose latest loss this is. One stands in for the account as a whole."""
        facts = self.facts
        started = min([facts.started, *(s.started for s in self._sessions() if s.user == whose)])
        stand_in = Session("", f"@{whose}", whose, True, True, "", started)
        screens = [facts.screens.setdefault(stand_in.path, Screen(stand_in))]
        for session in self._sessions():
            own, any_card = facts.losses.get(session.user), facts.losses.get("")
            if any_card and session.user not in any_card.spared:
                own = own if own and own.time >= any_card.time else any_card
            screens += [facts.screens[session.path]] * (own is loss)
        return {s: standing(loss, facts.account(s.session.user), s) for s in screens}

    def _act(
        self, whose: str, due: dict[Screen, Standing], concerned: list[Session], now: int
    ) -> Iterator[events.Effect]:
        loss, action = self.facts.losses[whose], self.settings.action
        spared = [s for s in due if s.session.locked and desktop_of(s).hint_is_proof]
        to_lock = tuple(s.session for s in due if s not in spared)
        locked_already = tuple(s.session for s in spared if s.first_try == now)
        is_news = bool(locked_already) or any(due[s] is Standing.OWED for s in due.keys() - spared)
        to_end: tuple[Session, ...] = ()
        if not loss.logged and self._knows_targets:
            self.facts.losses[whose] = replace(loss, logged=True)
            to_end = _to_end(loss, concerned) if action == "logout" and loss.may_log_out else ()
            is_news |= bool(to_end) or not any(map(self._is_target, concerned))
        if to_lock or is_news:
            yield events.Act(loss, action, now, to_lock, locked_already, to_end, not is_news)
        yield from (events.Read(screen.session.path) for screen in spared)

    def _alarm(self, loss: Loss, screens: list[Screen]) -> events.Alarm:
        sessions = [screen.session for screen in screens]
        names = ", ".join(f"{session.id} of {session.user}" for session in sessions if session.id)
        problem = f"No lock screen has answered in session {names}."
        if failures := [screen.problem.rstrip(".") for screen in screens if screen.problem]:
            problem = f"The lock keeps failing: {failures[0]}."
        elif not names:
            problem = "logind has not listed the sessions."
        if not names:
            whose = sessions[0].user
            covered = (screen.session for screen in self._covered(whose, loss))
            sessions = [s for s in covered if self.facts.account(s.user).proved <= loss.time]
        return events.Alarm(
            loss, problem, _to_end(loss, sessions) if names or self.listed else None
        )

    @property
    def _knows_targets(self) -> bool:
        return self.listed or self.settings.action in ("command", "none")

    def _is_target(self, session: Session) -> bool:
        if self.settings.action in ("command", "none"):
            return self.settings.action == "command" and not session.id
        return session in lockable(self._sessions()) if session.id else not self.listed

    def _sessions(self) -> list[Session]:
        return [screen.session for screen in self.facts.screens.values() if screen.session.id]

    def _next_try(self, state: Standing, screen: Screen) -> int | None:
        account = self.facts.account(screen.session.user)
        how = delivery.repeat(state, account, screen, daemon_runs=bool(self.facts.daemon))
        return delivery.next_try(how, screen)

    def _has_come(self, time: int | None, now: int) -> bool:
        """If that time is still ahead, the timer is set for it."""
        if time is not None and time > now:
            self.next_timer = min(time, self.next_timer or time)
        return time is not None and time <= now

    def _update(self, screen: Screen, **changes: Any) -> Screen:
        screen = self.facts.screens[screen.session.path] = replace(screen, **changes)
        return screen


def _to_end(loss: Loss, sessions: Iterable[Session]) -> tuple[Session, ...]:
    """A presumption logs nobody out, and an unknown card only the person at the screen.

    A console may be running the upgrade that caused the loss, so only a removal ends it.
    """
    return tuple(
        s
        for s in sessions
        if s.id and not loss.presumed and (loss.user or s.active)
        if loss.deliberate or s.graphical
    )
