"""`handlerd pause` and the grace time, with the real daemon and agent."""

import json

import pytest

from handlerd.demo.stack import HANDLERD, wait_for
from tests.e2e.test_levels import WITH_SENSOR
from tests.support.cards import CA, PIN, Card
from tests.support.desk import lost
from tests.support.pki import crl

pytestmark = pytest.mark.agent
REMOVED = ("alice", "removed")


@pytest.fixture
def card(remote):
    remote.configure("[lock]\ngrace = 60\n")
    return remote.log_in(remote.start_all().enrolled())


def pause(desk, duration):
    done = desk.run("pause", duration, "--user", "alice")
    assert done.returncode == 0, done.stderr


def saved(desk):
    return [json.loads(path.read_text()) for path in (desk.directory / "run").glob("agent-*.json")]


def held(desk):
    return any(facts["held"] for facts in saved(desk))


def pull(desk):
    desk.pull()
    wait_for(lambda: held(desk), "the agent to hold the lock back")
    wait_for(lambda: not any(facts["owners"] for facts in saved(desk)), "all the daemon's news")


def put_back(desk, card):
    desk.insert(card)
    wait_for(lambda: not held(desk), "the agent to see it")


def test_knock_locks_nothing_and_another_card_locks_at_once(remote, card):
    pull(remote)
    remote.peer.expect(lost("removed"))
    put_back(remote, card)
    assert (remote.peer.is_authenticated(), remote.locks()) == (False, [])
    pull(remote)
    remote.kill("agent")
    remote.start_agent()
    assert remote.locks() == []
    remote.insert(Card(owner="mallory"))
    remote.expect_locks(REMOVED)


def test_grace_time_runs_out(remote):
    remote.configure("[lock]\ngrace = 0.3\n")
    remote.log_in(remote.start_all().enrolled())
    remote.pull()
    remote.expect_locks(REMOVED)


def test_pause_outlasts_restarts_and_resume_locks(remote, card):
    pause(remote, "1h")
    pull(remote)
    remote.peer.expect(lost("removed"))
    for name in ("daemon", "agent"):
        remote.kill(name)
        getattr(remote, f"start_{name}")()
    assert "Paused for alice until" in remote.run("status").stdout
    assert "alice" in json.loads(remote.run("status", "--json").stdout)["paused"]
    assert "Paused: pulling the card" in remote.run("doctor", "alice").stdout
    assert remote.locks() == []
    assert remote.run("resume", "--user", "alice").returncode == 0
    remote.expect_locks(REMOVED)
    wait_for(lambda: remote.events("daemon", "pause ended"), "the audit log")


def test_pause_ends_on_time_without_the_daemon(remote, card):
    pull(remote)
    assert remote.peer.call("Pause", "su", "alice", 2) is None
    wait_for(lambda: remote.events("daemon", "paused"), "the audit log")
    remote.kill("daemon")
    remote.expect_locks(REMOVED)
    remote.start_daemon()
    wait_for(lambda: remote.peer.get("Pauses") == {}, "the pause to be gone")


@pytest.mark.parametrize(
    "duration", ["", "5", "-5m", "1.5h", "0s", "9h", "8h1s", "٣m", "9" * 99 + "s"]
)
def test_bad_duration(bare_desk, duration):
    done = bare_desk.run("pause", "--user", "alice", "--", duration)
    assert (done.returncode, "duration" in done.stderr or "8 hours" in done.stderr) == (2, True)


@pytest.mark.needs_root
def test_without_polkit_only_root_may_pause(remote, card):
    def call(user):
        return remote.call_as("alice", "Pause", user, more=["uint32:60"])

    assert ["PermissionDenied" in call(user) for user in ("alice", "bob")] == [True, True]
    assert remote.peer.get("Pauses") == {}


def test_status_follows_and_monitor_reports_a_touch(remote):
    def lines(name):
        return [json.loads(line) for line in remote.log(name).split("\n")[:-1]]

    def touch():
        wait_for(lambda: "touch" in lines("status")[-1], "status")
        return True

    card = remote.start_all().enrolled(touch=touch, user="root")
    for name, *options in (["status", "--follow"], ["monitor"]):
        remote.start(name, [*HANDLERD, name, *options, "--json"], lambda name=name: lines(name))
    remote.present(card, user="root")
    assert remote.peer.authenticate(PIN, "root") is None
    assert remote.run("pause", "5m", "--user", "root").returncode == 0
    remote.kill("daemon")
    wait_for(lambda: "not running" in lines("status")[-1]["summary"]["text"], "the last line")
    states = [line["summary"]["state"] for line in lines("status")]
    assert [state for n, state in enumerate(states) if states[n - 1 : n] != [state]] == [
        *("not-watched", "watched", "touch", "watched", "paused", "not-watched")
    ]
    assert "TouchWanted" in [line["event"] for line in lines("monitor")]


@pytest.mark.parametrize("reason", ["revoked", "requested", "failed"])
def test_other_losses_still_lock_after_a_knock(remote, reason):
    (lists := remote.directory / "lists").mkdir()
    remote.configure(f'{WITH_SENSOR}[lock]\ngrace = 30\n[trust]\ncrl_files = ["{lists}"]\n')
    sensor = remote.start_all().new_peer()
    sensor.call("RegisterHandler", "s", "docked")
    sensor.call("Report", "ssb", "docked", "alice", True)
    remote.insert(card := remote.enrolled())
    wait_for(lambda: remote.peer.authenticate(PIN) is None, "a login")
    remote.wait_for_logout()
    remote.pull()
    wait_for(lambda: held(remote), "the agent to hold the lock back")
    put_back(remote, card)
    if reason == "revoked":
        (lists / "ca.crl").write_bytes(crl(CA, card.certificate))
        remote.peer.call("RefreshEnrollments")
    elif reason == "requested":
        remote.peer.call("Deauthenticate", "s", "alice")
    else:
        sensor.call("Report", "ssb", "docked", "alice", False)
    remote.expect_locks(("alice", reason))
