"""Whom the packaged agent locks, and what it does when the lock does not take."""

import json
import os
import signal
from pathlib import Path

import pytest

from handlerd.demo.stack import wait_for
from tests.support.cards import PIN, Card
from tests.system.host import (
    PASSWORD,
    REMOTE,
    LockSignals,
    Session,
    Slot,
    XDesktop,
    authenticate,
    configure,
    console_login,
    forget_losses,
    journal,
    main_pid,
    next_event,
    output,
    remote_sessions,
    run,
    status,
)

RECORDS = Path("/run/handlerd-lock")


def idle(user, **options):
    return Session(user, "sleep", "600", **options)


def test_only_the_owners_local_graphical_logins_are_locked(slot, second_seat):
    here = [idle("alice"), idle("alice", kind="wayland", seat=second_seat)]
    idle("alice", kind="tty")
    idle("bob")
    with console_login("alice", *REMOTE):
        locked = next_event("locked", slot.pull)
    assert set(locked["sessions"]) == {session.id for session in here}


def test_lock_command_inherits_no_descriptor(slot):
    configure('[lock]\naction = "command"\ncommand = ["sleep", "60"]')
    pid = next_event("locked", slot.pull)["pid"]
    wait_for(lambda: sorted(os.listdir(f"/proc/{pid}/fd")) == ["0", "1", "2"], "a clean command")
    os.kill(pid, signal.SIGKILL)


def test_any_card_locks_everyone_who_is_not_authenticated(slot):
    configure('[lock]\ncards = "any"')
    idle("alice")
    bob = idle("bob")
    run("handlerd", "login", "alice", "--pin-stdin", stdin=PIN)
    (other := Slot(1)).insert(Card(owner="a directory user"))
    assert next_event("locked", other.pull)["sessions"] == [bob.id]


def test_unconfirmed_lock_is_loud_and_escalates_only_by_choice(slot, yubikey):
    configure("[lock]\nconfirm_timeout = 0.2")
    deaf = idle("alice")
    alarm = next_event("lock not confirmed", slot.pull)
    assert f"session {deaf.id} of alice" in alarm["problem"]
    assert alarm in journal("lock not confirmed", "--priority=crit")

    configure('[lock]\nescalation = "logout"')
    desktop = XDesktop("alice", ":1")
    assert not deaf.ended
    slot.insert(yubikey)
    assert next_event("escalated", slot.pull)["sessions"] == [deaf.id]
    wait_for(lambda: deaf.ended, "the logout")
    assert desktop.locked


def test_logout_is_for_a_removal_and_a_restart_only_locks(slot):
    configure('[lock]\naction = "logout"')
    alice, bob = XDesktop("alice", ":1"), idle("bob")
    run("systemctl", "restart", "handlerd")
    wait_for(lambda: alice.locked, "the lock")
    slot.wait_until_read()  # the pull of a card that is only presumed hers would only lock
    slot.pull()
    wait_for(lambda: alice.ended, "the logout")
    assert not bob.ended


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGSTOP], ids=lambda how: how.name)
def test_dead_or_hung_daemon_locks_and_is_restarted(slot, how):
    alice, daemon = XDesktop("alice", ":1"), main_pid("handlerd")
    assert next_event("locked", lambda: os.kill(daemon, how))["reason"] == "daemon-lost"
    wait_for(lambda: alice.locked, "the lock")
    wait_for(lambda: main_pid("handlerd") not in (0, daemon) and status(), "the restart")
    run("handlerd", "login", "alice", "--pin-stdin", stdin=PIN)


def test_removal_while_the_agent_is_down_locks_when_it_returns(slot):
    alice = XDesktop("alice", ":1")
    run("systemctl", "stop", "handlerd-lock")
    slot.pull()
    run("systemctl", "start", "handlerd-lock")
    wait_for(lambda: alice.locked, "the lock")


def inhibitors():
    return output("systemd-inhibit", "--list", "--no-legend").count("handlerd ") // 2


def test_screen_is_locked_before_the_machine_sleeps(slot, pretend_sleep):
    # xss-lock would lock for the sleep by itself.
    alice = XDesktop("alice", ":1", "--ignore-sleep")
    for _ in range(2):
        run("handlerd", "login", "alice", "--pin-stdin", stdin=PIN)
        wait_for(lambda: inhibitors() == 2, "both inhibitors")
        asleep = pretend_sleep(f"loginctl show-session -p LockedHint {alice.id}; handlerd status")
        assert "LockedHint=yes" in asleep
        assert "Authenticated: nobody" in asleep
        assert journal("locked")[-1]["reason"] == "sleep"
        wait_for(lambda: status()["readers"], "the daemon to watch again")
        authenticate("alice", PASSWORD)
        run("loginctl", "unlock-session", alice.id)
        wait_for(lambda: alice.get("LockedHint") == "no", "the screen to open")


def test_ordinary_user_can_neither_take_the_name_nor_forge_a_signal(slot):
    name, path = "org.handlerd.Handler1", "/org/handlerd/Handler1"
    idle("alice")
    run("handlerd", "login", "alice", "--pin-stdin", stdin=PIN)

    def forge_then_pull():
        grab = ("org.freedesktop.DBus", "/", "org.freedesktop.DBus", "RequestName", "su", name, "2")
        assert "Access denied" in run("busctl", "call", *grab, user="bob", check=False).stderr
        rows = [row.split() for row in output("busctl", "--unique", "--no-legend").splitlines()]
        for target in [[], *([f"--destination={r[0]}"] for r in rows if "handlerd" in r[3])]:
            loss = (path, name, "Unauthenticated", "sss", "alice", "reader", "forged")
            sleep = ("/org/freedesktop/login1", "org.freedesktop.login1.Manager", "PrepareForSleep")
            run("busctl", "emit", *target, *loss, user="bob")
            run("busctl", "emit", *target, *sleep, "b", "true", user="bob")
        assert status()["authenticated"] == ["alice"]
        slot.pull()

    assert next_event("locked", forge_then_pull)["reason"] == "removed"


