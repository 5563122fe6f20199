"""What the outside world tells the machine."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum

from handlerd.errors import Refusal
from handlerd.machine.login.entry import Password, Pin
from handlerd.mechanism import Ladder, Mechanism


class Reason(StrEnum):
    """Why a card no longer counts; the last argument of the Unauthenticated signal."""

    REMOVED = "removed"
    REINSERTED = "reinserted"
    IN_DOUBT = "in-doubt"
    UNWATCHED = "unwatched"
    SLEEP = "sleep"
    READER_LOST = "reader-lost"
    PCSCD_LOST = "pcscd-lost"
    BUS_LOST = "bus-lost"
    REQUESTED = "requested"
    UNENROLLED = "unenrolled"
    REVOKED = "revoked"
    FAILED = "failed"
    HANDLER_LOST = "handler-lost"
    INTERNAL_ERROR = "internal-error"
    STOPPED = "stopped"


# The reasons that mean a person took the card away.
DELIBERATE = (Reason.REMOVED, Reason.REINSERTED, Reason.READER_LOST)


@dataclass(frozen=True)
class Slot:
    """A reader as pcscd sees it. The counter changes with every insertion and removal."""

    present: bool
    counter: int
    atr: bytes = b""
    mute: bool = False  # a card is in that gives no ATR; it counts as absent


@dataclass(frozen=True)
class Identity:
    """What is known of a card. A field is empty while it is not known."""

    profile: str = ""
    fingerprint: str = ""
    user: str = ""
    other_users: tuple[str, ...] = ()  # of a card that serves several accounts
    token: str = ""  # tells apart two tokens that have the same key

    @property
    def users(self) -> tuple[str, ...]:
        return (self.user, *self.other_users) if self.user else ()

    def owned_by(self, users: Iterable[str]) -> "Identity":
        first, *others = [*users] or [""]
        return Identity(self.profile, self.fingerprint, first, tuple(others), self.token)

    def without(self, users: Collection[str]) -> "Identity":
        return self.owned_by(user for user in self.users if user not in users)


@dataclass(frozen=True)
class Watched:
    """A card that was being watched before a restart, a sleep or a doubt."""

    counter: int
    identity: Identity
    atr: bytes = b""
    presumed: bool = False  # the identity was not read from this card


@dataclass(frozen=True)
class Observed:
    """Every reader that pcscd has now."""

    slots: Mapping[str, Slot]


@dataclass(frozen=True)
class Blinded:
    """The state of all readers is unknown until the next `Observed`."""

    reason: Reason


@dataclass(frozen=True)
class Failed:
    """An effect could not be carried out, so nothing that the machine believes is certain."""

    error: Exception


@dataclass(frozen=True)
class Stalled:
    """The daemon was stopped for a while and has been continued."""


@dataclass(frozen=True)
class Identified:
    """The card was read and looked up. Without a user, it has shown itself to be nobody's."""

    insertion: int
    identity: Identity
    problem: str = ""  # why it is nobody's, or what its owner should know
    may_change: bool = False  # a directory that is down or offline may have left an account out
    keys: frozenset[str] = frozenset()  # names for all the keys and certificates that it has shown
    named_locally: tuple[str, ...] = ()  # the owners that no directory had to be asked for
    account_missing: bool = False  # a rule names an account that the name service does not find
    name: str = ""  # of the token, for a person to read


@dataclass(frozen=True)
class Hidden:
    """The card answers, but shows whose it is only after the PIN."""

    insertion: int
    profile: str


@dataclass(frozen=True)
class Unreadable:
    """The card is busy, is slow, or has given an answer that is of no use."""

    insertion: int
    problem: str
    transmit_error: bool = False  # the command did not get through, or the chip has failed
    was_reset: bool = False  # just before this try


@dataclass(frozen=True)
class LookupFailed:
    """The card was read, but the enrolments or the directory could not say whose it is.

    `named` has the account that a mapping rule names, if a directory may have that account. It is
    empty if this machine has only local accounts, and None if the lookup did not get that far.
    """

    insertion: int
    identity: Identity
    problem: str
    named: tuple[str, ...] | None = None
    keys: frozenset[str] = frozenset()


@dataclass(frozen=True)
class NotEnrolled:
    """Only the card's fingerprint is known, and no enrolment has that. A rule may still map it."""

    insertion: int


@dataclass(frozen=True)
class PinKnown:
    insertion: int
    pin: Pin


@dataclass(frozen=True)
class ReadsSlowly:
    """A module has to read this card, and its reader has no pinpad that would ask for the PIN."""

    insertion: int


# What the daemon finds out about a card.
Fact = Identified | Hidden | Unreadable | LookupFailed | NotEnrolled


