"""Pull the card and the screen locks; put it back, type the PIN and it opens."""

import os
import pwd
from pathlib import Path

from handlerd.demo.stack import wait_for
from tests.support.cards import PIN, WRONG_PIN
from tests.system.host import (
    PASSWORD,
    LockSignals,
    Session,
    XDesktop,
    configure,
    journal,
    output,
    run,
    status,
)


def wake(desktop):
    """Bring up xsecurelock's prompt."""
    wait_for(lambda: not desktop.runs("auth_x11"), "the last prompt to go")
    desktop.press("key", "Shift_L")
    wait_for(lambda: desktop.runs("authproto_pam"), "the prompt")


def test_xsecurelock(slot, yubikey):
    alice, bob = XDesktop("alice", ":1"), XDesktop("bob", ":2")
    alarms = journal("lock not confirmed")
    slot.pull()
    wait_for(lambda: alice.locked, "the lock")
    assert journal("locked")[-1]["sessions"] == [alice.id]

    slot.insert(yubikey)
    wake(alice)
    alice.press("type", f"{WRONG_PIN}\n")
    wait_for(lambda: yubikey.tries_left == 2, "the card to refuse the PIN")
    assert alice.locked
    alice.press("type", PIN)
    alice.screenshot("xsecurelock")
    alice.press("key", "Return")
    wait_for(lambda: not alice.runs("xsecurelock"), "the screen to open")
    assert status()["authenticated"] == ["alice"]

    slot.pull()
    wait_for(lambda: alice.locked, "the second lock")
    wake(alice)
    alice.press("type", f"{PASSWORD}\n")
    wait_for(lambda: not alice.runs("xsecurelock"), "the password to open it without the card")
    assert not bob.runs("xsecurelock")
    assert journal("lock not confirmed") == alarms


class Sway(Session):
    def __init__(self, user, startup):
        Path(config := f"/home/{user}/sway").write_text(f"xwayland disable\nexec {startup}\n")
        headless = {"WLR_BACKENDS": "headless", "WLR_RENDERER": "pixman"}
        super().__init__(user, "sway", "-c", config, kind="wayland", **headless)
        self.runtime = Path(f"/run/user/{pwd.getpwnam(user).pw_uid}")

    def type(self, text, enter=True):
        (display,) = self.runtime.glob("wayland-?")
        run(
            "wtype",
            "-s",
            "200",
            text,
            *["-k", "Return"] * enter,
            env=os.environ
            | {"XDG_RUNTIME_DIR": str(self.runtime), "WAYLAND_DISPLAY": display.name},
        )


def unlock_swaylock(desktop, slot, card, locked):
    def failures():
        return output("journalctl").count("pam_authenticate failed")

    slot.pull()
    wait_for(locked, "the lock")
    slot.insert(card)
    before = failures()
    desktop.type(WRONG_PIN)
    wait_for(lambda: failures() > before, "swaylock to take input again")
    assert card.tries_left == 2
    assert desktop.runs("swaylock")
    desktop.type(PIN)
    wait_for(lambda: not desktop.runs("swaylock"), "the screen to open")
    assert status()["authenticated"] == ["alice"]


def test_swayidle_and_swaylock(slot, yubikey):
    configure("[lock]\nconfirm_timeout = 0")
    # With -f, swaylock returns once the screen is locked.
    alice, bob = (
        Sway(user, "swayidle -w lock 'swaylock -f && touch ~/locked'") for user in ("alice", "bob")
    )
    alice.wait_for_a_listener()
    bob.wait_for_a_listener()
    unlock_swaylock(alice, slot, yubikey, Path("/home/alice/locked").exists)
    assert not bob.runs("swaylock")


def test_repeats_do_not_disturb_a_password_at_swaylock(slot):
    configure("[lock]\nconfirm_timeout = 0")
    alice, signals = Sway("alice", "swayidle -w lock 'swaylock -f && touch ~/up'"), LockSignals()
    alice.wait_for_a_listener()
    slot.pull()
    wait_for(Path("/home/alice/up").exists, "the lock")
    alice.type(PASSWORD[:5], enter=False)
    before = signals.count()
    wait_for(lambda: signals.count() > before + 1, "two repeats")
    alice.type(PASSWORD[5:])
    wait_for(lambda: not alice.runs("swaylock"), "the screen to open")
    signals.close()


def test_user_unit_runs_a_locker(slot, yubikey):
    configure('[lock]\naction = "none"')
    Path(locker := "/usr/bin/my-lock").write_text("#!/bin/sh\nswaylock -f && touch ~/unit-locked\n")
    Path(locker).chmod(0o755)
    start = "systemctl --user import-environment WAYLAND_DISPLAY && systemctl --user start"
    alice = Sway("alice", f"{start} handlerd-lock@my-lock")
    wait_for(
        lambda: (
            "following" in output("journalctl", "_SYSTEMD_USER_UNIT=handlerd-lock@my-lock.service")
        ),
        "the user's agent",
    )
    unlock_swaylock(alice, slot, yubikey, Path("/home/alice/unit-locked").exists)