def test_card_that_seems_to_leave_on_waking_only_locks(slot, pretend_sleep):
    configure('[lock]\naction = "logout"')
    alice = XDesktop("alice", ":1")
    pretend_sleep("true")
    wait_for(lambda: any(reader["user"] for reader in status()["readers"]), "the card")
    assert next_event("locked", slot.pull)["reason"] == "removed"
    assert not alice.ended
    forget_losses()  # and the sleep


def test_strangers_card_that_is_pulled_before_it_is_read_logs_nobody_out(slot):
    configure('[lock]\naction = "logout"')
    next_event("not locked", slot.pull)
    alice = XDesktop("alice", ":1")
    (stranger := Card(owner="mallory")).tamper = lambda *_: b"\x6f\x00"
    slot.insert(stranger)
    assert next_event("locked", slot.pull)["sessions"] == [alice.id]
    wait_for(lambda: alice.locked, "the lock")
    assert not alice.ended


def test_agent_that_restarts_goes_on_with_an_unconfirmed_lock(slot):
    configure("[lock]\nconfirm_timeout = 3")
    deaf = idle("alice", XDG_SESSION_DESKTOP="KDE")
    next_event("locked", slot.pull)
    wait_for(lambda: any('"logged": true' in p.read_text() for p in RECORDS.glob("*.json")), "it")
    alarms, signals = len(journal("lock not confirmed")), LockSignals()
    run("systemctl", "restart", "handlerd-lock")
    before = signals.count()
    (alarm,) = wait_for(lambda: journal("lock not confirmed")[alarms:], "the alarm")
    assert f"session {deaf.id} of alice" in alarm["problem"]
    wait_for(lambda: signals.count() > before, "a repeat")
    signals.close()


def test_unlock_and_pull_while_logind_is_stalled(slot):
    """The session is named like GNOME, which gets no Lock while its hint is set."""
    alice = XDesktop("alice", ":1", XDG_SESSION_DESKTOP="gnome")
    run("loginctl", "lock-session", alice.id)
    wait_for(lambda: alice.locked, "the lock by hand")
    os.kill(logind := main_pid("systemd-logind"), signal.SIGSTOP)
    try:
        run("pkill", "--uid", "alice", "--exact", "xsecurelock")  # as a fingerprint would end it
        wait_for(lambda: not alice.runs("xsecurelock"), "the screen to open")
        slot.pull()
    finally:
        os.kill(logind, signal.SIGCONT)
    wait_for(lambda: alice.locked, "the lock")


def test_more_sessions_than_the_bus_allows_calls(slot, yubikey):
    alice = XDesktop("alice", ":1")
    with remote_sessions("bob", 500):
        run("systemctl", "restart", "handlerd-lock")
        for _ in range(2):
            assert next_event("locked", slot.pull)["sessions"] == [alice.id]
            wait_for(lambda: alice.locked, "the lock")
            slot.insert(yubikey)
            authenticate("alice", PIN)
            run("loginctl", "unlock-session", alice.id)
            wait_for(lambda: alice.get("LockedHint") == "no", "the screen to open")
    assert not output("journalctl", "--quiet", "--grep", "maximum number of pending replies")


def test_pause_needs_an_administrator_and_ends_at_sleep(slot, pretend_sleep):
    session = XDesktop("alice", ":1", "--ignore-sleep")
    assert "administrator" in run("handlerd", "pause", "5m", user="alice", check=False).stderr
    run("usermod", "--append", "--groups", "sudo", "alice")
    with console_login("alice") as terminal:
        terminal.type("handlerd pause 5m\n", after="")
        terminal.expect("PIN or password")
        wait_for(lambda: not terminal.echoes, "polkit's agent, which drops what is typed earlier")
        terminal.type(f"{PIN}\n")
        terminal.expect("does not lock until")
    run("gpasswd", "--delete", "alice", "sudo")
    slot.pull()
    assert (session.get("LockedHint"), [*status()["paused"]]) == ("no", ["alice"])
    hint = f"loginctl show-session --value --property=LockedHint {session.id}"
    assert pretend_sleep(hint) == "yes\n"
    wait_for(lambda: "paused" not in status(), "the pause to end")


def holds_a_lock_back():
    return any(json.loads(path.read_text())["held"] for path in RECORDS.glob("*.json"))


def test_grace_time_outlasts_a_restart_and_ends_at_sleep(slot, pretend_sleep):
    configure("[lock]\ngrace = 60")
    session = XDesktop("alice", ":1", "--ignore-sleep")
    slot.pull()
    wait_for(holds_a_lock_back, "the grace time to begin")
    run("systemctl", "restart", "handlerd-lock")
    wait_for(lambda: inhibitors() == 2, "both inhibitors")
    assert (session.get("LockedHint"), holds_a_lock_back()) == ("no", True)
    hint = f"loginctl show-session --value --property=LockedHint {session.id}"
    assert pretend_sleep(hint) == "yes\n"
    wait_for(lambda: not holds_a_lock_back(), "the grace time to end")


def test_documented_rule_lets_people_pause_by_themselves(slot):
    manual = (Path(__file__).parents[2] / "docs/locking.md").read_text()
    rule = Path("/etc/polkit-1/rules.d/50-handlerd-pause.rules")
    rule.write_text(manual.partition("```js\n")[2].partition("```")[0])
    wait_for(lambda: output("handlerd", "pause", "1m", user="bob"), "polkit to read the rule")
    rule.unlink()
    run("handlerd", "resume", user="bob")
