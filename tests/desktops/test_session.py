"""`handlerd session` and the GNOME Shell extension, as the package starts them."""

import os
import re
import signal
import subprocess
import time
from pathlib import Path

import pytest

from tests.desktops.alice import self_signed_card
from tests.desktops.desktop import pids, wait_for
from tests.support.cards import PIN
from tests.system.host import PASSWORD, journal, run, status

CONFIRM_TIMEOUT = 5


@pytest.mark.on("gnome", "xfce", "cinnamon", "xsecurelock")
def test_inserting_the_card_raises_the_prompt(alice, desktop):
    time.sleep(desktop.pause)
    assert not desktop.asking
    alice.insert()
    wait_for(lambda: desktop.asking, "the prompt, without a key or the mouse")
    time.sleep(desktop.pause)
    desktop.screenshot("raised")
    desktop.answer(PIN)
    alice.gets_in(PIN)


@pytest.mark.on("gnome", "kde", "plasma", "xfce", "cinnamon", "i3lock", "xsecurelock")
def test_lock_is_confirmed_and_the_session_idles(alice):
    (pid,) = pids("alice", "handlerd")

    def usage():
        text = "".join(Path(f"/proc/{pid}/{f}").read_text() for f in ("status", "smaps_rollup"))
        return {name: int(n) for name, n in re.findall(r"^(\w+):\s+(\d+)", text, re.MULTILINE)}

    alarms = journal("lock not confirmed")
    time.sleep(CONFIRM_TIMEOUT + 1)
    assert journal("lock not confirmed") == alarms
    before = usage()
    time.sleep(3)
    print(f"handlerd session: PSS {before['Pss']} KiB, RSS {before['Rss']} KiB")
    assert usage()["voluntary_ctxt_switches"] == before["voluntary_ctxt_switches"]
    assert before["Pss"] <= 22 * 1024


@pytest.mark.on("gnome")
def test_unknown_card_gives_a_notification(alice, desktop):
    desktop.prompt()
    desktop.answer(PASSWORD)
    alice.gets_in()
    alice.slot.insert(self_signed_card())
    titles = "Main.messageTray.getSources().flatMap(s => s.notifications).map(n => n.title)"
    wait_for(lambda: "This card will not lock the screen" in desktop.evaluate(titles), "it")
    time.sleep(desktop.pause)
    desktop.screenshot("notification")
    alice.slot.pull()


@pytest.mark.on("xfce", "cinnamon")
def test_screen_that_is_only_blanked_is_not_confirmed(alice, desktop):
    alice.insert()
    desktop.prompt()
    desktop.answer(PIN)
    alice.gets_in(PIN)
    alarms = journal("lock not confirmed")
    desktop.disable_locking(True)
    try:
        desktop.call("SetActive", "b", "true")
        desktop.wait_until_locked()
        alice.slot.pull()
        wait_for(lambda: journal("lock not confirmed") != alarms, "the agent's alarm")
        assert desktop.session.get("LockedHint") == "no"
        desktop.call("SetActive", "b", "false")
        wait_for(lambda: pids("alice", "xfce4-notifyd"), "the notification")
        time.sleep(2 * desktop.pause)
        desktop.screenshot("not-confirmed")
    finally:
        desktop.disable_locking(False)


@pytest.mark.on("xfce", "cinnamon")
def test_locking_does_not_depend_on_the_session_program(alice, desktop):
    (pid,) = pids("alice", "handlerd")
    wait_for(lambda: desktop.session.get("LockedHint") == "yes", "the hint")
    os.kill(int(pid), signal.SIGSTOP)
    try:
        for _ in range(2):
            alice.insert()
            desktop.prompt()
            desktop.answer(PIN)
            wait_for(lambda: not desktop.locked, "the desktop to open")
            assert desktop.session.get("LockedHint") == "yes"
            alice.slot.pull()
            desktop.wait_until_locked()
    finally:
        os.kill(int(pid), signal.SIGCONT)


def come_back(alice, desktop):
    alice.insert()
    desktop.prompt()
    desktop.answer(PIN)
    alice.gets_in(PIN)


@pytest.mark.on("gnome", "plasma")
def test_indicator_shows_the_token_and_pauses(alice, desktop):
    rule = 'polkit.addRule(function (a) { if (a.id == "org.handlerd.pause") return "yes"; });'
    Path("/etc/polkit-1/rules.d/50-pause.rules").write_text(rule)
    come_back(alice, desktop)
    desktop.choose_in_indicator(1, "indicator")
    wait_for(lambda: "paused" in status(), "the pause")
    alice.slot.pull()
    time.sleep(2 * desktop.pause)
    assert not desktop.locked
    desktop.choose_in_indicator(1, "indicator-paused")
    desktop.wait_until_locked()


@pytest.mark.on("gnome", "plasma")
def test_she_is_told_what_she_cannot_see(alice, desktop):
    argv = ["busctl", "--user", "--machine=alice@", "monitor", "--match", "member=Notify"]
    with open("/tmp/notified", "w") as file, subprocess.Popen(argv, stdout=file) as monitor:
        try:
            for cause, title in (
                (["loginctl", "lock-sessions"], "Your token was left in"),
                (["systemctl", "restart", "handlerd"], "Why the screen was locked"),
            ):
                if desktop.locked:
                    come_back(alice, desktop)
                desktop.expect_new_prompt()
                run(*cause)
                desktop.wait_until_locked()
                time.sleep(3 * desktop.pause + 2)
                desktop.prompt()
                desktop.answer(PIN)
                wait_for(lambda: not desktop.locked, "the desktop to open")
                wait_for(lambda title=title: title in Path(file.name).read_text(), title)
                time.sleep(desktop.pause)
                desktop.screenshot(title.lower().replace(" ", "-"))
        finally:
            monitor.terminate()
