"""Which losses count for the lock machine, and what each action does with them."""

import json

import pytest

from handlerd.lock.agent import _parse
from handlerd.machine import news
from handlerd.machine.lock import events
from handlerd.machine.lock.events import Act, Alarm, Settings
from handlerd.machine.lock.facts import Facts
from tests.support.lock_machine import Agent
from tests.unit.test_lock import HOUR, ids, more_locks


def test_loss_locks_only_below_the_level_unless_it_was_missed():
    agent = Agent(below_level=2)
    agent.start("1", desktop="KDE")
    levels = {"Levels": [["a"], ["b"], ["c"]], "UserLevels": {"alice": 3}}
    agent.post(news.Changed(levels))
    agent.post(news.LevelChanged("alice", 2))
    agent.post(news.Transition("Unauthenticated", "alice", "c", "failed"))
    assert agent.locks == []
    facts = agent.stop()
    agent.lose(reason="failed")
    agent.properties = lambda real=agent.properties: real() | levels
    agent.run(facts)
    assert agent.locks == ["1"]
    assert more_locks(agent, 2) > 0  # a sensor is no evidence
    agent.pin()
    assert more_locks(agent, HOUR) == 0


def test_card_of_two_accounts_locks_the_one_that_lost_it_and_both_with_the_daemon(agent):
    agent.start("1", locked=True)
    agent.start("2", "root", locked=True)
    for signal, user in (
        ("CardPresented", ""),
        ("Authenticated", "alice"),
        ("CardPresented", "root"),
    ):
        agent.post(news.Transition(signal, user, "reader"))
    agent.post(news.Transition("Unauthenticated", "root", "reader", "requested"))
    assert agent.locks == ["2"]
    agent.post(news.Absent())
    assert sorted(agent.locks) == ["1", "2", "2"]


def test_sleep_locks_for_the_cards_that_the_daemon_has_not_reported(agent):
    agent.start("1")
    agent.pin()
    agent.post(events.Sleeping())
    assert (agent.locks, agent.of(Act)[0].loss.reason) == (["1"], "sleep")


def test_console_beside_a_desktop_stays_open_when_the_desktop_ends(agent):
    agent.start("tty", graphical=False)
    agent.start("1")
    agent.lose()
    agent.end("1")
    agent.wait(HOUR)
    assert (agent.locks, agent.of(Alarm)) == (["1"], [])


def test_logout_is_for_the_first_try_of_a_removal_long_after_a_sleep():
    agent = Agent(action="logout")
    agent.start("1", locked=True)
    agent.start("tty", graphical=False)
    agent.lose(reason="sleep")
    agent.run(agent.stop())
    agent.lose()
    agent.wait(31)
    agent.failing = {"1"}
    agent.lose()
    agent.wait(0.9)
    assert [ids(act.to_end) for act in agent.of(Act)] == [[], [], ["1", "tty"], []]


@pytest.mark.parametrize("missed", [False, True])
@pytest.mark.parametrize(("presumed", "ended"), [(True, []), (False, ["1", "1"])])
def test_presumption_locks_but_never_logs_out(missed, presumed, ended):
    agent = Agent(action="logout")
    agent.start("1")
    facts = missed and agent.stop()
    agent.lose(presumed=presumed)
    if missed:
        agent.run(facts)
    agent.wait(6)
    assert agent.locks[0] == "1"
    assert [s.id for effect in agent.of((Act, Alarm)) for s in effect.to_end] == ended


@pytest.mark.parametrize(("any_card", "locks"), [(False, []), (True, ["2"])])
def test_unknown_card_locks_those_without_a_card_only_by_choice(any_card, locks):
    agent = Agent(any_card=any_card)
    agent.start("1")
    agent.start("2", "bob")
    agent.pin()
    agent.lose("")
    assert agent.locks == locks


def test_unknown_card_logs_out_only_the_person_at_the_screen():
    agent = Agent(any_card=True, action="logout")
    agent.start("1", active=False)
    agent.start("2", "bob")
    agent.lose("")
    assert (agent.locks, ids(agent.of(Act)[0].to_end)) == (["1", "2"], ["2"])


@pytest.mark.parametrize(
    ("first", "then"), [("none", "lock"), ("command", "lock"), ("lock", "command")]
)
def test_new_action_does_not_lock_for_an_old_loss(first, then):
    agent = Agent(action=first)
    agent.start("1", locked=True)
    agent.lose()
    agent.post(Settings(action=then))
    agent.wait(HOUR)
    assert [act.action for act in agent.of(Act)] == [first]


def test_failed_command_runs_again_and_its_alarm_names_the_sessions():
    agent = Agent(action="command")
    agent.complete()
    agent.start("1")
    agent.lose()
    for _ in range(12):
        agent.post(events.Tried("@alice", agent.of(Act)[-1].time, "It failed."))
        agent.wait(1)
    (alarm,) = agent.of(Alarm)
    assert (len(agent.locks) > 5, ids(alarm.to_end)) == (True, ["1"])
    assert alarm.problem == "The lock keeps failing: It failed."


@pytest.mark.parametrize(
    ("only_user", "before", "after", "runs"),
    [
        ("alice", "pin", "", 1),
        ("alice", "pin", "complete", 0),
        ("alice", "", "", 0),
        ("bob", "pin", "", 0),
    ],
)
def test_first_start_of_an_own_agent_after_a_loss(only_user, before, after, runs):
    agent = Agent(action="command", only_user=only_user)
    agent.stop()
    getattr(agent, before or "publish")()
    agent.lose()
    getattr(agent, after or "publish")()
    agent.start("1")
    agent.wait(HOUR)
    agent.run(Facts(agent.now))
    agent.run(agent.stop())
    assert len(agent.locks) == runs


def test_flood_of_prompts_is_published_twice_a_second(agent):
    for now in range(1, 11):
        agent.journal.note_prompt("alice", now * 200_000)
    assert agent.journal.properties()["Logins"] == {"alice": [2_000_000, False]}


@pytest.mark.parametrize(
    "unsent",
    [
        '"owed": {"bob": ["two", "removed"]}, "readers": {}',
        '"debts": [{"user": "bob", "sent": false}, {"user": "alice", "sent": true}], "cards": []',
    ],
    ids=["24ac2b4", "7f9e519"],
)
def test_record_of_a_release_says_which_losses_are_still_to_lock_for(unsent):
    text = f'{{"since": 5, "daemon": ":1.7", "locked_at": {{"alice": 8, "bob": 9}}, {unsent}}}'
    assert _parse(json.loads(text)) == Facts(5, heard={"alice": 8})


def test_daemon_that_was_replaced_while_the_agent_was_down_is_a_loss(agent):
    agent.start("1")
    agent.pin()
    facts = agent.stop()
    facts.daemon = ":1.6"
    agent.run(facts)
    assert agent.locks == ["1"]


def test_console_is_not_exempted_before_logind_has_listed_the_sessions(agent):
    agent.start("1", graphical=False)
    agent.start("2")
    agent.failing = {"logind"}
    agent.list()
    agent.lose()
    agent.failing = set()
    agent.end("2")
    agent.list()
    assert agent.locks[:1] == ["1"]


def test_level_is_not_noted_unless_levels_are_configured(agent):
    agent.post(news.LevelChanged("alice", 1))
    assert agent.machine.facts.levels is None
