"""The lock in the cases that tests/exhaustive leaves out: long times, several people and screens,
the settings, and what is logged."""

import pytest

from handlerd.machine import news
from handlerd.machine.lock import events
from handlerd.machine.lock.desktops import Desktop, hint_is_ours, named
from handlerd.machine.lock.events import Act, Alarm
from handlerd.machine.lock.facts import Facts, Session
from tests.support.lock_machine import Agent

HOUR = 3600


def ids(sessions):
    return [session.id for session in sessions]


def more_locks(agent, seconds):
    before = len(agent.locks)
    agent.wait(seconds)
    return len(agent.locks) - before


def test_loss_costs_one_lock_and_the_hint_ends_the_timers(agent):
    agent.start("1")
    agent.start("2", "bob")
    agent.lose()
    assert (agent.locks, agent.machine.busy) == (["1"], True)
    agent.change("1", locked=True)
    assert (agent.machine.busy, agent.machine.next_timer) == (False, None)


@pytest.mark.parametrize(
    ("desktop", "locks", "locked_already"),
    [("gnome", [], ["1"]), ("KDE", ["1"], []), ("xfce", ["1"], []), ("", ["1"], [])],
)
def test_only_gnome_gets_no_lock_while_it_is_locked(agent, desktop, locks, locked_already):
    agent.start("1", locked=True, desktop=desktop)
    agent.lose()
    agent.wait(HOUR)
    (act,) = agent.of(Act)
    assert (agent.locks, ids(act.locked_already), agent.of(Alarm)) == (locks, locked_already, [])


@pytest.mark.parametrize("name", ["i3-gnome", "gnome-flashback-metacity", "lubuntu", "sway"])
def test_desktop_that_is_only_named_like_gnome_is_not_taken_for_it(name):
    assert (hint_is_ours(name), hint_is_ours("XFCE")) == (False, True)
    assert named(name) == Desktop()


@pytest.mark.parametrize("completes", [True, False], ids=["reported", "released module"])
def test_grant_ends_with_the_card_however_late_the_screen_opens(agent, completes):
    agent.start("1", locked=True, desktop="KDE")
    agent.pin()
    agent.lose()
    agent.wait(HOUR)
    if completes:
        agent.complete(by_card=True)
    before = len(agent.locks)
    agent.change("1", locked=False)
    assert len(agent.locks) == before + 1


def test_session_is_locked_however_late_it_starts_but_the_next_one_is_not(agent):
    agent.pin()
    assert (agent.journal.has_login("alice"), agent.journal.has_login("bob")) == (True, False)
    agent.lose()
    agent.wait(HOUR)
    agent.start("1")
    agent.end("1")
    agent.start("2")
    assert agent.locks == ["1"]


def test_session_after_the_loss_is_left_alone_if_there_was_no_login_before(agent):
    agent.lose()
    agent.start("1", desktop="gnome")
    assert (agent.locks, [act.to_lock for act in agent.of(Act)]) == ([], [()])


@pytest.mark.parametrize("desktop", ["gnome", "KDE"])
def test_fingerprint_is_left_alone_after_a_pin_that_was_for_sudo(agent, desktop):
    agent.start("1", desktop=desktop)
    agent.pin()
    agent.complete(by_card=True, service="sudo")
    agent.lose()
    agent.change("1", locked=True)
    agent.change("1", locked=False)
    assert (agent.locks, more_locks(agent, HOUR)) == (["1"], 0)


def test_desktop_that_sets_the_hint_is_asked_until_it_does_whatever_sudo_says(agent):
    agent.start("1", locked=True)
    agent.change("1", locked=False)
    agent.wait(HOUR)
    agent.lose()
    agent.complete(service="sudo")
    agent.wait(HOUR)
    assert (more_locks(agent, 300), len(agent.of(Alarm))) in ((9, 1), (10, 1))
    agent.change("1", locked=True)
    assert more_locks(agent, HOUR) == 0


def test_without_a_hint_the_repeats_end_with_a_password(agent):
    agent.complete()
    agent.start("1")
    agent.lose()
    assert more_locks(agent, 200) > 15
    agent.complete()
    assert more_locks(agent, HOUR) == 0


def test_without_a_hint_a_locker_that_bypasses_pam_is_not_locked_for_ever(agent):
    agent.complete()
    agent.start("1")
    agent.lose()
    agent.wait(330)
    assert more_locks(agent, HOUR) == 0
    agent.lose()
    assert (more_locks(agent, HOUR), len(agent.of(Alarm))) == (1, 2)


