"""Whose card is this? One machine for each insertion answers that (rule 8).

    unread    Not settled yet, and there is nobody to presume. Its removal locks nobody.
    presumed  Not settled yet, but history.py suggests an owner. Its removal locks that owner.
    known     An enrolment or a mapping rule names the owner. Only such a card can log in.
    nobodys   The card was read and looked up, and belongs to no account. It locks nobody.

A failure never takes an owner away. It leads to another try, for as long as the card is in.
"""

from collections.abc import Callable, Collection

from handlerd.machine import effects
from handlerd.machine.chart import Chart, Table
from handlerd.machine.effects import Step
from handlerd.machine.events import Fact, Hidden, Identified, Identity, LookupFailed, Unreadable
from handlerd.machine.presence.history import History

_SETTLES = {
    "owner_found": ("known", "note_answer"),
    "no_owner": ("nobodys", "note_answer"),
    # The directory's answer may be incomplete, so it takes no earlier owner away.
    "some_owners": ("known", "note_answer", "retry_lookup"),
    "former_owner": ("presumed", "retry_lookup"),
    "no_owner_yet": ("nobodys", "retry_lookup"),
}

TABLE: Table = {
    "unread": {
        **_SETTLES,
        "owner_presumed": ("presumed", "presume"),
        "hidden": ("unread", "note_hidden"),
        "read_failed": ("unread", "retry"),
        "transmit_failed": ("unread", "retry_or_reset"),
        "lookup_failed": ("unread", "retry_lookup"),
        "no_account": ("nobodys", "retry_lookup"),
    },
    "presumed": {
        **_SETTLES,
        "owner_presumed": ("presumed", "presume"),
        "presumption_dropped": ("unread",),
        "hidden": ("presumed", "note_hidden"),
        "read_failed": ("presumed", "retry"),
        "transmit_failed": ("presumed", "retry_or_reset"),
        "lookup_failed": ("presumed", "retry_lookup"),
        "no_account": ("nobodys", "retry_lookup"),
    },
    "known": {
        **_SETTLES,
        "transmit_failed": ("known", "doubt"),
        "lookup_failed": ("known", "retry_lookup"),
        "no_account": ("known", "retry_lookup"),
    },
    "nobodys": {
        **_SETTLES,
        "hidden": ("unread", "note_hidden"),  # an applet has been loaded onto it
        "transmit_failed": ("nobodys", "doubt"),
        "lookup_failed": ("nobodys", "retry_lookup"),
        "no_account": ("nobodys", "retry_lookup"),
    },
}
CHART = Chart(TABLE)

_SHORTEST_DELAY, _LONGEST_DELAY = 0.1, 30.0
_ERRORS_BEFORE_RESET = 2


class Ownership:
    def __init__(self, insertion: int, emit: Callable[[effects.Effect], None]) -> None:
        self.state = "unread"
        self.problem = ""  # why it is not known, or what a known card's owner should be told
        self.shown = Identity()  # the profile and the fingerprint that this card has shown
        self.owner = Identity()  # the card that it is known or presumed to be
        self._former: tuple[str, ...] = ()  # owners whom the directory does not confirm just now
        self._insertion = insertion
        self._emit = emit
        self._waited = 0.0
        self._transmit_errors = 0  # in a row
        self._was_reset = False

    @property
    def users(self) -> tuple[str, ...]:
        """The accounts that are locked when the card leaves."""
        return self.owner.users + self._former if self.state in ("presumed", "known") else ()

    @property
    def presumed_users(self) -> list[str]:
        return [user for user in self.users if not self.may_log_in(user)]

    @property
    def likely_users(self) -> tuple[str, ...]:
        """The same, unless they are presumed from the ATR alone, which many cards share."""
        return self.users if self.owner.fingerprint else ()

    def may_log_in(self, user: str) -> bool:
        return self.state == "known" and user in self.owner.users

    def fire(self, event: str, detail: object = None) -> bool:
        return CHART.fire(self, event, detail)

    def suggest(self, owner: Identity) -> None:
        if owner.user:
            self.fire("owner_presumed", owner)

    def learn(self, fact: Fact, history: History) -> None:
        match fact:
            case Identified(_, identity, may_change=True):
                earlier = history.recall(identity.fingerprint).users
                self.owner = identity
                self._former = tuple(user for user in earlier if user not in identity.users)
                without = "former_owner" if earlier else "no_owner_yet"
                self.fire("some_owners" if identity.user else without, fact)
            case Identified(_, identity):
                self._former, self._waited = (), 0.0
                self.fire("owner_found" if identity.user else "no_owner", fact)
            case Hidden():
                self.fire("hidden", fact)
            case Unreadable():
                self._was_reset |= fact.was_reset
                self.fire("transmit_failed" if fact.transmit_error else "read_failed", fact)
            case _:
                users = history.recall(fact.identity.fingerprint).users or fact.named
                self.suggest(fact.identity.owned_by(users or ()))
                self.fire("no_account" if users == () else "lookup_failed", fact)

    def compare(self, known: Collection[Identity]) -> None:
        """Drop a presumption if the owner's card is among the known ones, in another reader."""
        if self.owner.fingerprint:
            elsewhere = any(card.fingerprint == self.owner.fingerprint for card in known)
        else:
            elsewhere = all(any(user in card.users for card in known) for user in self.users)
        if elsewhere:
            self.fire("presumption_dropped")

    # The actions of the table.

    def presume(self, owner: Identity) -> None:
        self.owner, self._former = owner, ()

    def note_answer(self, fact: Identified) -> None:
        self.shown, self.owner, self.problem = fact.identity, fact.identity, fact.problem

    def note_hidden(self, fact: Hidden) -> None:
        self.shown, self._transmit_errors = Identity(fact.profile), 0
        self.problem = "The card shows whose it is only after the PIN."

    def retry(self, fact: Unreadable) -> None:
        self._transmit_errors = 0
        self._retry(Step.LOOK_UP if self.shown.fingerprint else Step.READ, fact.problem)

    def retry_or_reset(self, fact: Unreadable) -> None:
        """A token that lost its power fails until it is reset. A reset also ends the sessions of
        other programs, so each insertion gets one at most."""
        self._transmit_errors += 1
        reset = self._transmit_errors >= _ERRORS_BEFORE_RESET and not self._was_reset
        self._retry(Step.RESET if reset else Step.READ, fact.problem)

    def retry_lookup(self, fact: LookupFailed | Identified) -> None:
        self.shown, self._transmit_errors = fact.identity, 0
        self._retry(Step.LOOK_UP, fact.problem)

    def doubt(self, _: object) -> None:
        self._emit(effects.Doubt(self._insertion))

    def _retry(self, step: Step, problem: str) -> None:
        """Each delay is a quarter of the time so far, so a short fault is over soon after."""
        delay = min(max(self._waited / 4, _SHORTEST_DELAY), _LONGEST_DELAY)
        self._waited, self.problem = self._waited + delay, problem
        self._emit(effects.Retry(self._insertion, delay, step))
