"""One reader: the decision matrix of NIST IR 7206. ownership.py says whose card is in it."""

from collections.abc import Callable, Collection, Iterator

from handlerd.machine import effects
from handlerd.machine.chart import Chart, Table
from handlerd.machine.events import Fact, Identified, Identity, Reason, Slot, Watched
from handlerd.machine.presence.history import History
from handlerd.machine.presence.ownership import Ownership

_LEAVES = {
    "removed": ("empty", "report_loss", "release"),
    "lost": ("empty", "report_loss", "remember", "release"),
    "reinserted": ("identifying", "report_loss", "remember", "release", "identify"),
}

TABLE: Table = {
    "empty": {
        "inserted": ("identifying", "identify"),
    },
    # The daemon has just started, and its last run was watching a card here.
    "resuming": {
        **_LEAVES,
        "unchanged": ("identifying", "remember", "identify"),
    },
    "identifying": {
        **_LEAVES,
        "identified": ("present", "offer"),
    },
    "present": {
        **_LEAVES,
        "proved": ("authenticated", "grant", "start_probe"),
    },
    # For at least one of the card's accounts.
    "authenticated": {
        **_LEAVES,
        "proved": ("authenticated", "grant"),
        "some_deauthenticated": ("authenticated", "withdraw"),
        "deauthenticated": ("present", "withdraw", "stop_probe"),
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
    ) -> None:
        self.name = name
        self.state = "empty"
        self.counter = 0
        self.atr = b""
        self.insertion = 0  # never reused; 0 while there is none
        self.ownership = Ownership(0, emit)
        self.proved: list[str] = []  # the accounts that the card is authenticated for
        self._earlier: Watched | None = None  # the card before this observation, or this start
        self._emit = emit
        self._numbers = numbers
        self._history = history or History()

    @property
    def identity(self) -> Identity:
        """What the card has shown, with the accounts that it locks."""
        return self.ownership.shown.owned_by(self.ownership.users)

    @property
    def watched(self) -> Watched:
        presumed = self.ownership.state == "presumed"
        identity = (
            self.ownership.owner.owned_by(self.ownership.users) if presumed else self.identity
        )
        return self._earlier or Watched(self.counter, identity, self.atr, presumed)

    def fire(self, event: str, detail: object = None) -> bool:
        return CHART.fire(self, event, detail)

    def resume(self, card: Watched) -> None:
        self.state, self.counter, self.atr, self._earlier = "resuming", card.counter, card.atr, card
        self.ownership.suggest(card.identity)

    def observe(self, slot: Slot) -> None:
        """The input side of the decision matrix: card now, card before, reinserted."""
        moved, before = slot.counter != self.counter, self.watched
        self.counter, self.atr = slot.counter, slot.atr or self.atr
        if not slot.present:
            self.fire("removed", Reason.REMOVED)
        elif self.state == "empty":
            self.fire("inserted")
        elif moved:
            self._earlier = before  # the counter and the ATR are already those of the new card
            self.fire("reinserted", Reason.REINSERTED)
        else:
            if self.state == "resuming":
                self.recheck_after_pause()
            self.fire("unchanged")

    def recheck_after_pause(self) -> None:
        """The daemon was not watching, so only pcscd's event counter can show a swap.

        A token that is its own reader keeps the count zero however often it is plugged in.
        """
        if self.counter == 0:
            self.fire("reinserted", Reason.UNWATCHED)

    def learn(self, fact: Fact) -> None:
        self.ownership.learn(fact, self._history)
        if isinstance(fact, Identified):
            self._history.note_card(self.name, self.atr, self.identity)
        owners = self.ownership.users if self.ownership.state == "known" else ()
        self.deauthenticate(set(self.proved) - set(owners), Reason.UNENROLLED)

    def deauthenticate(self, users: Collection[str], reason: Reason) -> None:
        if ended := [user for user in self.proved if user in users]:
            event = "deauthenticated" if ended == self.proved else "some_deauthenticated"
            self.fire(event, (ended, reason))

    # The actions of the table.

    def identify(self, _: object) -> None:
        same, self._earlier = self._earlier, None
        self.insertion = next(self._numbers)
        self.ownership = Ownership(self.insertion, self._emit)
        self.ownership.suggest(self._history.presume(self.name, self.counter, self.atr))
        known = same.identity if same and not same.presumed else Identity()
        self._emit(effects.Identify(self.insertion, self.name, self.counter, known))

    def offer(self, _: object) -> None:
        for user in self.ownership.users or [""]:
            self._emit(effects.CardPresented(user, self.name))

    def grant(self, user: str | None) -> None:
        if (user := user or self.identity.user) not in self.proved:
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

    def report_loss(self, reason: Reason) -> None:
        for user in self.ownership.users or [""]:
            presumed = user in self.ownership.presumed_users
            self._emit(effects.Unauthenticated(user, self.name, reason, presumed))

    def remember(self, reason: Reason | None) -> None:
        if reason is not Reason.READER_LOST:  # a token that was unplugged is certainly out
            self._history.note_given_up(self.name, self.watched)

    def release(self, _: object) -> None:
        if self.insertion:
            self._emit(effects.Release(self.insertion))
        self.insertion, self.proved, self._earlier = 0, [], None
        self.ownership = Ownership(0, self._emit)
