"""The screen stays locked until there is evidence, on the desktops that make that hard."""

import fcntl
import time
from pathlib import Path

import pytest

from tests.desktops.desktop import pids, wait_for
from tests.support.cards import PIN
from tests.system.host import PASSWORD, output, run, status

LOCKERS = ("gnome", "kde", "plasma", "xfce", "cinnamon", "i3lock", "xsecurelock")


def open_by_pin(alice, desktop):
    alice.insert()
    desktop.prompt()
    desktop.answer(PIN)
    alice.gets_in(PIN)


@pytest.mark.on(*LOCKERS)
def test_password_is_reported_and_the_screen_stays_open(alice, desktop):
    def last_login():
        name, path = "org.handlerd.Handler1", "/org/handlerd/Handler1"
        return output("busctl", "get-property", name, path, name, "LastLogins")

    before = last_login()
    desktop.prompt()
    desktop.answer(PASSWORD)
    alice.gets_in()
    time.sleep(4)
    assert (last_login() != before, desktop.locked) == (True, False)


@pytest.mark.on("kde", "plasma")
def test_pull_ends_the_grace_time(alice, desktop):
    open_by_pin(alice, desktop)
    try:
        desktop.lock_for_idleness()
        alice.slot.pull()
        for _ in range(3):
            time.sleep(desktop.pause)
            desktop.nudge()
        time.sleep(desktop.pause)
        assert desktop.locked
    finally:
        desktop.stop_locking_for_idleness()


@pytest.fixture
def slow_module(installed):
    """It holds up a conversation that has succeeded, as pam_kwallet5's unseen question does."""
    (stack := Path("/etc/pam.d/common-auth")).write_text(
        (before := stack.read_text())
        + "auth optional pam_exec.so /usr/bin/flock /run/lock/held /usr/bin/true\n"
    )
    Path("/run/lock/held").touch()
    with Path("/run/lock/held").open() as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        yield held.close
    stack.write_text(before)


@pytest.mark.on("kde", "plasma")
def test_pin_that_opens_the_screen_long_after_the_pull(slow_module, alice, desktop):
    alice.insert()
    desktop.prompt()
    desktop.answer(PIN)
    wait_for(lambda: status()["authenticated"], "the PIN to be accepted")
    alice.slot.pull()
    time.sleep(70)
    (locker,) = pids("alice", "kscreenlocker_g")
    slow_module()
    wait_for(lambda: locker not in pids("alice", "kscreenlocker_g"), "the screen to open")
    wait_for(lambda: pids("alice", "kscreenlocker_g") and desktop.locked, "a new lock")


@pytest.mark.on("xfce", "cinnamon", "kde", "xsecurelock", "i3lock")
def test_repeats_do_not_disturb_a_password(alice, desktop):
    desktop.prompt()
    desktop.type(PASSWORD[:5])
    for _ in range(3):
        run("loginctl", "lock-session", desktop.session.id)
        time.sleep(0.5)
    desktop.answer(PASSWORD[5:])
    alice.gets_in()
