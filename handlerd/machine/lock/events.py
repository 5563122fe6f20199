"""What the lock agent tells its machine besides the daemon's news, and what it is asked to do."""

from collections.abc import Collection
from dataclasses import dataclass

from handlerd.machine.lock.facts import Loss, Session
from handlerd.machine.news import News


@dataclass(frozen=True)
class Settings:
    action: str = "lock"
    confirm_timeout: int = 0  # 0 expects no confirmation
    any_card: bool = False  # whether an unidentified card locks everyone
    only_user: str | None = None  # None serves every account
    below_level: int = 1
    grace: int = 0


@dataclass(frozen=True)
class Sleeping:
    """The machine is about to sleep. Any card that the daemon has not reported lost is lost."""


@dataclass(frozen=True)
class Seen:
    """logind's answer to a question that was sent at this time. So it shows all that the desktop
    told logind before then, however late it comes."""

    session: Session
    time: int


@dataclass(frozen=True)
class Ended:
    path: str


@dataclass(frozen=True)
class Listed:
    """These are all the sessions, and those with a seat have been `Seen`. None: not known."""

    paths: Collection[str] | None


@dataclass(frozen=True)
class Tried:
    """The result of one try for one screen. A command that has started may still fail later."""

    path: str
    time: int  # of the try
    problem: str = ""


Event = News | Settings | Sleeping | Seen | Ended | Listed | Tried


@dataclass(frozen=True)
class Act:
    """Carry out the action for this loss, and answer with `Tried` for each session in `to_lock`.

    A session without an id stands for all of an account's screens. For "command", locking it runs
    the command. Otherwise it means that the sessions have to be listed first.
    """

    loss: Loss
    action: str
    time: int
    to_lock: tuple[Session, ...] = ()
    locked_already: tuple[Session, ...] = ()
    to_end: tuple[Session, ...] = ()
    repeated: bool = False  # it has been logged before


@dataclass(frozen=True)
class Read:
    """Answer with `Seen`."""

    path: str


@dataclass(frozen=True)
class Alarm:
    """Log the problem and escalate. A logout ends these sessions; None if logind is away."""

    loss: Loss
    problem: str
    to_end: tuple[Session, ...] | None


Effect = Act | Read | Alarm
