"""One debt: the lock that a loss calls for, which is owed until it is seen to have happened.

A session owes the lock if its screen is not locked, and
- it has been open since before the loss, or
- it was opened afterwards, by a login that a card had granted before the loss.

A session that was opened afterwards in any other way, by password above all, owes nothing.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from handlerd.machine.chart import Chart, Table
from handlerd.machine.lock import events
from handlerd.machine.lock.events import SECOND, Lock, Session, Settings
from handlerd.machine.lock.session_helper import hint_is_ours
from handlerd.machine.lock.sessions import SessionHistory, lockable

_FIRST_DELAY = SECOND // 2
_MAX_DELAY = 30 * SECOND

_CALLED_OFF = {"called_off": ("cancelled",)}
_SENT = {**_CALLED_OFF, "opened": ("due", "begin")}

TABLE: Table = {
    # Waiting for the list of sessions, which is usually cached.
    "due": {
        **_CALLED_OFF,
        "ready": ("sending", "act"),
        "failed": ("retrying", "wait"),
    },
    "sending": {
        **_CALLED_OFF,
        "sent": ("confirming", "expect_confirmation"),
        "failed": ("retrying", "wait"),
    },
    "retrying": {
        **_CALLED_OFF,
        "waited": ("due", "find_sessions"),
        "overdue": ("retrying", "report_failures"),
    },
    "confirming": {
        **_SENT,
        "confirmed": ("paid",),
        "waited": ("confirming", "repeat"),
        "overdue": ("unconfirmed", "report_open_sessions"),
        "command_failed": ("unconfirmed", "report", "wait"),
    },
    # The alarm has been raised. A desktop that never sets LockedHint stays here.
    "unconfirmed": {
        **_SENT,
        "confirmed": ("paid",),
        "waited": ("unconfirmed", "repeat"),
        "command_failed": ("unconfirmed", "wait"),
    },
    # The debt is kept, because a login that the card granted may still complete.
    "paid": _SENT,
    "cancelled": {},
}
CHART = Chart(TABLE)
UNSENT = ("due", "sending", "retrying")


@dataclass
class Facts:
    """What all debts share."""

    emit: Callable[[events.Effect], None]
    settings: Settings
    history: SessionHistory = field(default_factory=SessionHistory)
    at_level: frozenset[str] = frozenset()
    now: int = 0


class Debt:
    def __init__(self, number: int, lock: Lock, time: int, facts: Facts) -> None:
        self.number, self.lock, self.time = number, lock, time
        self.state = "due"
        self.action = facts.settings.action
        self.may_log_out = False
        self.pin_given = False
        self.inherited_at: int | None = None  # if an earlier run of the agent has sent the lock
        self.sent: set[str] = set()  # sessions
        self.exempt_sessions: set[str] = set()
        self.exempt_users: set[str] = set()
        self.timers: dict[str, int] = {}  # when to fire "waited" and "overdue"
        self._began = facts.now
        self._facts = facts

    def fire(self, event: str, detail: object = None) -> bool:
        return event in TABLE[self.state] and CHART.fire(self, event, detail)

    @property
    def uses_sessions(self) -> bool:
        return self.action in ("lock", "logout")

    def covered(self, sessions: Sequence[Session]) -> tuple[Session, ...]:
        """The sessions that this loss concerns, whether they are locked or not."""
        return tuple(session for session in sessions if self._covers(session))

    def owing(self) -> tuple[Session, ...]:
        return tuple(s for s in self.covered(lockable(self._sessions())) if not s.locked)

    def unsent(self) -> tuple[Session, ...]:
        return tuple(session for session in self.owing() if session.id not in self.sent)

    def _covers(self, session: Session) -> bool:
        history, user = self._facts.history, self.lock.user or self._facts.settings.only_user
        if user not in (None, session.user) or session.user in self.exempt_users:
            return False
        if session.id in self.exempt_sessions:
            return False
        if session.id not in self.sent and history.may_have_unlocked_unseen(session, self.time):
            return False
        opened = history.opened(session)
        # The earlier run may have seen this session lock, and a password open it.
        inherited = self.inherited_at is not None and opened <= self.inherited_at
        if inherited and not history.may_miss_a_lock(session, self._facts.now):
            return False
        by_card = bool(self.lock.user) and history.opened_by_card_before(session, self.time)
        return opened <= self.time or by_card

    def _sessions(self) -> list[Session]:
        return list(self._facts.history.sessions.values())

    def _to_end(self, sessions: Sequence[Session]) -> tuple[Session, ...]:
        """An unknown card logs out only the person at the screen.

        A console may be running the upgrade that caused the loss, so only a removal ends it.
        """
        lock = self.lock
        return tuple(
            s for s in sessions if (lock.user or s.active) and (lock.deliberate or s.graphical)
        )

    # The actions of the table.

    def begin(self, _: object = None) -> None:
        self._began, timeout = self._facts.now, self._facts.settings.confirm_timeout
        self.timers = {"overdue": self._began + timeout} if timeout else {}
        self.find_sessions()

    def find_sessions(self, _: object = None) -> None:
        self.action = self._facts.settings.action
        if self.uses_sessions and not self._facts.history.known:
            self._facts.emit(events.FindSessions(self.number, self.lock))

    def act(self, _: object) -> None:
        if not self.uses_sessions:
            self._facts.emit(events.Act(self.number, self.lock, self.action))
            return
        covered, screens = self.covered(self._sessions()), lockable(self._sessions())
        log_out, self.may_log_out = self.action == "logout" and self.may_log_out, False
        locked = [s for s in self.covered(screens) if s.locked]
        # If `handlerd session` has died, the hint that it set may be out of date.
        doubtful = [s for s in locked if hint_is_ours(s.desktop) and s.id not in self.sent]
        self._facts.emit(
            events.Act(
                self.number,
                self.lock,
                "logout" if log_out else "lock",
                to_lock=(*self.unsent(), *doubtful),
                locked_already=tuple(s for s in locked if s not in doubtful),
                to_end=self._to_end(covered) if log_out else (),
            )
        )
        # A console beside a desktop is left alone, also after that desktop has ended.
        self.exempt_sessions |= {session.id for session in covered if session not in screens}

    def wait(self, _: object = None) -> None:
        now, self.may_log_out = self._facts.now, False
        self.timers["waited"] = now + min(_FIRST_DELAY + (now - self._began) // 4, _MAX_DELAY)

    def expect_confirmation(self, _: object) -> None:
        self._began, timeout = self._facts.now, self._facts.settings.confirm_timeout
        # A command needs no deadline, because the agent always reports its result.
        self.timers = (
            {"overdue": self._began + timeout} if self.uses_sessions or not timeout else {}
        )
        if self.uses_sessions:
            self.wait()

    def repeat(self, _: object) -> None:
        """Lock is a one-off signal. It is repeated only if that cannot hit a password login."""
        history, now = self._facts.history, self._facts.now
        if not self.uses_sessions:
            if history.has_recent_grant(self.lock.user, now):
                self._facts.emit(events.Repeat(self.number, self.lock))
        elif not history.known:
            self.wait()
        elif again := tuple(
            s
            for s in self.owing()
            if history.will_set_hint(s, self.time, now) or history.may_miss_a_lock(s, now)
        ):
            self._facts.emit(events.Repeat(self.number, self.lock, again))
            self.wait()

    def report_failures(self, _: object) -> None:
        self.report("The lock keeps failing.")

    def report_open_sessions(self, _: object) -> None:
        names = ", ".join(f"{session.id} of {session.user}" for session in self.owing())
        self.report(f"No lock screen has answered in session {names}.", self.owing())

    def report(self, problem: str, sessions: Sequence[Session] | None = None) -> None:
        if self._facts.settings.confirm_timeout:
            to_end = self._to_end(self.covered(self._sessions()) if sessions is None else sessions)
            known = self._facts.history.known
            self._facts.emit(events.Alarm(self.lock, problem, to_end if known else None))
