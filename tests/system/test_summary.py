"""`status --follow` says "Watching" only while an agent would lock, under the real bus policy."""

import subprocess
from contextlib import contextmanager

import pytest

from handlerd.demo.stack import wait_for
from tests.system.host import Session, configure, output, run

NO_AGENT = "Not watching. The lock agent is not running."
TURNED_OFF = "Not watching. The settings have locking turned off."
OWN_AGENT = "handlerd", "lock-agent", "--command", "true"
TAKE_NAME = "dbus-test-tool", "echo", "--system"


@contextmanager
def running(user, *argv, **options):
    with subprocess.Popen(argv, user=user, cwd="/", **options) as process:
        try:
            yield
        finally:
            process.terminate()


@pytest.fixture
def shows(slot, tmp_path):
    def shows(start):
        wait_for(lambda: "".join(lines.read_text().splitlines()[-1:]).startswith(start), start)
        return lines.read_text().splitlines()

    lines = tmp_path / "lines"
    with lines.open("w") as file, running("alice", "handlerd", "status", "--follow", stdout=file):
        assert len(shows("Watching")) == 1
        yield shows
    run("systemctl", "start", "handlerd-lock")


def test_stopped_agent_is_shown(shows):
    run("systemctl", "stop", "handlerd-lock")
    shows(NO_AGENT)
    run("systemctl", "start", "handlerd-lock")
    assert len(shows("Watching")) == 3


def test_own_agent_counts_while_the_systems_does_nothing(shows):
    configure('[lock]\naction = "none"')
    shows(TURNED_OFF)
    session = Session("alice", *OWN_AGENT)
    shows("Watching")
    run("loginctl", "kill-session", session.id)
    shows(TURNED_OFF)
    configure("")
    assert len(shows("Watching")) == 5


def test_nothing_of_another_account_counts(shows):
    run("systemctl", "stop", "handlerd-lock")
    shows(NO_AGENT)
    refused = run(*TAKE_NAME, "--name=org.handlerd.Agent1", user="bob", check=False, timeout=30)
    assert refused.returncode
    alices, bobs = (f"org.handlerd.OwnAgent1.u{output('id', '-u', u)}" for u in ("alice", "bob"))
    Session("bob", *OWN_AGENT)
    with running("bob", *TAKE_NAME, f"--name={alices}"):
        wait_for(lambda: {alices, bobs} <= {*output("busctl", "list").split()}, "both names")
        run("handlerd", "pause", "1m", "--user", "alice")
        shows("Paused")
        run("handlerd", "resume", "--user", "alice")
        assert [line.split()[0] for line in shows(NO_AGENT)] == ["Watching", "Not", "Paused", "Not"]
