"""Rule 9 with a pause and a grace time, in every order of events."""

from pathlib import Path

import pytest

from handlerd.machine.lock import losses, rule
from handlerd.machine.lock.facts import SECOND
from tests.exhaustive import desktops
from tests.exhaustive.search import Search, Violation
from tests.exhaustive.world import World

DEPTH = 3
_SECONDS = 2  # of both; less than the world's `wait`


class PatientWorld(World):
    """A pull is excused if the card is back before any time has passed or anything has failed."""

    grace = _SECONDS * SECOND
    excusable = False
    owed_before = False  # the pull that is excusable

    def steps(self):
        calm = self.daemon and self.machine
        more = {"pause": calm and not self.journal.pauses, "unpause": calm and self.journal.pauses}
        return super().steps() + [step for step, can in more.items() if can]

    def properties(self):
        cards = {"reader": {"ownership": "known", "id": "hers"}} if self.card else {}
        return super().properties() | {"Cards": cards}

    def pull(self):
        self.owed_before = self.must_lock
        super().pull()
        self.excusable = True

    def insert(self):
        super().insert()
        self.must_lock &= self.owed_before or not self.excusable

    def pause(self):
        self.journal.note_pause("alice", _SECONDS, self.tick())
        self.publish()

    def unpause(self):
        self.excusable = False
        self.journal.pauses.clear()
        self.publish()

    def wait(self):
        self.excusable = False
        super().wait()
        self.journal.pauses.clear()
        if self.daemon:
            self.publish()
        super().wait()  # for the alarm

    def timer(self):
        self.wait()


def test_every_order_and_the_docs_have_the_number_of_states():
    kinds = desktops.Gnome, desktops.Kde
    states = sum(Search(kind, True, PatientWorld).run(DEPTH) for kind in kinds)
    assert f"| {states:,} |" in (Path(__file__).parents[2] / "docs/tested.md").read_text()


def test_pause_that_ends_without_its_lock_is_found(monkeypatch):
    def hold(whose, held, *more):
        outcome = rule.hold(whose, held, *more)
        return rule.Hold.DROP if held.was_paused and outcome is rule.Hold.LOCK else outcome

    monkeypatch.setattr(losses, "hold", hold)
    with pytest.raises(Violation, match="stays open"):
        Search(desktops.Gnome, True, PatientWorld).run(DEPTH)
