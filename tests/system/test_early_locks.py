"""A lock that comes before the desktop can obey it is still owed, but not by a password login."""

import time
from pathlib import Path

import pytest

from handlerd.demo.stack import wait_for
from tests.support.cards import PIN
from tests.support.terminal import Terminal
from tests.system.host import (
    PASSWORD,
    LockSignals,
    Session,
    XDesktop,
    authenticate,
    configure,
    forget_losses,
    journal,
    next_event,
    run,
    status,
)


@pytest.fixture
def signals(slot):
    yield (listener := LockSignals())
    listener.close()


def pull(slot):
    """Returns the agent's report, once it has acted."""
    before = {event: len(journal(event)) for event in ("locked", "not locked")}
    slot.pull()
    reports = wait_for(lambda: [e for name, n in before.items() for e in journal(name)[n:]], "it")
    return reports[0]


def unlock(desktop):
    """The end of an unlock, after PAM."""
    run("loginctl", "unlock-session", desktop.id)


def test_card_pulled_before_logind_has_the_session(slot):
    authenticate("alice", PIN)
    report = pull(slot)
    alice = XDesktop("alice", ":1", secret=None)
    wait_for(lambda: alice.locked, "the lock")
    assert (report["event"], report["sessions"]) == ("not locked", [])
    assert journal("locked")[-1]["sessions"] == [alice.id]


@pytest.mark.parametrize("secret", [PIN, PASSWORD], ids=["pin", "password"])
def test_card_pulled_while_the_desktop_is_starting(slot, secret):
    (ready := Path("/run/desktop-ready")).unlink(missing_ok=True)
    alice = XDesktop("alice", ":1", secret=secret, starts_after=ready)
    assert pull(slot)["sessions"] == [alice.id]
    ready.touch()
    wait_for(lambda: alice.locked, "the lock")


def test_prompt_that_nobody_answers_calls_no_lock_off(slot):
    (ready := Path("/run/desktop-ready")).unlink(missing_ok=True)
    alice = XDesktop("alice", ":1", starts_after=ready)
    pull(slot)
    with (
        Terminal(program=["setpriv", "--reuid=bob", "su", "alice"]) as bobs,
        Terminal(program=["login", "alice"]) as console,
    ):
        bobs.expect("assword:")
        console.expect("PIN or password:")
        time.sleep(1)  # the prompts stay unanswered while the desktop goes on starting
        ready.touch()
        wait_for(lambda: alice.locked, "the lock")


def test_early_pull_with_the_unlock_only_profile_on_xfce(slot, signals):
    run("pam-auth-update", "--disable", "handlerd", "--enable", "handlerd-unlock-only")
    try:
        forget_losses()
        wait_for(lambda: any(reader["user"] for reader in status()["readers"]), "the card")
        (ready := Path("/run/desktop-ready")).unlink(missing_ok=True)
        alice = XDesktop("alice", ":1", starts_after=ready, XDG_SESSION_DESKTOP="xfce")
        pull(slot)
        wait_for(lambda: signals.count() > 2, "more than one repeat")
        ready.touch()
        wait_for(lambda: alice.locked, "the lock")
    finally:
        run("pam-auth-update", "--disable", "handlerd-unlock-only", "--enable", "handlerd")


def test_late_session_is_locked_although_the_agent_and_logind_restart(slot):
    authenticate("alice", PIN)
    pull(slot)
    run("systemctl", "restart", "handlerd-lock")
    run("systemctl", "restart", "systemd-logind")
    alice = XDesktop("alice", ":1", secret=None)
    wait_for(lambda: alice.locked, "the lock")


def test_locked_gnome_gets_no_lock_until_an_unlock_by_the_card_completes(slot, signals):
    alice = XDesktop("alice", ":1", XDG_SESSION_DESKTOP="gnome")
    run("loginctl", "lock-session", alice.id)
    wait_for(lambda: alice.locked, "the lock by hand")
    authenticate("alice", PIN)
    assert pull(slot)["sessions"] == [alice.id]
    before = signals.count()
    unlock(alice)
    wait_for(lambda: signals.count() > before and alice.locked, "the second lock")
    assert before == 1


def test_unlock_without_a_hint_is_locked_again_until_a_password_is_given(slot, signals):
    Session("alice", "sleep", "600")
    authenticate("alice", PIN)
    slot.pull()
    wait_for(lambda: signals.count() > 1, "a repeated lock")
    authenticate("alice", PASSWORD)
    configure("")  # the agent answers after it has heard of the login
    before = signals.count()
    time.sleep(3)  # in which there would be several repeats
    assert signals.count() == before


def test_password_login_after_the_card_has_left_is_not_locked(slot, signals, yubikey):
    authenticate("alice", PIN)
    pull(slot)
    alice = XDesktop("alice", ":1", secret=PASSWORD)
    slot.insert(yubikey)
    assert (signals.count(), alice.locked) == (0, False)
    assert next_event("locked", slot.pull)["sessions"] == [alice.id]

    wait_for(lambda: alice.locked, "the lock for the new removal")
    authenticate("alice", PASSWORD)
    before = signals.count()
    unlock(alice)
    wait_for(lambda: alice.get("LockedHint") == "no", "the screen to open")
    slot.insert(yubikey)
    assert (signals.count(), alice.locked) == (before, False)


def test_own_agent_that_starts_after_the_card_has_left_locks(slot):
    configure('[lock]\naction = "none"')
    authenticate("alice", PIN)
    pull(slot)
    Session("alice", "handlerd", "lock-agent", "--command", "touch /home/alice/late", secret=None)
    wait_for(Path("/home/alice/late").exists, "the lock")
