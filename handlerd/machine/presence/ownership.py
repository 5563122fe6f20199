"""Whose card is this? One machine for each insertion answers that (rule 8).

    unread    Not settled yet, and there is nobody to presume. Its removal locks nobody.
    presumed  Not settled yet, but history.py suggests owners. Its removal locks them.
    known     An enrolment or a mapping rule names the owner. Only such a card can log in.
    nobodys   The card was read and looked up, and belongs to no account. It locks nobody.

A failure never takes an owner away. It leads to another try, for as long as the card is in.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

from handlerd.machine import effects
from handlerd.machine.chart import ELSE, IGNORED, STAY, Chart, Row, Table
from handlerd.machine.effects import Step
from handlerd.machine.events import (
    Fact,
    Hidden,
    Identified,
    Identity,
    LookupFailed,
    NotEnrolled,
    Unreadable,
)
from handlerd.machine.login.entry import Pin
from handlerd.machine.presence.history import History

_IDENTIFIED = {
    "has_owner": ("known", "note_answer"),
    # The directory's answer may be incomplete, so it takes no earlier owner away.
    "had_owner": ("presumed", "note_answer"),
    ELSE: ("nobodys", "note_answer"),
}
_UNSETTLED: Row = {
    "identified": _IDENTIFIED,
    "compared": {"someone_fits": ("presumed", "take_owner"), ELSE: ("unread", "take_owner")},
    "hidden": (STAY, "note_hidden"),
    "unreadable": {"no_contact": (STAY, "retry_or_reset"), ELSE: (STAY, "retry")},
    "lookup_failed": {
        "no_account": ("nobodys", "retry_lookup"),
        ELSE: (STAY, "keep_owner", "retry_lookup"),
    },
    "not_enrolled": IGNORED,
}

TABLE: Table = {
    "unread": _UNSETTLED,
    "presumed": _UNSETTLED,
    "known": {
        "identified": _IDENTIFIED,
        "compared": IGNORED,
        "hidden": IGNORED,
        "unreadable": {"no_contact": (STAY, "doubt"), ELSE: IGNORED},
        "lookup_failed": (STAY, "retry_lookup"),
        "not_enrolled": ("nobodys", "note_unenrolled"),
    },
    "nobodys": {
        "identified": _IDENTIFIED,
        "compared": IGNORED,
        "hidden": ("unread", "note_hidden"),  # an applet has been loaded onto it
        # It is being read again, because it may have been given a key.
        "unreadable": {"no_contact": (STAY, "doubt"), ELSE: (STAY, "read_again")},
        "lookup_failed": (STAY, "retry_lookup"),
        "not_enrolled": IGNORED,
    },
}
CHART = Chart(TABLE)

_EVENTS = {
    Identified: "identified",
    Hidden: "hidden",
    Unreadable: "unreadable",
    LookupFailed: "lookup_failed",
    NotEnrolled: "not_enrolled",
}
_SHORTEST_DELAY, _LONGEST_DELAY = 0.1, 30.0
_ERRORS_BEFORE_RESET = 2
_NO_CARD = Identity()


def presumed_owner(kept: Identity, alike: Sequence[str], known: Collection[Identity]) -> Identity:
    """The card keeps the owner that it had, unless that very card is known in another reader.
    Otherwise it belongs to everyone who has had one `alike`, except while theirs is in elsewhere.
    """
    if kept.fingerprint and kept.user:
        if all(card.fingerprint != kept.fingerprint for card in known):
            return kept
        kept = _NO_CARD
    elsewhere = {user for card in known for user in card.users}
    users = dict.fromkeys((*kept.users, *alike))
    return Identity().owned_by(user for user in users if user not in elsewhere)


def is_another_card(before: frozenset[str], now: frozenset[str]) -> bool:
    """By their `keys`. A card that has one of its earlier keys is still the same card."""
    return bool(before) and not before & now


class Ownership:
    def __init__(
        self,
        insertion: int,
        emit: Callable[[effects.Effect], None],
        history: History,
        kept: Identity = _NO_CARD,
        known: Identity = _NO_CARD,
    ) -> None:
        """This is probably the card `kept`, and by the event counter certainly the card `known`."""
        self.state = "unread"
        self.problem = ""  # why it is not known, or what a known card's owner should be told
        self.shown = Identity()  # the profile and the fingerprint that this card has shown
        self.owner = Identity()  # the card that it is known or presumed to be
        self.kept = kept  # with the owners that it had, whom no answer confirms just now
        self.pin: Pin | None = None  # once the card has shown its key
        self.tries_left: int | None = None  # as the last login found them
        self.reads_slowly = False
        self._answer = Identified(insertion, known, keys=frozenset({known.fingerprint}) - {""})
        self._emit = emit
        self._history = history
        self._waited = 0.0
        self._transmit_errors = 0  # in a row
        self._was_reset = False

    @property
    def users(self) -> tuple[str, ...]:
        """The accounts that are locked when the card leaves."""
        former = self.kept.users if self.state == "known" else ()
        return () if self.state == "nobodys" else self.owner.users + former

    @property
    def likely_users(self) -> tuple[str, ...]:
        """The same, unless they are presumed from the ATR alone, which many cards share."""
        return self.users if self.owner.fingerprint else ()

    @property
    def name(self) -> str:
        return self._answer.name

    def may_log_in(self, user: str) -> bool:
        return self.state == "known" and user in self.owner.users

    def is_contradicted_by(self, fact: Fact) -> bool:
        """Whether a card that may have an owner has been swapped without pcscd noticing."""
        before = self._answer
        match fact:
            case Identified() | LookupFailed() if self.state != "nobodys":
                return is_another_card(before.keys, fact.keys)
            case Hidden() if self.state != "nobodys":
                return bool(before.keys) and fact.profile != before.identity.profile
        return False

    def fire(self, event: str, detail: object = None) -> None:
        CHART.fire(self, event, detail)

    def learn(self, fact: Fact) -> None:
        self._was_reset |= isinstance(fact, Unreadable) and fact.was_reset
        self.fire(_EVENTS[type(fact)], fact)

    def presume(self, alike: Sequence[str], known: Collection[Identity]) -> None:
        self.fire("compared", presumed_owner(self.kept, alike, known))

    def _former_owners(self, fact: Identified) -> list[str]:
        """Those whom a directory that is offline may have left out of this answer."""
        earlier = self._history.recall(fact.identity.fingerprint).users if fact.may_change else ()
        removed = () if fact.account_missing else self._answer.named_locally
        return [user for user in earlier if user not in (*fact.identity.users, *removed)]

    # The guards of the table.

    def has_owner(self, fact: Identified) -> bool:
        return bool(fact.identity.user)

    def had_owner(self, fact: Identified) -> bool:
        return bool(self._former_owners(fact))

    def someone_fits(self, owner: Identity) -> bool:
        return bool(owner.user)

    def no_contact(self, fact: Unreadable) -> bool:
        return fact.transmit_error

    def no_account(self, fact: LookupFailed) -> bool:
        return fact.named == () and not self._history.recall(fact.identity.fingerprint).user

    # The actions of the table.

    def take_owner(self, owner: Identity) -> None:
        self.owner = owner

    def keep_owner(self, fact: LookupFailed) -> None:
        if users := self._history.recall(fact.identity.fingerprint).users or fact.named:
            self.kept = fact.identity.owned_by(users)

    def note_answer(self, fact: Identified) -> None:
        self.kept = fact.identity.owned_by(self._former_owners(fact))
        self.shown, self.owner, self.problem = fact.identity, fact.identity, fact.problem
        self._answer = fact
        if fact.may_change:
            self.retry_lookup(fact)
        else:
            self._waited = 0.0

    def note_unenrolled(self, _: object) -> None:
        self.note_answer(replace(self._answer, identity=self.shown.owned_by(()), problem=""))

    def note_hidden(self, fact: Hidden) -> None:
        self.shown, self._transmit_errors = Identity(fact.profile), 0
        self.problem = "The card shows whose it is only after the PIN."

    def retry(self, fact: Unreadable) -> None:
        self._transmit_errors = 0
        self._retry(Step.LOOK_UP if self.shown.fingerprint else Step.READ, fact.problem)

    def read_again(self, _: object) -> None:
        self._retry(Step.READ, self.problem)

    def retry_or_reset(self, fact: Unreadable) -> None:
        """A token that lost its power fails until it is reset. A reset also ends the sessions of
        other programs, so each insertion gets one at most."""
        self._transmit_errors += 1
        reset = self._transmit_errors >= _ERRORS_BEFORE_RESET and not self._was_reset
        self._retry(Step.RESET if reset else Step.READ, fact.problem)

    def retry_lookup(self, fact: LookupFailed | Identified) -> None:
        self.shown, self._transmit_errors = fact.identity, 0
        self._answer = replace(self._answer, keys=fact.keys)
        self._retry(Step.LOOK_UP, fact.problem)

    def doubt(self, _: object) -> None:
        self._emit(effects.Doubt(self._answer.insertion))

    def _retry(self, step: Step, problem: str) -> None:
        """Each delay is a quarter of the time so far, so a short fault is over soon after."""
        delay = min(max(self._waited / 4, _SHORTEST_DELAY), _LONGEST_DELAY)
        self._waited, self.problem = self._waited + delay, problem
        self._emit(effects.Retry(self._answer.insertion, delay, step))