@dataclass(frozen=True)
class Disowned:
    """These accounts have no enrolment any more, and no mapping rule can name them."""

    users: Collection[str]


@dataclass(frozen=True)
class Doubted:
    """This may not be the same card any more, although pcscd reported nothing."""

    insertion: int
    reason: Reason = Reason.IN_DOUBT


@dataclass(frozen=True)
class Revoked:
    """The certificate that this card last logged in with has been revoked since."""

    insertion: int


@dataclass(frozen=True)
class OpenPgpInterrupted:
    """We have taken the OpenPGP applet in this reader from the program that was using it."""

    reader: str


@dataclass(frozen=True)
class Deauthenticate:
    user: str


@dataclass(frozen=True)
class Configured:
    ladder: Ladder
    lock_below: int = 1


@dataclass(frozen=True)
class Reported:
    """An outside handler's report about one person."""

    mechanism: Mechanism
    user: str
    success: bool


@dataclass(frozen=True)
class Excused:
    """Whether this person's screen may be open after a pull, because of a pause or the grace time.
    They are not authenticated then, but still have something to lose."""

    user: str
    is_excused: bool


@dataclass(frozen=True)
class HandlerSpoke:
    """An outside handler's text for the logins of this person that wait for it."""

    mechanism: Mechanism
    user: str
    text: str
    is_question: bool


@dataclass(frozen=True)
class HandlerLeft:
    mechanism: Mechanism


@dataclass(frozen=True)
class Unanswered:
    """The handler that this attempt has asked is not there, or has taken too long."""

    attempt: int
    mechanism: Mechanism


@dataclass(frozen=True)
class Begin:
    """A login starts. With a PIN it never prompts; without one it is a conversation."""

    attempt: int
    user: str
    pin: str | None = field(default=None, repr=False)
    wait: bool = False
    level: int | None = None  # for a conversation; None for the lowest level that needs a card
    late_notices: bool = False  # the caller can show a notice after the PIN too
    or_password: bool = False  # ask at once, card or no card; the answer may be a password
    pin_only: bool = False  # the answer is certainly no password
    pinpad: bool = True  # False if the caller may not be the person at the machine
    service: str | None = None  # the PAM service; such a caller is told a verdict, and obeys it
    keyring: bool = False  # give the caller the account's stored password
    ticket: bool = False  # let the caller have signatures for a Kerberos ticket
    keys: bool = False  # the caller shows the keys pressed on a pinpad that has no display
    # Where the caller is; see login/access.py.
    remote: bool = False
    away: bool = False
    forwarded: tuple[str, ...] = ()
    pins: Mapping[str, Pin] = field(default_factory=dict, hash=False)  # of the user's tokens
    password: Password = field(default_factory=Password)
    last_used: str = ""  # the token of the user's last login
    last_failure: Refusal | None = None  # which the lock screen has hidden behind its own message


@dataclass(frozen=True)
class PinEntered:
    attempt: int
    pin: str = field(repr=False)


@dataclass(frozen=True)
class Confirmed:
    attempt: int


@dataclass(frozen=True)
class Waited:
    """The time of a `Wait` effect is over."""

    attempt: int


@dataclass(frozen=True)
class TouchWanted:
    """The key has taken the PIN, and waits for a touch before it signs."""

    attempt: int


@dataclass(frozen=True)
class Cancelled:
    attempt: int
    why: Refusal | None = None  # if not because the caller said so


@dataclass(frozen=True)
class Ready:
    """The card is worth asking a PIN for."""

    tries_left: int | None
    pinpad: bool = False  # the reader will do the asking


@dataclass(frozen=True)
class Proved:
    """The card gave the proof of rule 1."""

    password: bytes = field(default=b"", repr=False)  # the account's, for the keyring
    ticket: str = field(default="", repr=False)  # what kinit needs; see daemon/tickets.py


@dataclass(frozen=True)
class Refused:
    refusal: Refusal
    pin_sent: bool


Outcome = Ready | Proved | Refused


@dataclass(frozen=True)
class Examined:
    """The result of an `Examine` effect."""

    attempt: int
    insertion: int
    outcome: Outcome


Event = (
    Observed
    | Blinded
    | Failed
    | Stalled
    | Fact
    | PinKnown
    | ReadsSlowly
    | Disowned
    | Doubted
    | Revoked
    | OpenPgpInterrupted
    | Deauthenticate
    | Configured
    | Reported
    | Excused
    | HandlerSpoke
    | HandlerLeft
    | Unanswered
    | Begin
    | PinEntered
    | Confirmed
    | Waited
    | TouchWanted
    | Cancelled
    | Examined
)
