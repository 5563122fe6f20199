"""A pause and the grace time, in the lock machine."""

import pytest

from handlerd.errors import Refusal
from handlerd.machine import news
from handlerd.machine.lock import events
from handlerd.machine.lock.explanation import Absence
from handlerd.machine.lock.facts import SECOND
from handlerd.machine.lock.journal import LONGEST_PAUSE, check_pause
from tests.support import lock_machine


class Agent(lock_machine.Agent):
    """Alice is at her desktop, with her card in."""

    def __init__(self, **settings):
        self.cards = {}
        super().__init__(**settings)
        self.start("1")
        self.insert()

    def properties(self):
        here = {reader: card for reader, card in self.cards.items() if reader in self.owners}
        return super().properties() | {"Cards": here}

    def insert(self, card="hers", reader="alice", user="alice", ownership="known"):
        self.owners = self.owners | {reader: {user: False} if user else {}}
        self.presumed = {reader: [user]} if ownership == "presumed" else {}
        self.cards[reader] = {"ownership": ownership} | ({"id": card} if card else {})
        self.publish()

    def pause(self, seconds):
        self.journal.note_pause("alice", seconds, self.now)
        self.publish()

    def locks_after(self, seconds):
        """Not before then, to a tenth of a second."""
        self.wait(max(seconds - 0.1, 0))
        early = bool(self.locks) and seconds > 0
        self.wait(0.2 * bool(seconds))
        return bool(self.locks) and not early


@pytest.fixture
def agent():
    return Agent(grace=3 * SECOND)


@pytest.mark.parametrize("reason", ["removed", "reinserted", "reader-lost"])
def test_same_card_within_the_grace_time_drops_the_lock(agent, reason):
    agent.lose(reason=reason)
    agent.wait(2)
    agent.insert(reader="another port")
    agent.wait(100)
    assert agent.locks == []


def test_grace_ends_on_time_through_a_loose_contact_and_a_restart(agent):
    agent.lose()
    agent.wait(1)
    agent.insert("", ownership="presumed")
    agent.lose(presumed=True)
    agent.run(agent.stop())
    assert agent.locks_after(2)


@pytest.mark.parametrize(
    "then",
    [
        lambda agent: agent.insert("her spare"),
        lambda agent: agent.insert("", user="", ownership="nobodys"),
        lambda agent: agent.post(events.Sleeping()),
        lambda agent: agent.post(news.Absent()),
        lambda agent: agent.post(news.Changed({"Watching": False, "Cards": {}})),
        lambda agent: agent.lose(reason="in-doubt"),
    ],
)
def test_what_ends_the_grace_time_at_once(agent, then):
    agent.lose()
    assert agent.locks == []
    then(agent)
    assert agent.locks_after(0)


def test_no_grace_for_a_loss_that_is_no_pull_or_that_was_missed(agent):
    agent.lose(reason="pcscd-lost")
    facts = (other := Agent(grace=3 * SECOND)).stop()
    other.lose()
    other.run(facts)
    assert (agent.locks_after(0), other.locks_after(0)) == (True, True)


def test_card_that_was_in_all_along_is_not_another_card(agent):
    agent.insert("his", "bob", "bob")
    agent.lose()
    assert agent.locks_after(3)


def test_password_or_another_token_within_the_grace_time_is_evidence(agent):
    agent.lose()
    agent.complete()
    agent.wait(10)
    assert agent.locks == []


@pytest.mark.parametrize("restart", [False, True])
def test_pause_locks_at_its_end_if_the_card_is_out(agent, restart):
    agent.pause(60)
    agent.lose()
    agent.complete()  # she has typed her password after an idle lock
    agent.insert("his", "bob", "bob")
    agent.post(news.Absent())
    if restart:
        agent.run(agent.stop())
    assert agent.locks_after(60)


def test_pause_ends_without_a_lock_if_a_card_of_hers_is_back(agent):
    agent.pause(60)
    agent.lose()
    agent.insert("her spare")
    agent.wait(100)
    assert agent.locks == []


def test_pause_ends_without_a_lock_if_she_has_given_her_spare_its_pin(agent):
    agent.insert("her spare", "second")
    agent.pause(60)
    agent.lose()
    agent.owners = {"second": {"alice": True}}
    agent.complete(by_card=True)
    agent.journal.note_grant("alice", agent.now)
    agent.publish()
    agent.wait(100)
    assert agent.locks == []


@pytest.mark.parametrize("end", ["resume", "sleep"])
def test_resume_and_sleep_lock_at_once(agent, end):
    agent.pause(60)
    agent.lose()
    agent.journal.pauses.clear() if end == "resume" else agent.post(events.Sleeping())
    agent.publish()
    assert agent.locks_after(0)


def test_pause_covers_neither_other_losses_nor_an_earlier_lock():
    (agent := Agent()).pause(60)
    agent.lose()
    agent.lose(reason="revoked")
    assert agent.locks_after(0)
    (agent := Agent()).failing.add("1")
    agent.lose()
    agent.pause(60)
    agent.failing.clear()
    agent.wait(2)
    assert agent.locks


def test_limits_of_a_pause(agent):
    check_pause(LONGEST_PAUSE)
    for seconds in (0, LONGEST_PAUSE + 1):
        with pytest.raises(Refusal, match="8 hours"):
            check_pause(seconds)
    agent.pause(60)
    assert agent.journal.pause_left("alice", agent.journal.pauses["alice"][0] + SECOND) == 59


@pytest.mark.parametrize(
    ("steps", "words"),
    [
        (["pcscd-lost", "lock"], "pcscd"),
        (["removed", "lock"], ""),
        (["lock", "stopped"], ""),
        (["stopped"], ""),
    ],
)
def test_only_a_lock_that_no_pull_caused_is_explained(steps, words):
    absence = Absence()
    for step in steps:
        absence.note_lock() if step == "lock" else absence.note_loss(step)
    why = absence.note_return()
    assert (words in why, bool(why), absence.note_return()) == (True, bool(words), "")


@pytest.mark.parametrize(("levels", "locks"), [({}, False), ({"Levels": [["a", "b"]]}, True)])
def test_one_of_two_cards_is_back_at_the_end_of_a_pause(levels, locks):
    agent = Agent()
    agent.insert("her badge", "slot")
    agent.properties = lambda real=agent.properties: real() | levels
    agent.pause(60)
    for reader in ("alice", "slot"):
        agent.owners = {name: of for name, of in agent.owners.items() if name != reader}
        agent.post(news.Transition("Unauthenticated", "alice", reader, "removed"))
        agent.publish()
    agent.insert("her badge", "slot")
    agent.wait(100)
    assert bool(agent.locks) == locks


def test_end_of_a_pause_logs_nobody_out():
    agent = Agent(action="logout")
    agent.pause(60)
    agent.lose()
    agent.wait(100)
    assert (bool(agent.locks), any(act.to_end for act in agent.of(events.Act))) == (True, False)


def test_both_owners_of_a_card_get_the_grace_time(agent):
    agent.start("2", "root")
    for user in ("alice", "root"):
        agent.post(news.Transition("Unauthenticated", user, "alice", "removed"))
    assert agent.locks == []