@pytest.mark.parametrize(("desktop", "age"), [("sway", 301), ("Hyprland", 0), ("gnome", 301)])
def test_password_that_may_go_unseen_is_locked_again_once_at_most(agent, desktop, age):
    """A desktop's name alone does not show that it sets the hint: it may run another locker."""
    agent.start("1", desktop=desktop)
    agent.wait(age)
    agent.pin()
    agent.complete(by_card=True)
    agent.lose()
    assert more_locks(agent, HOUR) == 1


def test_login_that_opened_an_ended_session_does_not_explain_the_next_one(agent):
    agent.start("1", locked=True)
    agent.complete()
    agent.change("1", locked=False)
    agent.end("1")
    agent.lose()
    agent.start("2")
    assert agent.locks == []


def test_loss_from_before_the_agents_first_start_logs_nobody_out():
    agent = Agent(action="logout")
    agent.start("1")
    agent.stop()
    agent.lose()
    agent.run(Facts(agent.now + 1))
    assert (agent.locks, [act.to_end for act in agent.of(Act) if act.to_end]) == (["1"], [])


def test_presumed_loss_does_not_cancel_the_escalation_of_a_definite_one(agent):
    agent.start("1")
    agent.lose()
    agent.wait(1)
    agent.lose(presumed=True)
    agent.wait(HOUR)
    assert [ids(alarm.to_end) for alarm in agent.of(Alarm)] == [["1"]]


def test_without_a_hint_or_reports_there_is_one_repeat(agent):
    agent.start("1")
    agent.lose()
    agent.wait(HOUR)
    assert (agent.locks, agent.machine.next_timer) == (["1", "1"], None)
    assert "session 1 of alice" in agent.of(Alarm)[0].problem
    assert [act.repeated for act in agent.of(Act)] == [False, True]


def test_without_a_hint_the_repeats_wait_for_the_daemon(agent):
    agent.pin()
    agent.complete(by_card=True)
    agent.start("1")
    agent.post(news.Absent())
    assert (agent.locks, more_locks(agent, 100)) == (["1"], 0)
    agent.post(news.Attached(":1.8", agent.properties()))
    assert agent.locks == ["1", "1"]


def test_restart_keeps_the_repeats_and_the_alarm(agent):
    agent.start("1", desktop="KDE")
    agent.lose()
    agent.run(agent.stop())
    assert (more_locks(agent, 6) > 3, len(agent.of(Alarm))) == (True, 1)
    agent.run(agent.stop())
    assert (more_locks(agent, 60) > 3, len(agent.of(Alarm))) == (True, 1)


def test_known_sessions_are_locked_although_logind_cannot_list_them(agent):
    agent.start("1")
    agent.post(events.Listed(None))
    agent.sessions["2"] = Session("2", "2", "alice", True, True, "")
    agent.lose()
    assert sorted(agent.locks) == ["1", "2"]


def test_logind_that_is_away_raises_the_alarm_and_the_lock_follows_its_return():
    agent = Agent()
    agent.failing = {"logind"}
    agent.start("1")
    agent.list()
    agent.lose()
    agent.wait(100)
    assert [(a.problem, a.to_end) for a in agent.of(Alarm)] == [
        ("The lock keeps failing: No.", None)
    ]
    agent.failing = set()
    agent.wait(31)
    assert agent.locks[:1] == ["1"]


def test_logind_that_does_not_answer_raises_the_alarm(agent):
    agent.post(events.Listed(None))
    agent.send = lambda *_: None
    agent.lose()
    agent.wait(6)
    assert [alarm.problem for alarm in agent.of(Alarm)] == ["logind has not listed the sessions."]


def test_session_that_ended_while_the_agent_was_down_is_forgotten(agent):
    agent.start("1")
    facts = agent.stop()
    agent.end("1")
    agent.run(facts)
    agent.lose()
    assert agent.locks == []


def test_no_alarm_without_a_timeout():
    agent = Agent(confirm_timeout=0)
    agent.start("1")
    agent.lose()
    agent.wait(HOUR)
    assert (agent.of(Alarm), agent.machine.busy) == ([], False)


def test_failing_session_is_retried_alone_and_escalated_once(agent):
    agent.start("1", locked=True)
    agent.start("2")
    agent.failing = {"2"}
    agent.lose()
    agent.wait(HOUR)
    assert [ids(alarm.to_end) for alarm in agent.of(Alarm)] == [["2"]]
    agent.failing = set()
    agent.wait(31)
    assert agent.locks[:2] == ["1", "2"]


def test_result_of_an_earlier_lock_does_not_count_for_a_later_one(agent):
    agent.start("1", locked=True)
    agent.send = lambda *_: None
    agent.lose()
    agent.lose()
    agent.post(events.Tried("1", agent.of(Act)[0].time))
    assert agent.machine.busy
