"""The owed lock: statecharts/lock.csv cell by cell, and who owes a lock in each situation."""

import pytest

from handlerd.machine.lock import events
from handlerd.machine.lock.debt import Debt, Facts
from handlerd.machine.lock.events import SECOND, Act, Alarm, Lock, Origin, Repeat, Session, Settings
from tests.support.lock_machine import Agent
from tests.unit.test_charts import cells, outcome


@pytest.mark.parametrize(("state", "event", "cell"), cells("lock"))
def test_lock_cell(state, event, cell):
    emitted = []
    facts = Facts(emitted.append, Settings(confirm_timeout=SECOND))
    facts.history.note_sessions([Session("1", "", "alice", True, True, "", desktop="KDE")], 0)
    facts.history.known = event != "opened" and state != "retrying"
    debt = Debt(1, Lock("alice", "reader", "removed"), 1, facts)
    debt.state = state
    assert outcome(debt, emitted, event, "A problem.") == cell


@pytest.fixture
def agent():
    return Agent()


def ids(sessions):
    return [session.id for session in sessions]


def test_loss_costs_one_call_and_is_paid_by_the_hint(agent):
    agent.start("1")
    agent.start("2", "bob")
    agent.lose()
    assert (len(agent.effects), agent.locks, agent.state()) == (1, ["1"], "confirming")
    assert agent.machine.any_debt_is("confirming")
    agent.change("1", locked=True)
    assert (agent.state(), agent.machine.next_timer()) == ("paid", None)


def test_locked_session_is_reported_but_gets_no_lock(agent):
    agent.start("1", locked=True)
    agent.lose()
    assert (agent.locks, ids(agent.of(Act)[0].locked_already)) == ([], ["1"])


def test_hint_left_behind_by_the_session_program_does_not_stop_a_lock(agent):
    agent.start("1", locked=True, desktop="xfce")
    agent.lose()
    assert (agent.locks, agent.of(Act)[0].locked_already) == (["1"], ())


def test_lock_is_not_repeated_for_want_of_the_session_programs_hint(agent):
    agent.start("1", locked=True, desktop="cinnamon")
    agent.change("1", locked=False)
    agent.lose()
    agent.wait(120)
    assert agent.locks == ["1"]


@pytest.mark.parametrize(("delay", "locks"), [(59, ["1"]), (61, [])])
def test_late_session_is_locked_only_soon_after_its_grant(agent, delay, locks):
    agent.pin()
    agent.lose()
    agent.wait(delay)
    agent.start("1")
    assert agent.locks == locks


def test_grant_covers_one_session_only(agent):
    agent.pin()
    agent.start("1")
    agent.end("1")
    agent.lose()
    agent.start("2")
    assert agent.locks == []


def test_grant_inside_a_session_covers_no_later_session(agent):
    agent.start("1")
    agent.pin()
    agent.lose()
    agent.start("2")
    assert agent.locks == ["1"]


def test_unlock_by_the_card_is_locked_again_once(agent):
    agent.start("1", locked=True)
    agent.pin()
    agent.lose()
    for locked in (False, True, False):
        agent.change("1", locked=locked)
    assert (agent.locks, agent.state()) == (["1"], "paid")


def test_desktop_that_sets_the_hint_is_asked_until_it_does(agent):
    agent.start("1", locked=True, desktop="GNOME")
    agent.change("1", locked=False)
    agent.lose()
    agent.password()  # as sudo would begin one
    agent.wait(600)
    before = len(agent.locks)
    agent.wait(300)
    assert (len(agent.locks) - before, len(agent.of(Alarm))) in ((9, 1), (10, 1))
    agent.change("1", locked=True)
    assert agent.state() == "paid"


def test_desktop_that_is_only_named_like_gnome_is_left_alone_after_a_password(agent):
    agent.start("1", desktop="i3-gnome")
    agent.lose()
    agent.wait(3)
    agent.password()
    before = len(agent.locks)
    agent.wait(600)
    assert len(agent.locks) == before > 1


def test_repeats_wait_for_logind_to_return(agent):
    agent.start("1", desktop="KDE")
    agent.lose()
    agent.post(events.Sessions(None))
    agent.wait(6)
    assert (agent.locks, agent.of(Alarm)[0].to_end) == (["1"], None)
    agent.publish()
    agent.wait(6)
    assert len(agent.locks) > 1


def test_hint_that_logind_has_forgotten_is_not_waited_for(agent):
    agent.start("1", locked=True, desktop="GNOME")
    agent.post(events.Sessions(None))
    agent.change("1", locked=False)
    agent.lose()
    agent.wait(100)
    assert agent.locks == ["1"]


def test_desktop_without_a_hint_is_asked_once_if_password_logins_cannot_be_seen(agent):
    agent.start("1")
    agent.lose()
    agent.wait(100)
    assert (agent.locks, agent.state(), agent.machine.next_timer()) == (["1"], "unconfirmed", None)
    assert "session 1 of alice" in agent.of(Alarm)[0].problem


