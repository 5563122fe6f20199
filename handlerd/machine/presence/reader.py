"""One reader: the decision matrix of NIST IR 7206. ownership.py says whose card is in it."""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace

from handlerd.errors import Refusal
from handlerd.machine import effects
from handlerd.machine.chart import ELSE, IGNORED, STAY, Chart, Row, Table, ignoring
from handlerd.machine.events import (
    Fact,
    Identified,
    Identity,
    Outcome,
    Proved,
    Ready,
    Reason,
    Refused,
    Slot,
    Watched,
)
from handlerd.machine.presence.history import History
from handlerd.machine.presence.ownership import Ownership

_ANEW = ("remember", "release", "take_slot", "identify")
_MOVED = {
    "card_out": ("empty", "report_removal", "release", "take_slot"),
    "counter_moved": ("identifying", "report_reinsertion", *_ANEW),
}
_UNWATCHED = ("identifying", "report_unwatched", *_ANEW)
_SWAPPED = ("identifying", "report_swap", *_ANEW)
_LOST = ("empty", "report_loss", "remember", "release")
_HOLDS_A_CARD: Row = {
    "observed": {**_MOVED, ELSE: (STAY, "take_slot")},
    "paused": {"counter_is_zero": _UNWATCHED, ELSE: IGNORED},
    "doubted": ("identifying", "report_loss", *_ANEW),
    "lost": _LOST,
    "learned": {"another_card": _SWAPPED, ELSE: (STAY, "learn")},
}

TABLE: Table = {
    "empty": {
        "observed": {
            "card_out": (STAY, "take_slot"),
            ELSE: ("identifying", "take_slot", "identify"),
        },
        **ignoring("paused", "lost"),
    },
    # The daemon has just started, and its last run was watching a card here.
    "resuming": {
        "observed": {
            **_MOVED,
            "counter_is_zero": _UNWATCHED,
            ELSE: ("identifying", "remember", "take_slot", "identify"),
        },
        "paused": IGNORED,
        "lost": _LOST,
    },
    "identifying": {
        **_HOLDS_A_CARD,
        "learned": {"another_card": _SWAPPED, ELSE: ("present", "learn", "offer")},
    },
    "present": {
        **_HOLDS_A_CARD,
        "proved": ("authenticated", "grant", "start_probe"),
    },
    # For at least one of the card's accounts.
    "authenticated": {
        **_HOLDS_A_CARD,
        "proved": (STAY, "grant"),
        "deauthenticated": {
            "all_accounts": ("present", "withdraw", "stop_probe"),
            ELSE: (STAY, "withdraw"),
        },
    },
}
CHART = Chart(TABLE)


