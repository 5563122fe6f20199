"""One reader: the decision matrix of NIST IR 7206, and who owns the card in it."""

from collections.abc import Callable, Iterator

from handlerd.machine import effects
from handlerd.machine.chart import Chart, Table
from handlerd.machine.events import Identity, Reason, Slot

_LEAVES = {
    "removed": ("empty", "report_loss", "release"),
    "lost": ("empty", "report_loss", "release"),
    "reinserted": ("identifying", "report_loss", "release", "identify"),
}

TABLE: Table = {
    "empty": {
        "inserted": ("identifying", "identify"),
    },
    # The daemon has just started, and its last run was watching a card here.
    "resuming": {
        **_LEAVES,
        "unchanged": ("identifying", "identify"),
    },
    "identifying": {
        **_LEAVES,
        "identified": ("present", "note_identity", "offer"),
        "owner_changed": ("present", "note_identity", "offer"),
    },
    "present": {
        **_LEAVES,
        "identified": ("present", "note_identity"),
        "owner_changed": ("present", "note_identity"),
        "proved": ("authenticated", "grant"),
    },
    "authenticated": {
        **_LEAVES,
        "identified": ("authenticated", "note_identity"),
        "owner_changed": ("present", "disown", "note_identity"),
        "deauthenticated": ("present", "withdraw"),
    },
}
CHART = Chart(TABLE)


class Reader:
    def __init__(
        self, name: str, emit: Callable[[effects.Effect], None], numbers: Iterator[int]
    ) -> None:
        self.name = name
        self.state = "empty"
        self.counter = 0
        self.identity = Identity()
        self.insertion = 0  # never reused; 0 while there is none
        self._emit = emit
        self._numbers = numbers

    def fire(self, event: str, detail: object = None) -> bool:
        return CHART.fire(self, event, detail)

    def observe(self, slot: Slot) -> None:
        """The input side of the decision matrix: card now, card before, reinserted."""
        moved = slot.counter != self.counter
        self.counter = slot.counter
        if not slot.present:
            self.fire("removed", Reason.REMOVED)
        elif self.state == "empty":
            self.fire("inserted")
        elif moved:
            self.fire("reinserted", Reason.REINSERTED)
        else:
            if self.state == "resuming":
                self.mind_the_gap()
            self.fire("unchanged")

    def mind_the_gap(self) -> None:
        """Nobody watched for a while, and only the counter can vouch for that time.

        A token that is its own reader keeps the count zero however often it is plugged in.
        """
        if self.counter == 0:
            self.fire("reinserted", Reason.UNWATCHED)

    # The actions of the table.

    def identify(self, _: object) -> None:
        self.insertion = next(self._numbers)
        self._emit(effects.Identify(self.insertion, self.name, self.counter, self.identity))

    def note_identity(self, identity: Identity) -> None:
        self.identity = identity

    def offer(self, _: object) -> None:
        self._emit(effects.CardPresented(self.identity.user, self.name))

    def grant(self, _: object) -> None:
        self._emit(effects.Authenticated(self.identity.user, self.name))
        self._emit(effects.Probe(self.insertion, on=True))

    def withdraw(self, reason: Reason) -> None:
        self.report_loss(reason)
        self._emit(effects.Probe(self.insertion, on=False))

    def disown(self, _: object) -> None:
        self.withdraw(Reason.UNENROLLED)

    def report_loss(self, reason: Reason) -> None:
        self._emit(effects.Unauthenticated(self.identity.user, self.name, reason))

    def release(self, _: object) -> None:
        if self.insertion:
            self._emit(effects.Release(self.insertion))
        self.insertion = 0
        self.identity = Identity()
