"""What the machine asks the outside world to do, in the order given."""

from dataclasses import dataclass, field
from enum import StrEnum

from handlerd.errors import Refusal
from handlerd.machine.events import Identity, Reason
from handlerd.machine.login.entry import Password
from handlerd.mechanism import Mechanism


@dataclass(frozen=True)
class Authenticated:
    user: str
    reader: str


@dataclass(frozen=True)
class Unauthenticated:
    user: str
    reader: str
    reason: Reason
    presumed: bool = field(default=False, compare=False)  # the card may be somebody else's


@dataclass(frozen=True)
class CardPresented:
    user: str
    reader: str


@dataclass(frozen=True)
class OpenPgpInterrupted:
    reader: str


@dataclass(frozen=True)
class LevelChanged:
    user: str
    level: int


@dataclass(frozen=True)
class AskHandler:
    """Ask an outside handler to authenticate this person. Answer with `Reported`, or else
    `Unanswered`."""

    attempt: int
    mechanism: Mechanism
    user: str


@dataclass(frozen=True)
class AnswerHandler:
    mechanism: Mechanism
    user: str
    text: str = field(repr=False)


@dataclass(frozen=True)
class Identify:
    """An insertion begins: read the card, look it up, and answer with a `Fact`."""

    insertion: int
    reader: str
    counter: int
    known: Identity  # from before a restart, if the counter shows that it is the same card


class Step(StrEnum):
    """Where a retry starts. Each step is followed by the later ones."""

    RESET = "reset"
    READ = "read"
    LOOK_UP = "look-up"


@dataclass(frozen=True)
class Retry:
    """Try again after this many seconds, in place of any earlier retry. Answer with a `Fact`."""

    insertion: int
    delay: float
    step: Step


@dataclass(frozen=True)
class Doubt:
    """The card has stopped answering. Answer with `Doubted`, unless pcscd reports its removal
    first."""

    insertion: int


@dataclass(frozen=True)
class Release:
    """An insertion is over: stop all work on it."""

    insertion: int


@dataclass(frozen=True)
class Probe:
    """Start or stop the reinsertion probe, for the cards that are to have one."""

    insertion: int
    on: bool


@dataclass(frozen=True)
class Examine:
    """Work on a card, to be answered with `Examined`. It replaces the attempt's earlier work."""

    attempt: int
    insertion: int
    user: str
    patience: float = field(compare=False)  # seconds to wait for a busy card
    keyring: bool = field(default=False, kw_only=True)
    ticket: bool = field(default=False, kw_only=True)


@dataclass(frozen=True)
class Check(Examine):
    """Find out whether the card is worth asking this user's PIN for."""


@dataclass(frozen=True)
class Verify(Examine):
    """Give the card this PIN, and get its proof."""

    last_try_confirmed: bool
    pin: str = field(repr=False)


@dataclass(frozen=True)
class VerifyOnPad(Examine):
    """The same, with the PIN typed on the reader's pinpad."""

    last_try_confirmed: bool


@dataclass(frozen=True)
class Wait:
    """Answer with `Waited` after this many seconds, in place of the attempt's earlier wait."""

    attempt: int
    seconds: float


class Ask(StrEnum):
    INSERT_CARD = "insert-card"
    WRONG_CARD = "wrong-card"
    ENTER_PIN = "enter-pin"
    USE_PINPAD = "use-pinpad"
    USE_HANDLER = "use-handler"
    LAST_TRY = "last-try"
    NOTICE = "notice"
    TOUCH = "touch"
    LONG_PIN = "long-pin"
    VERDICT = "verdict"
    PASSWORD = "password"
    TICKET = "ticket"
    KEYS = "keys"


@dataclass(frozen=True)
class Prompt:
    attempt: int
    ask: Ask
    text: str = field(repr=False)  # it may be a password
    tries_left: int | None = None
    is_quote: bool = False  # it is neither translated nor shortened


@dataclass(frozen=True)
class Finish:
    """An attempt is over; it succeeded if there is no refusal."""

    attempt: int
    user: str
    reader: str
    refusal: Refusal | None
    password: Password | None = None  # what the text teaches, if the login then completes
    shown: bool = False  # the person has been told the refusal


@dataclass(frozen=True)
class Fault:
    """The machine has given up every card and attempt. It needs a new observation."""

    error: Exception


Effect = (
    Authenticated
    | Unauthenticated
    | CardPresented
    | OpenPgpInterrupted
    | LevelChanged
    | AskHandler
    | AnswerHandler
    | Identify
    | Retry
    | Doubt
    | Release
    | Probe
    | Examine
    | Wait
    | Prompt
    | Finish
    | Fault
)
