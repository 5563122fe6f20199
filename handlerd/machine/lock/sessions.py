"""When each session was last opened, and whether a card's login opened it.

A grant is a login that the daemon has granted. The session starts, or its screen unlocks, a little
later, so the card may have left in between. The PAM module begins a login with the daemon also
when the person types a password. A grant therefore counts only while it is the latest login.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from handlerd.machine.lock.events import SECOND, Session
from handlerd.machine.lock.session_helper import hint_is_ours

TIME_TO_START = 60 * SECOND  # from a grant to its session, and from there to a listening desktop
TIME_TO_UNLOCK = 5 * SECOND  # from a grant until the locker has gone
DAEMON_RESTART = 4 * SECOND  # in a longer absence of the daemon, a password login can go unseen
_SET_THE_HINT = ("gnome", "kde", "plasma")


def lockable(sessions: Sequence[Session]) -> list[Session]:
    """The graphical sessions. For someone who has none, the consoles: `startx` looks like one."""
    at_a_desktop = {session.user for session in sessions if session.graphical}
    return [s for s in sessions if s.graphical or s.user not in at_a_desktop]


@dataclass
class _History:
    opened: int  # when the session started, or was last seen to unlock
    sets_hint: bool
    grant: int | None = None  # the time of the grant that opened it
    locked_at: int = 0


class SessionHistory:
    def __init__(self) -> None:
        self.known = False  # whether `sessions` is up to date
        self.sessions: dict[str, Session] = {}
        self._history: dict[str, _History] = {}
        self._logins: Mapping[str, tuple[int, bool]] = {}
        self._examined: Mapping[str, tuple[int, bool]] = {}
        self._greeter_grants: dict[str, int] = {}  # whose session has not started yet
        self._daemon_left: int | None = None
        self._known_since = 0
        self._unseen_until = 0  # logins before this time may have been missed

    def note_logins(self, logins: Mapping[str, tuple[int, bool]] | None, now: int) -> None:
        if logins is None:
            self._daemon_left = self._daemon_left or now
            return
        if self._daemon_is_away(now):
            self._unseen_until = now
        self._logins, self._daemon_left = logins, None
        self._match_grants()

    def note_sessions(self, sessions: Sequence[Session] | None, now: int) -> None:
        if sessions is not None:
            self._history = {session.id: self._updated(session, now) for session in sessions}
            self.sessions = {session.id: session for session in sessions}
        if not self.known:
            self._known_since = now
        self.known = sessions is not None
        self._match_grants()

    def opened(self, session: Session) -> int:
        return self._history[session.id].opened

    def opened_by_card_before(self, session: Session, time: int) -> bool:
        grant = self._history[session.id].grant
        return grant is not None and grant <= time

    def sets_hint(self, session: Session) -> bool:
        """Whether the desktop itself sets LockedHint, so that a missing hint means an open
        screen."""
        return self._history[session.id].sets_hint and not hint_is_ours(session.desktop)

    def will_set_hint(self, session: Session, since: int, now: int) -> bool:
        """Its desktop has done so before. A mere name, such as i3-gnome, may be wrong, so it
        counts only while the desktop is starting and no login has begun since then."""
        history = self._history[session.id]
        starting = now - session.started <= 2 * TIME_TO_START
        believed = history.locked_at or (starting and self.last_login(session.user) <= since)
        return self.sets_hint(session) and bool(believed)

    def last_login(self, user: str) -> int:
        return self._logins.get(user, (0, False))[0]

    def has_recent_grant(self, user: str, now: int, within: int = TIME_TO_START) -> bool:
        """Whether a card granted a login recently, and no password login can have followed."""
        grant = self._grant(user, now, within)
        return grant is not None and self._saw_all_since(grant, now)

    def may_have_unlocked_unseen(self, session: Session, since: int) -> bool:
        """A login has begun since then, and LockedHint could not show what came of it."""
        login = self.last_login(session.user)
        return login > since and not (self.sets_hint(session) and self._known_since <= login)

    def may_miss_a_lock(self, session: Session, now: int) -> bool:
        """Its desktop may be starting or unlocking, and no password has opened it since."""
        login = self.last_login(session.user)
        starting = (
            session.user in self._logins
            and 0 <= session.started - login <= TIME_TO_START
            and now - session.started <= TIME_TO_START
            and self._saw_all_since(login, now)
        )
        return starting or self.has_recent_grant(session.user, now, TIME_TO_UNLOCK)

    def _updated(self, session: Session, now: int) -> _History:
        if not (before := self.sessions.get(session.id)):
            by_name = any(name in session.desktop.lower() for name in _SET_THE_HINT)
            locked_at = session.started if session.locked else 0
            return _History(session.started, by_name or session.locked, locked_at=locked_at)
        history = self._history[session.id]
        if session.locked and not before.locked:
            history.locked_at, history.sets_hint = now, True
        elif before.locked and not session.locked:
            grant = self._grant(session.user, now, TIME_TO_START)
            history.opened = now
            history.grant = grant if grant and grant > history.locked_at else None
            # A logind that restarts forgets the hint, so the screen may be locked without it.
            history.sets_hint = self.known
            self._greeter_grants.pop(session.user, None)
        return history

    def _match_grants(self) -> None:
        """A grant to someone with no active session is for the next session that they start."""
        if not self.known:
            return
        sessions = sorted(self.sessions.values(), key=lambda session: session.started)
        for user, (time, granted) in self._logins.items() - self._examined.items():
            self._greeter_grants.pop(user, None)
            if granted and not any(
                s.user == user and s.active and s.started < time for s in sessions
            ):
                self._greeter_grants[user] = time
        self._examined = self._logins
        for session in sessions:
            grant = self._greeter_grants.get(session.user)
            if grant is not None and 0 <= session.started - grant <= TIME_TO_START:
                self._history[session.id].grant = self._greeter_grants.pop(session.user)

    def _grant(self, user: str, now: int, within: int) -> int | None:
        time, granted = self._logins.get(user, (0, False))
        return time if granted and now - time <= within else None

    def _saw_all_since(self, time: int, now: int) -> bool:
        return time >= self._unseen_until and not self._daemon_is_away(now)

    def _daemon_is_away(self, now: int) -> bool:
        return self._daemon_left is not None and now - self._daemon_left > DAEMON_RESTART
