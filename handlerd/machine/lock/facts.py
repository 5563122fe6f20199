"""All that the lock agent knows. It is saved, so a restart needs no code of its own."""

from dataclasses import dataclass, field

from handlerd.machine.events import DELIBERATE

SECOND = 1_000_000


@dataclass(frozen=True)
class Loss:
    user: str  # empty for a card that was not identified
    reader: str
    reason: str
    time: int = 0
    presumed: bool = False  # the card may have been somebody else's
    spared: tuple[str, ...] = ()  # for an unidentified card: who held their level at the time
    may_log_out: bool = False
    logged: bool = False  # the agent has acted on it

    @property
    def deliberate(self) -> bool:
        return self.reason in DELIBERATE


@dataclass(frozen=True)
class Held:
    """A removal that does not lock yet, because of a pause or the grace time."""

    loss: Loss
    card: str  # the id of the card that left; empty if it was not known
    beside: tuple[str, ...]  # those of the cards that stayed
    was_paused: bool = False
    pulled: int = 1  # the number of cards that have left during the pause


@dataclass(frozen=True)
class Account:
    login: int = 0  # when the last login was granted by a card, or completed
    proved: int = 0  # when the PIN or the password of that login was accepted
    reported: bool = False  # the PAM module has reported a login, so it will report others
    ended_session: int = 0  # when a session that has ended was last started or opened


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


@dataclass(frozen=True)
class Screen:
    session: Session
    opened: int = 0  # when it was last seen to open after a login
    confirmed: int = 0  # when it was last seen locked
    has_set_hint: bool = False
    # The delivery of the latest lock.
    first_try: int = 0
    last_try: int = 0
    asked: int = 0  # when logind first accepted it, or the command first started
    alarmed: bool = False
    problem: str = ""  # of the last try


@dataclass
class Facts:
    started: int  # the agent's first start
    losses: dict[str, Loss] = field(default_factory=dict)  # the last of each account
    accounts: dict[str, Account] = field(default_factory=dict)
    screens: dict[str, Screen] = field(default_factory=dict)  # by logind's path
    heard: dict[str, int] = field(default_factory=dict)  # the last loss, even if it locked nothing
    held: dict[str, Held] = field(default_factory=dict)
    slept: int = 0  # the last sleep, on a clock that stops during sleep
    slept_at: int = 0  # and on the usual clock
    # The daemon's unique name and some of its properties, as last heard.
    daemon: str = ""
    owners: dict[str, dict[str, bool]] = field(default_factory=dict)
    presumed: dict[str, list[str]] = field(default_factory=dict)
    levels: dict[str, int] | None = None  # None unless levels are configured
    cards: dict[str, str] | None = None  # the id of each that has been read; None while unwatched
    pauses: dict[str, tuple[int, int]] = field(default_factory=dict)  # the start, and seconds

    def account(self, user: str) -> Account:
        return self.accounts.get(user, Account())

    def pause_end(self, user: str) -> int:
        """0 without a pause. Sleep ends one even if the daemon has not said so."""
        start, seconds = self.pauses.get(user, (0, 0))
        return start + seconds * SECOND if start > self.slept_at else 0