@pytest.mark.parametrize(("absence", "goes_on"), [(3, True), (5, False)])
def test_repeats_without_a_hint_stop_after_a_long_absence_of_the_daemon(agent, absence, goes_on):
    agent.pin()
    agent.start("1")
    agent.post(events.Logins(None))
    agent.lose(reason="daemon-lost")
    agent.wait(absence)
    agent.post(events.Logins(agent.logins))
    before = len(agent.locks)
    agent.wait(20)
    assert (len(agent.locks) > before) == goes_on


def test_no_alarm_without_a_timeout():
    agent = Agent(confirm_timeout=0)
    agent.start("1")
    agent.lose()
    assert (agent.state(), agent.of(Alarm)) == ("unconfirmed", [])


def test_failing_session_is_retried_alone_and_escalated_once(agent):
    agent.start("1")
    agent.start("2")
    agent.failing = {"2"}
    agent.lose()
    agent.wait(100)
    assert [alarm.problem for alarm in agent.of(Alarm)] == ["The lock keeps failing."]
    agent.failing = set()
    agent.wait(31)
    assert agent.locks == ["1", "2"]


def test_sensor_alone_calls_no_lock_off_but_a_pin_does(agent):
    agent.failing = {"logind"}
    agent.publish()
    agent.lose()
    agent.post(events.AtLevel(frozenset({"alice"})))
    assert agent.state() == "retrying"
    agent.pin()
    assert agent.state() is None


@pytest.mark.parametrize(("origin", "state"), [(Origin.SEEN, None), (Origin.MISSED, "paid")])
def test_loss_of_someone_who_holds_the_level_counts_only_if_it_was_missed(agent, origin, state):
    agent.pin()
    agent.post(events.Lost(Lock("alice", "reader", "failed"), agent.now, origin))
    assert agent.state() == state


def test_console_beside_a_desktop_stays_open_when_the_desktop_ends(agent):
    agent.start("tty", graphical=False)
    agent.start("1")
    agent.lose()
    agent.end("1")
    assert (agent.locks, agent.state()) == (["1"], "paid")


def test_logout_is_for_the_first_try_of_a_removal_long_after_a_sleep():
    agent = Agent(action="logout")
    agent.start("1")
    agent.start("tty", graphical=False)
    agent.lose(reason="sleep")
    agent.lose()
    agent.wait(31)
    agent.failing = {"1"}
    agent.lose()
    agent.wait(1)
    assert [(act.action, ids(act.to_end)) for act in agent.of(Act)] == [
        ("lock", []),
        ("lock", []),
        ("logout", ["1", "tty"]),
        ("lock", []),
    ]


def test_unknown_card_locks_those_without_a_card_only_by_choice():
    for any_card, locks in ((False, []), (True, ["2"])):
        agent = Agent(any_card=any_card)
        agent.start("1")
        agent.start("2", "bob")
        agent.pin()
        agent.lose("")
        agent.post(events.AtLevel(frozenset()))
        assert agent.locks == locks


def test_action_none_leaves_no_debt_for_a_later_action(agent):
    agent.start("1")
    agent.post(Settings(action="none"))
    agent.lose()
    agent.post(Settings())
    assert ([act.action for act in agent.of(Act)], agent.state()) == (["none"], None)


@pytest.mark.parametrize("by_card", [False, True])
def test_failed_command_runs_again_only_after_a_recent_grant(by_card):
    agent = Agent(action="command")
    agent.password(granted=by_card)
    agent.lose()
    for _ in range(2):
        agent.post(events.CommandResult(1, "It failed."))
        agent.wait(2)
    assert (len(agent.of(Repeat)), len(agent.of(Alarm))) == (2 * by_card, 1)
    agent.post(events.CommandResult(1, ""))
    assert agent.state() == "paid"


def test_result_for_a_replaced_debt_is_dropped():
    agent = Agent(action="command")
    agent.lose()
    agent.lose()
    agent.post(events.CommandResult(1, ""))
    assert agent.state() == "confirming"


@pytest.mark.parametrize(
    ("only_user", "origin", "password_since", "runs"),
    [
        ("alice", Origin.EARLY, False, 1),
        ("alice", Origin.EARLY, True, 0),
        ("alice", Origin.MISSED, False, 1),
        ("alice", Origin.MISSED, True, 0),
        ("alice", Origin.HANDLED, False, 0),
        ("bob", Origin.SEEN, False, 0),
        (None, Origin.EARLY, False, 0),
    ],
)
def test_command_for_a_loss_from_before_the_agent_started(only_user, origin, password_since, runs):
    agent = Agent(action="command", only_user=only_user)
    agent.pin()
    time = agent.now
    if password_since:
        agent.password()
    agent.lose(origin=origin, time=time)
    assert len(agent.of(Act)) == runs


def test_lock_that_the_last_run_sent_is_owed_only_by_a_late_session(agent):
    agent.start("1", active=False)
    agent.wait(100)
    agent.pin()
    agent.wait(10)
    agent.lose(origin=Origin.HANDLED)
    agent.start("2")
    assert agent.locks == ["2"]


@pytest.mark.parametrize(("desktop", "locks"), [("GNOME", ["1"]), ("sway", [])])
def test_delayed_lock_spares_a_desktop_that_a_password_may_have_opened(agent, desktop, locks):
    agent.start("1", desktop=desktop)
    agent.failing = {"1"}
    agent.lose()
    agent.password()
    agent.failing = set()
    agent.wait(0.6)
    assert agent.locks == locks
