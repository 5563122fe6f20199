"""Rule 9 in every order of events, and the faults that this search must be able to find."""

from dataclasses import replace
from pathlib import Path

import pytest

from handlerd.machine.lock import desktops as table
from handlerd.machine.lock import events
from handlerd.machine.lock.journal import Journal
from tests.exhaustive import desktops
from tests.exhaustive.search import Search, Violation
from tests.exhaustive.world import World

DEPTH = 3


@pytest.mark.parametrize("desktop", desktops.ALL)
def test_every_order_and_the_docs_have_the_number_of_states(desktop):
    states = sum(Search(desktop, reports).run(DEPTH) for reports in (True, False))
    manual = (Path(__file__).parents[2] / "docs/tested.md").read_text()
    assert f"(`{desktop.__name__}`) | {states:,} |" in manual


def no_lock_for_a_locked_kde(patch):
    patch.setattr(table, "named", lambda _: table.Desktop(sets_hint=True, hint_is_proof=True))


def late_login_outlives_the_card(patch):
    def note_completion(journal, user, service, by_card, now):
        journal.completions[user] = now, False

    patch.setattr(Journal, "note_completion", note_completion)


def prompt_counts_as_a_login(patch):
    def note_prompt(journal, user, now):
        journal.completions[user] = now, False

    patch.setattr(Journal, "note_prompt", note_prompt)


def first_login_is_not_reported(patch):
    def note_completion(journal, user, service, by_card, now):
        journal.completions[user] = 0, True

    patch.setattr(Journal, "note_completion", note_completion)


def restart_takes_a_sent_lock_for_confirmed(patch):
    def load(world):
        screens = world.saved.screens.items()
        return replace(world.saved, screens={p: replace(s, confirmed=s.asked) for p, s in screens})

    patch.setattr(World, "load", load)


def hint_comes_from_a_cache(patch):
    def perform(world, effect, real=World.perform):
        if isinstance(effect, events.Read) and world.backlog is not None:
            world.tell(events.Seen(world.machine.facts.screens[effect.path].session, world.tick()))
        else:
            real(world, effect)

    patch.setattr(World, "perform", perform)


def failed_call_forgets_the_sessions(patch):
    def fail(world):
        world.backlog = [message for message in world.backlog if message[0] == "hint"]
        world.tell(events.Listed(()))

    patch.setattr(World, "fail", fail)


def lock_is_repeated_although_logins_go_unseen(patch):
    def last_login(journal, user, real=Journal._last_login):
        return [*real(journal, user)[:2], True]

    patch.setattr(Journal, "_last_login", last_login)


@pytest.mark.parametrize(
    ("fault", "desktop", "reports", "finding"),
    [
        (no_lock_for_a_locked_kde, desktops.Kde, True, "stays open"),
        (late_login_outlives_the_card, desktops.Kde, True, "stays open"),
        (prompt_counts_as_a_login, desktops.Gnome, True, "stays open"),
        (first_login_is_not_reported, desktops.Xfce, True, "stays open"),
        (restart_takes_a_sent_lock_for_confirmed, desktops.Deaf, True, "restart of the agent"),
        (hint_comes_from_a_cache, desktops.Gnome, True, "stays open"),
        (failed_call_forgets_the_sessions, desktops.Gnome, True, "stays open"),
        (lock_is_repeated_although_logins_go_unseen, desktops.Sway, False, "locked again twice"),
    ],
)
def test_fault_is_found_when_it_is_put_back(monkeypatch, fault, desktop, reports, finding):
    fault(monkeypatch)
    with pytest.raises(Violation, match=finding):
        Search(desktop, reports).run(DEPTH + 2)