class Reader:
    def __init__(
        self,
        name: str,
        emit: Callable[[effects.Effect], None],
        numbers: Iterator[int],
        history: History | None = None,
        readers: Callable[[], Iterable["Reader"]] = tuple,
    ) -> None:
        self.name = name
        self.state = "empty"
        self.slot = Slot(False, 0)
        self.insertion = 0  # never reused; 0 while there is none
        self.proved: list[str] = []  # the accounts that the card is authenticated for
        self._resumed: Watched | None = None  # the card from before this start
        self._emit = emit
        self._numbers = numbers
        self._history = history or History()
        self._readers = readers
        self.ownership = Ownership(0, emit, self._history)

    @property
    def identity(self) -> Identity:
        """What the card has shown, with the accounts that it locks."""
        return self.ownership.shown.owned_by(self.ownership.users)

    @property
    def presumed_users(self) -> list[str]:
        """Those of its accounts that the card may not belong to."""
        card = self.ownership
        return [user for user in card.users if not (card.may_log_in(user) or user in self.proved)]

    @property
    def watched(self) -> Watched:
        presumed = self.ownership.state == "presumed"
        identity = self.ownership.owner if presumed else self.identity
        return self._resumed or Watched(self.slot.counter, identity, self.slot.atr, presumed)

    def fire(self, event: str, detail: object = None) -> None:
        CHART.fire(self, event, detail)

    def resume(self, card: Watched) -> None:
        self.state, self.slot, self._resumed = "resuming", Slot(True, card.counter, card.atr), card
        self.ownership.fire("compared", card.identity)

    def recheck_after_pause(self) -> None:
        """The daemon was not watching, so only pcscd's event counter can show a swap."""
        self.fire("paused")

    def presume(self) -> None:
        """Work out the presumed owners again. Called after every event."""
        if self.insertion:
            known = [r.ownership.owner for r in self._readers() if r.ownership.state == "known"]
            self.ownership.presume(self._history.owners_of_kind(self.name, self.slot.atr), known)

    def deauthenticate(self, users: Collection[str], reason: Reason) -> None:
        if ended := [user for user in self.proved if user in users]:
            self.fire("deauthenticated", (ended, reason))

    def note_tries(self, outcome: Outcome) -> None:
        match outcome:
            case Proved():
                self.ownership.tries_left = None
            case Ready(int(tries)) | Refused(Refusal(tries_left=int(tries))):
                self.ownership.tries_left = tries

    def hear(self, fact: Fact) -> None:
        self.fire("learned", fact)
        self.deauthenticate(set(self.proved) - set(self.ownership.users), Reason.UNENROLLED)

    # The guards of the table.

    def card_out(self, slot: Slot) -> bool:
        return not slot.present

    def counter_moved(self, slot: Slot) -> bool:
        return slot.counter != self.slot.counter

    def counter_is_zero(self, _: object) -> bool:
        """A token that is its own reader keeps the count zero however often it is plugged in."""
        return self.slot.counter == 0

    def another_card(self, fact: Fact) -> bool:
        return self.ownership.is_contradicted_by(fact)

    def all_accounts(self, what: tuple[list[str], Reason]) -> bool:
        return what[0] == self.proved

    # The actions of the table.

    def take_slot(self, slot: object) -> None:
        if isinstance(slot, Slot):
            self.slot = replace(slot, atr=slot.atr or self.slot.atr)

    def identify(self, _: object) -> None:
        same, self._resumed = self._resumed, None
        known = same.identity if same and not same.presumed else Identity()
        kept = self._history.take_given_up(self.name, self.slot)
        self.insertion = next(self._numbers)
        self.ownership = Ownership(self.insertion, self._emit, self._history, kept, known)
        self.presume()
        self._emit(effects.Identify(self.insertion, self.name, self.slot.counter, known))

    def learn(self, fact: Fact) -> None:
        self.ownership.learn(fact)
        self.presume()
        if isinstance(fact, Identified):
            self._history.note_card(self.name, self.slot.atr, self.identity)

    def offer(self, _: object) -> None:
        for user in self.ownership.users or [""]:
            self._emit(effects.CardPresented(user, self.name))

    def grant(self, user: str) -> None:
        if user not in self.proved:
            self.proved.append(user)
            self._emit(effects.Authenticated(user, self.name))

    def withdraw(self, what: tuple[list[str], Reason]) -> None:
        users, reason = what
        for user in users:
            self.proved.remove(user)
            self._emit(effects.Unauthenticated(user, self.name, reason))

    def start_probe(self, _: object) -> None:
        self._emit(effects.Probe(self.insertion, on=True))

    def stop_probe(self, _: object) -> None:
        self._emit(effects.Probe(self.insertion, on=False))

    def report_removal(self, _: object) -> None:
        self.report_loss(Reason.REMOVED)

    def report_reinsertion(self, _: object) -> None:
        self.report_loss(Reason.REINSERTED)

    def report_unwatched(self, _: object) -> None:
        self.report_loss(Reason.UNWATCHED)

    def report_swap(self, _: object) -> None:
        self.report_loss(Reason.IN_DOUBT)

    def report_loss(self, reason: Reason) -> None:
        for user in self.ownership.users or [""]:
            presumed = user in self.presumed_users
            self._emit(effects.Unauthenticated(user, self.name, reason, presumed))

    def remember(self, reason: object) -> None:
        if reason is not Reason.READER_LOST:  # a token that was unplugged is certainly out
            self._history.note_given_up(self.name, self.watched)

    def release(self, _: object) -> None:
        if self.insertion:
            self._emit(effects.Release(self.insertion))
        self.insertion, self.proved, self._resumed = 0, [], None
        self.ownership = Ownership(0, self._emit, self._history)
