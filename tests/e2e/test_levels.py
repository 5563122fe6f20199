"""Policy levels on the real daemon and agent. Their targets are in tests/system."""

import json
import sys
from pathlib import Path

import pytest
from smartcard import scard

from handlerd.demo.stack import wait_for
from tests.support.cards import PIN
from tests.support.desk import READER, lost, other_program
from tests.support.terminal import Terminal

TWO_CARDS = f"""
[[levels]]
require = ["token"]
[[levels]]
require = ["card"]
[mechanisms.token]
reader = "{READER}"
"""
WITH_SENSOR = """
[[levels]]
require = ["card", "docked"]
[mechanisms.docked]
account = "root"
"""
SENSOR = Path(__file__).parents[2] / "examples/sensor.py"

pytestmark = pytest.mark.agent


def level(desk):
    return desk.peer.call("GetLevel", "s", "alice")


def climb(desk, more=""):
    desk.configure(TWO_CARDS + more)
    desk.start_all().present(desk.enrolled())
    desk.present(desk.enrolled(owner="alice's badge", pin="87654321"), 1)
    with Terminal("login", "alice", "--level", "2") as terminal:
        terminal.type(f"{PIN}\n", after="token PIN (3 tries left):")
        terminal.type("87654321\n", after="PIN (3 tries left):")
        assert terminal.finish("authenticated") == 0
    assert level(desk) == 2


def test_losing_the_card_drops_a_level_and_losing_the_token_locks(remote):
    climb(remote)
    assert json.loads(remote.run("status", "--json").stdout)["levels"] == {"alice": 2}
    assert "Level 2 (card): alice" in remote.run("status").stdout
    remote.peer.unheard = set()
    remote.pull(1)
    wait_for(lambda: level(remote) == 1, "the lower level")
    remote.pull()
    remote.expect_locks(("alice", "removed"))
    assert wait_for(lambda: remote.events("agent", "locked"), "the log")[0]["reader"] == READER
    wait_for(lambda: lost("removed") in remote.peer.signals, "the signal")
    assert remote.peer.signals[-4:] == [
        ("LevelChanged", "alice", 1),
        lost("removed", reader=remote.readers[1]),
        ("LevelChanged", "alice", 0),
        lost("removed"),
    ]


@pytest.mark.parametrize(("slot", "setting"), [(0, ""), (1, "[lock]\nbelow_level = 2")])
@pytest.mark.parametrize("agent_is_down", [False, True])
def test_falling_below_the_level_locks_with_a_card_still_in(remote, slot, setting, agent_is_down):
    climb(remote, setting)
    if agent_is_down:
        remote.processes["agent"].terminate()
        remote.processes["agent"].wait()
    remote.pull(slot)
    if agent_is_down:
        remote.start_agent()
    remote.expect_locks(("alice", "removed"))
    assert remote.peer.is_authenticated() is True


def test_levels_that_come_and_go_by_reload_lock_nobody(remote):
    remote.start_all().log_in(remote.enrolled())
    with other_program(scard.SCARD_SHARE_EXCLUSIVE, reader=remote.readers[0]):  # or it gets the PIN
        remote.log_in(remote.enrolled(owner="badge"), 1)
    for text, expected in ((TWO_CARDS, 2), ("", 1), ('[[levels]]\nrequire = ["card"]', 1)):
        remote.configure(text)
        assert (remote.peer.call("Reload"), level(remote)) == (None, expected)
    remote.pull(1)
    remote.peer.expect(lost("removed", reader=remote.readers[1]))
    remote.expect_undisturbed()


def test_example_sensor_raises_and_drops_the_level(remote):
    remote.configure(WITH_SENSOR)
    remote.start_all().log_in(remote.enrolled())
    assert (level(remote), remote.peer.login().result(30)) == (0, "MechanismFailed")
    (cable := remote.directory / "carrier").write_text("1\n")
    remote.start(
        "sensor", [sys.executable, SENSOR, "docked", cable, "alice"], lambda: level(remote)
    )
    cable.write_text("0\n")
    remote.expect_locks(("alice", "failed"))
    assert remote.peer.login().result(30) == "MechanismFailed"
    assert "has failed" in remote.peer.error_text
    cable.write_text("1\n")
    wait_for(lambda: level(remote), "the level")
    remote.kill("sensor")
    remote.expect_locks(("alice", "handler-lost"))
    assert level(remote) == 0


def test_handler_is_asked_and_only_its_own_connection_is_heard(remote):
    remote.configure(WITH_SENSOR.replace('"card", ', ""))
    handler, other = remote.start_all().new_peer(), remote.new_peer()
    report = "Report", "ssb", "docked", "alice", True
    assert handler.call(*report) == "PermissionDenied"
    assert handler.call("RegisterHandler", "s", "card") == "PermissionDenied"
    assert handler.call("RegisterHandler", "s", "docked") is None
    assert other.call("RegisterHandler", "s", "docked") == "NotExpected"
    attempt = remote.peer.login(level=1)
    handler.expect(("HandlerAsked", "docked", "alice"))
    assert (other.call(*report), other.signals, level(remote)) == ("PermissionDenied", [], 0)
    assert (handler.call(*report), attempt.result(30), level(remote)) == (None, None, 1)
    assert remote.peer.login().result(30) == "NotEnrolled", "a sensor alone is no usual login"
    remote.kill("daemon")
    remote.expect_locks(("alice", "daemon-lost"))


def test_handler_shows_a_message_and_asks_a_question(remote):
    remote.configure(WITH_SENSOR.replace('"card", ', ""))
    handler = remote.start_all().new_peer()
    say = "Say", "sssb", "docked", "alice"
    assert handler.call(*say, "Hello.", False) == "PermissionDenied"
    handler.call("RegisterHandler", "s", "docked")
    handler.call("Report", "ssb", "docked", "alice", True)  # which does not count for this login
    assert handler.call(*say, "x" * 201, False) == "LimitExceeded"
    with Terminal("login", "alice", "--level", "1") as terminal:
        handler.expect(("HandlerAsked", "docked", "alice"))
        handler.call(*say, "Look at\x1b the dock.", False)
        handler.call(*say, "Type the dock's own PIN:", True)
        terminal.expect("docked: Look at\\x1b the dock.")
        terminal.type("42\n", after="docked: Type the dock's own PIN:")
        handler.expect(("HandlerAnswered", "docked", "alice", "42"))
        handler.call("Report", "ssb", "docked", "alice", True)
        assert terminal.finish("authenticated") == 0


def test_sensor_that_comes_back_calls_no_lock_off_and_one_that_hangs_locks(remote):
    remote.shorten("bus.handlers", _PING_SECONDS=2)
    remote.configure(WITH_SENSOR)
    remote.start_all().log_in(remote.enrolled())
    (cable := remote.directory / "carrier").write_text("1")
    remote.start(
        "sensor", [sys.executable, SENSOR, "docked", cable, "alice"], lambda: level(remote)
    )
    with remote.stalled("sensor"):
        remote.expect_locks(("alice", "handler-lost"))
    wait_for(lambda: level(remote), "the level")
    remote.processes["agent"].terminate()
    remote.processes["agent"].wait()
    for text, expected in (("0", 0), ("1", 1)):
        cable.write_text(text)
        wait_for(lambda n=expected: level(remote) == n, "the level")
    remote.start_agent()
    remote.expect_locks(("alice", "failed"))


def test_not_even_root_speaks_for_another_accounts_mechanism(remote):
    remote.configure(WITH_SENSOR.replace("root", "bob"))
    assert remote.start_all().peer.call("RegisterHandler", "s", "docked") == "PermissionDenied"
