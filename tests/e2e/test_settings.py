"""The [lock] settings, reloading, and the checks on trusted files."""

import json
import shlex
import shutil
import signal

import pytest

from handlerd.demo.stack import HANDLERD, wait_for
from handlerd.virtual.issuer import Issuer
from tests.support.cards import CA, PIN, Card
from tests.support.desk import SECOND_READER, lost


def restart_agent(desk, settings):
    """Without --command; LOCKER in the settings stands for the desk's lock command."""
    desk.kill("agent")
    desk.configure(
        "[lock]\n" + settings.replace("LOCKER", json.dumps(shlex.split(desk.lock_command)))
    )
    desk.start("agent", [*HANDLERD, "lock-agent"], lambda: "following" in desk.log("agent"))


@pytest.mark.agent
def test_any_card_locks_by_choice(desk):
    restart_agent(desk, 'action = "command"\ncommand = LOCKER\ncards = "any"')
    desk.present(Card(owner="mallory"), user="")
    desk.pull()
    desk.peer.expect(lost("removed", ""))
    desk.expect_locks(("", "removed"))
    desk.present(Card(owner="mallory"), user="")
    desk.kill("daemon")
    desk.expect_locks(("", "daemon-lost"))


@pytest.mark.agent
def test_action_none_only_logs_until_it_is_reloaded(desk):
    restart_agent(desk, 'action = "none"\ncommand = LOCKER')
    card = desk.present(desk.enrolled())
    desk.pull()
    desk.peer.expect(lost("removed"))
    wait_for(lambda: desk.events("agent", "not locked"), "the agent")
    path = desk.directory / "conf.d/test.toml"
    for old, new, event in (('"none"', '"command"', "reloaded"), ("]", "", "keeping the old")):
        path.write_text(path.read_text().replace(old, new))
        desk.processes["agent"].send_signal(signal.SIGHUP)
        wait_for(lambda: event in desk.log("agent"), event)  # noqa: B023
    desk.log_in(card)
    desk.expect_undisturbed()


@pytest.mark.agent
def test_command_that_fails_is_reported_loudly_and_escalated(desk):
    settings = 'action = "command"\ncommand = ["false"]\nconfirm_timeout = 1\n'
    restart_agent(desk, settings + 'escalation = "command"\nescalation_command = LOCKER')
    desk.present(desk.enrolled())
    desk.pull()
    desk.expect_locks(("alice", "removed"))
    (alarm,) = wait_for(lambda: desk.events("agent", "lock not confirmed"), "the alarm")
    assert alarm["level"] == "critical"
    assert "false ended with status 1" in alarm["problem"]


@pytest.mark.agent
def test_lock_that_keeps_failing_is_escalated_once(desk):
    restart_agent(
        desk, 'confirm_timeout = 0.1\nescalation = "command"\nescalation_command = LOCKER'
    )
    desk.present(desk.enrolled())
    desk.pull()  # and this bus has no logind
    wait_for(lambda: len(desk.events("agent", "lock failed")) > 2, "more tries")
    desk.expect_locks(("alice", "removed"))


@pytest.mark.agent
def test_daemon_with_a_bad_crl_refuses_logins_but_still_locks(bare_desk):
    (bare_desk.directory / "conf.d/crl").touch()
    bare_desk.configure('[trust]\ncrl_files = ["crl"]')
    desk = bare_desk.start_all()
    desk.present(desk.enrolled())
    assert desk.peer.authenticate(PIN) == "BadSetup"
    desk.pull()
    desk.expect_locks(("alice", "removed"))


@pytest.mark.agent
def test_agent_with_a_broken_configuration_still_locks(desk):
    desk.kill("agent")
    desk.config.write_text("oops")
    desk.start_agent()
    assert "handlerd.toml: not valid TOML" in desk.log("agent")
    desk.log_in(desk.enrolled())
    desk.expect_undisturbed()


@pytest.mark.agent
def test_reload_takes_a_good_configuration_keeps_a_bad_one_out_and_locks_nobody(desk):
    other = Issuer("Other CA")
    desk.log_in(desk.enrolled())
    desk.present(desk.enrolled(user="bob", issuer=other), slot=1, user="bob")
    assert desk.peer.authenticate(PIN, "bob") == "Untrusted"
    desk.configure('[trust]\nca_files = ["../ca.pem", "other.pem"]')
    assert desk.peer.call("Reload") == "BadSetup"
    assert "other.pem: No such file" in desk.peer.error_text
    assert desk.peer.authenticate(PIN) is None

    (desk.directory / "conf.d/other.pem").write_bytes(other.pem)
    desk.processes["daemon"].send_signal(signal.SIGHUP)
    wait_for(lambda: desk.events("daemon", "reloaded"), "the reload")
    assert desk.peer.authenticate(PIN, "bob") is None
    desk.peer.expect(("Authenticated", "bob", SECOND_READER))
    desk.expect_undisturbed()


@pytest.mark.parametrize("name", ["handlerd.toml", "conf.d", "state", "."])
def test_daemon_refuses_what_others_can_write(bare_desk, name):
    bare_desk.enrolled()
    (path := bare_desk.directory / name).chmod(0o775)
    done = bare_desk.run("run")
    assert done.returncode == 2
    assert f"can be written by others; run `chmod go-w {path}`" in done.stderr


def test_login_refuses_trust_that_has_become_writable(desk):
    card = desk.present(desk.enrolled())
    for name in ("ca.pem", f"state/enrollments/alice/{card.fingerprint}.json"):
        (desk.directory / name).chmod(0o646)
        assert desk.peer.authenticate(PIN) == "BadSetup"
        (desk.directory / name).chmod(0o644)
    assert desk.peer.authenticate(PIN) is None


@pytest.mark.needs_root
def test_daemon_refuses_a_link_to_another_accounts_file(bare_desk):
    (real := bare_desk.directory / "theirs.pem").write_bytes(CA.pem)
    shutil.chown(real, "bob")
    (bare_desk.directory / "ca.pem").unlink()
    (bare_desk.directory / "ca.pem").symlink_to(real)
    assert f"{real} belongs to another account" in bare_desk.run("run").stderr
