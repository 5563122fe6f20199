"""A removal is never lost, whichever process dies or fails."""

import os
import signal
import sys

import pytest
from dbus_next import Message, MessageType

from handlerd.demo.stack import HANDLERD, wait_for
from tests.support import ACCOUNTS
from tests.support.cards import PIN, Card
from tests.support.desk import PRESENTED, READER, SECOND_READER, lost
from tests.support.peer import BUS, NAME, PATH

pytestmark = pytest.mark.agent


def saved(desk, name, text):
    """Wait until a process's record holds this text."""
    run = desk.directory / "run"
    wait_for(lambda: any(text in p.read_text() for p in run.glob(f"{name}*.json")), "the record")


def log_in_for_the_record(desk, card):
    desk.log_in(card)
    saved(desk, "daemon", '"user": "alice"')
    saved(desk, "agent", '"alice": true')


def stop(desk, name):
    process = desk.processes.pop(name)
    process.terminate()
    assert process.wait(30) == 0


def test_killed_daemon_locks_and_restarts_unauthenticated(desk, card):
    log_in_for_the_record(desk, card)
    desk.present(Card(owner="mallory"), slot=1, user="")
    desk.kill("daemon")
    desk.expect_locks(("alice", "daemon-lost"))
    desk.pull(1)
    desk.start_daemon()
    desk.peer.expect(lost("removed", "", SECOND_READER), PRESENTED)
    assert desk.peer.is_authenticated() is False
    desk.pull()
    desk.expect_locks(("alice", "removed"))


def test_killed_daemon_locks_nobody_whose_card_it_was_not_watching(desk):
    desk.kill("daemon")
    desk.start_daemon()
    desk.log_in(desk.enrolled())
    desk.expect_undisturbed()


@pytest.mark.parametrize("reason", ["removed", "reinserted"])
def test_card_that_left_while_the_daemon_was_down_is_reported_by_the_next(desk, card, reason):
    log_in_for_the_record(desk, card)
    stop(desk, "daemon")
    desk.peer.expect(lost("stopped"))
    desk.expect_locks(("alice", "stopped"))
    desk.pull()
    if reason == "reinserted":
        desk.insert(card)
    desk.start_daemon()
    desk.peer.expect(lost(reason))
    desk.expect_locks(("alice", reason))


def test_removal_while_the_agent_was_down_locks_once_when_it_returns(desk):
    saved(desk, "agent", "started")
    desk.kill("agent")
    card = desk.log_in(desk.enrolled())
    desk.pull()
    desk.peer.expect(lost("removed"))
    desk.start_agent()
    desk.expect_locks(("alice", "removed"))
    wait_for(lambda: desk.events("agent", "locked"), "the agent to finish")
    stop(desk, "agent")
    desk.start_agent()
    desk.log_in(card)
    desk.expect_undisturbed()


@pytest.mark.parametrize("daemon_returns_first", [False, True])
def test_daemon_that_died_while_the_agent_was_down_locks(desk, daemon_returns_first):
    log_in_for_the_record(desk, desk.enrolled())
    desk.kill("agent")
    desk.kill("daemon")
    if daemon_returns_first:
        desk.start_daemon()
    desk.start_agent()
    desk.expect_locks(("alice", "daemon-lost"))


def test_restarting_the_agent_alone_does_not_lock(desk):
    log_in_for_the_record(desk, desk.enrolled())
    desk.kill("agent")
    desk.start_agent()
    desk.expect_undisturbed()


def test_damaged_records_stop_neither_process(desk):
    log_in_for_the_record(desk, desk.enrolled())
    desk.kill("agent")
    desk.kill("daemon")
    for path in (desk.directory / "run").glob("*.json"):
        path.write_text(path.read_text().replace('"losses"', '"l"'))
    desk.start_daemon()
    desk.start_agent()
    desk.peer.expect(PRESENTED)
    assert all("damaged record" in desk.log(name) for name in ("daemon", "agent"))


def test_lost_bus_locks_and_service_resumes_with_it(desk):
    desk.log_in(desk.enrolled())
    desk.kill("bus")
    desk.expect_locks(("alice", "daemon-lost"))
    desk.start_bus()
    desk.peer = desk.new_peer()
    wait_for(lambda: desk.peer.authenticate(PIN) is None, "the daemon to return")
    wait_for(lambda: len(desk.events("agent", "following the daemon")) == 2, "the agent")
    desk.pull()
    wait_for(lambda: desk.locks()[-1] == ("alice", "removed"), "the lock")


def start_faulty_daemon(desk, patch):
    desk.faults_expected = True
    desk.kill("daemon")
    desk.start_daemon(patch)


