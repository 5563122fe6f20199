"""What the lock agent tells the lock machine, and what the machine asks of it.

Times are microseconds since boot, including sleep.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto

from handlerd.machine.events import DELIBERATE

SECOND = 1_000_000


@dataclass(frozen=True)
class Lock:
    """The loss that a lock is for."""

    user: str  # empty for a card that was not identified
    reader: str
    reason: str

    @property
    def deliberate(self) -> bool:
        return self.reason in DELIBERATE


@dataclass(frozen=True)
class Session:
    """A person's login at this machine, as logind reports it."""

    id: str
    path: str
    user: str
    graphical: bool
    active: bool
    seat: str
    started: int = 0
    locked: bool = False  # LockedHint
    desktop: str = ""


class Origin(Enum):
    """How the agent knows of a loss."""

    SEEN = auto()  # it has just happened, or the agent's last run still owed the lock
    MISSED = auto()  # it happened while the agent was down, and no PIN has been given since
    EARLY = auto()  # the same, but before the agent's first start
    HANDLED = auto()  # the agent's last run has sent the lock


# Events.


@dataclass(frozen=True)
class Settings:
    action: str = "lock"
    confirm_timeout: int = 0  # 0 expects no confirmation
    any_card: bool = False  # whether an unidentified card locks everyone
    only_user: str | None = None  # None serves every account


@dataclass(frozen=True)
class Lost:
    lock: Lock
    time: int
    origin: Origin = Origin.SEEN
    awake: int = 0  # the present time on a clock that stops during sleep


@dataclass(frozen=True)
class AtLevel:
    """These accounts now hold the level below which they are locked."""

    users: frozenset[str]


@dataclass(frozen=True)
class PinGiven:
    user: str


@dataclass(frozen=True)
class Logins:
    """When each account's last login began (False) or was granted (True). None: no daemon runs."""

    latest: Mapping[str, tuple[int, bool]] | None


@dataclass(frozen=True)
class Sessions:
    """All the local sessions. None while logind is away."""

    sessions: tuple[Session, ...] | None


@dataclass(frozen=True)
class Acted:
    """The result of `Act`, or the failure of `FindSessions`."""

    debt: int
    ok: bool
    sent: tuple[str, ...] = ()  # the sessions for which logind accepted the lock


@dataclass(frozen=True)
class CommandResult:
    debt: int
    problem: str  # empty if the command succeeded, or keeps running


Event = Settings | Lost | AtLevel | PinGiven | Logins | Sessions | Acted | CommandResult


# Effects.


@dataclass(frozen=True)
class FindSessions:
    debt: int
    lock: Lock


@dataclass(frozen=True)
class Act:
    """Carry out the action: "lock", "logout", "command" or "none"."""

    debt: int
    lock: Lock
    action: str
    to_lock: tuple[Session, ...] = ()
    locked_already: tuple[Session, ...] = ()
    to_end: tuple[Session, ...] = ()


@dataclass(frozen=True)
class Repeat:
    """Send Lock to these sessions again. With none, run the command again."""

    debt: int
    lock: Lock
    sessions: tuple[Session, ...] = ()


@dataclass(frozen=True)
class Alarm:
    """Log the problem and escalate. A logout ends these sessions; None if logind is away."""

    lock: Lock
    problem: str
    to_end: tuple[Session, ...] | None


Effect = FindSessions | Act | Repeat | Alarm