@pytest.mark.parametrize(
    "victim",
    [
        "handlerd.machine.login.attempt.Login.ask_for_pin",
        "handlerd.daemon.insertion.Insertion.examine",
        "handlerd.daemon.card_work.CardWork.examine",
    ],
)
def test_internal_error_locks_and_service_resumes(desk, victim):
    flag = desk.directory / "fail"
    owner, _, method = victim.rpartition(".")
    start_faulty_daemon(
        desk,
        f"""
import os, {owner.rpartition(".")[0]}
def faulty(*arguments, real={victim}):
    if os.path.exists("{flag}"):
        raise RuntimeError("a planted fault")
    return real(*arguments)
{owner}.{method} = faulty
""",
    )
    desk.log_in(desk.enrolled())
    flag.touch()
    assert desk.peer.login().result(30) == "Internal"
    assert "planted" not in desk.peer.error_text
    flag.unlink()
    desk.peer.expect(lost("internal-error"), PRESENTED)
    desk.expect_locks(("alice", "internal-error"))
    assert desk.peer.authenticate(PIN) is None


def test_daemon_that_cannot_even_report_a_loss_exits(desk):
    patch = "import handlerd.machine.lock.journal as m; m.Journal.note_loss = None"
    start_faulty_daemon(desk, patch)
    desk.log_in(desk.enrolled())
    desk.present(desk.enrolled(user="bob"), slot=1, user="bob")
    desk.pull()
    assert desk.processes["daemon"].wait(30) == 1
    desk.expect_locks(("alice", "daemon-lost"), ("bob", "daemon-lost"))


def test_sleep_that_nobody_announced_locks_on_waking(desk):
    flag = desk.directory / "slept"
    clock = f"lambda: 60 * os.path.exists('{flag}')"
    start_faulty_daemon(desk, f"import os, handlerd.pcsc.watcher as w; w._time_asleep = {clock}")
    desk.log_in(desk.enrolled())
    flag.touch()
    desk.peer.expect(lost("sleep"), PRESENTED)
    desk.expect_locks(("alice", "sleep"))


def test_look_alike_signals_do_nothing(desk):
    desk.log_in(desk.enrolled())
    forger = desk.new_peer()
    for name in forger.call("ListNames", **BUS):
        if name.startswith(":") and name != desk.peer.bus.unique_name:
            for path, interface, member, body in (
                (PATH, NAME, "Unauthenticated", ["alice", READER, "forged"]),
                (PATH, NAME, "Authenticated", ["alice", SECOND_READER]),
                (BUS["path"], BUS["interface"], "NameOwnerChanged", [NAME, ":1.1", ""]),
            ):
                forged = Message(
                    name,
                    path,
                    interface,
                    member,
                    MessageType.SIGNAL,
                    signature="s" * len(body),
                    body=body,
                )
                forger.send(forged).result(30)
    forger.is_authenticated()
    desk.expect_undisturbed()


def test_lock_command_that_cannot_start_is_tried_again(desk):
    desk.kill("agent")
    program = desk.directory / "my locker"
    program.write_text(f"#!/bin/sh\nexec {desk.lock_command}\n")
    program.chmod(0o755)
    argv = [*HANDLERD, "lock-agent", "--command", str(program)]
    desk.start("agent", argv, lambda: "following" in desk.log("agent"))
    desk.present(desk.enrolled())
    program.chmod(0o644)
    desk.pull()
    wait_for(lambda: desk.events("agent", "lock failed"), "the failure")
    program.chmod(0o755)
    desk.expect_locks(("alice", "removed"))


@pytest.mark.needs_root
def test_agent_of_a_user_locks_for_that_user_only(desk, monkeypatch):
    desk.kill("agent")
    (home := desk.directory / "alice").mkdir()
    for path in (home, desk.directory / "locks"):
        os.chown(path, ACCOUNTS["alice"], -1)
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(home))
    # The imports come first, since alice may not be able to read the checkout.
    code = (
        "import os, handlerd.cli.lock_agent, handlerd.cli.main as cli;"
        f"os.setuid({ACCOUNTS['alice']}); cli.main()"
    )
    argv = [sys.executable, "-c", code, "lock-agent", "--command", desk.lock_command]
    desk.start("agent", argv, lambda: "following" in desk.log("agent"))
    desk.log_in(desk.enrolled())
    desk.log_in(desk.enrolled(user="bob"), slot=1, user="bob")
    desk.pull(1)
    desk.peer.expect(lost("removed", "bob", SECOND_READER))
    desk.expect_undisturbed()


def test_stalled_log_reader_does_not_delay_a_lock(desk):
    desk.kill("daemon")
    os.mkfifo(pipe := desk.directory / "pipe")
    descriptor = os.open(pipe, os.O_RDWR | os.O_NONBLOCK)
    with pytest.raises(BlockingIOError):  # noqa: PT012
        while True:
            os.write(descriptor, b"x")
    argv = ["sh", "-c", f'exec "$@" 2>{pipe}', "sh", *HANDLERD, "run"]
    desk.start("daemon", argv, lambda: desk.peer.is_authenticated() is False)
    desk.log_in(desk.enrolled())
    desk.expect_undisturbed()
    desk.processes["daemon"].send_signal(signal.SIGTERM)
    assert desk.processes["daemon"].wait(30) == 0
    os.close(descriptor)
