"""`handlerd session` with the real daemon. tests/desktops runs it on real desktops."""

import shutil
import sys
from datetime import timedelta

import pytest
from dbus_next import Message, Variant
from smartcard import scard

from handlerd.cards.card import Key
from handlerd.demo.stack import wait_for
from tests.support.cards import CA, Card, key_for
from tests.support.desk import other_program
from tests.support.desktop import Desktop

NOT_CONFIRMED = "The lock was not confirmed"
WILL_NOT_LOCK = "This card will not lock the screen"


@pytest.fixture
def desktop(desk):
    desk.configure("[lock]\nconfirm_timeout = 0.5\n")
    yield Desktop(desk)
    assert "session" not in desk.processes or "Traceback" not in desk.log("session")


def titles(notifications):
    return [title for title, _ in notifications]


def test_only_her_own_card_raises_the_prompt(desk, desktop):
    desktop.services.replies["GetActive"] = ("b", True)
    desktop.start()
    desk.present(desk.enrolled(user="bob"), 1, "bob")
    desk.present(desk.enrolled())
    desktop.lock()
    wait_for(lambda: desktop.hints, "what follows both cards")
    assert desktop.services.got("SimulateUserActivity") == [()]


def test_session_in_the_background_gets_no_prompt(desk, desktop):
    desktop.services.replies["GetActive"] = ("b", True)
    desktop.start()
    desktop.change(Active=False)
    desk.present(desk.enrolled())
    desktop.lock()
    wait_for(lambda: desktop.hints, "what follows the card")
    assert desktop.services.got("SimulateUserActivity") == []


def test_xsecurelock_is_signalled_only_if_that_does_not_end_it(desk, desktop):
    program = desk.directory / "xsecurelock"
    program.symlink_to(sys.executable)
    (sleeper := desk.directory / "bin").mkdir()
    shutil.copy(shutil.which("sleep"), sleeper / "xsecurelock")
    script = (
        "import signal; signal.signal(signal.SIGUSR2, lambda *_: print('woken', flush=True));"
        "print('ready', flush=True); signal.pause()"
    )
    desk.start("old", [str(sleeper / "xsecurelock"), "infinity"], lambda: True)
    desk.start("new", [str(program), "-c", script], lambda: "ready" in desk.log("new"))
    desktop.start()
    desk.present(desk.enrolled())
    wait_for(lambda: "woken" in desk.log("new"), "the signal")
    assert desk.processes["old"].poll() is None


def test_hint_follows_the_screensaver_and_is_cleared_at_the_end(desktop):
    session = desktop.start()
    desktop.lock()
    desktop.saver(True)
    wait_for(lambda: desktop.hints == [True], "the hint")
    desktop.saver(False)
    wait_for(lambda: desktop.hints == [True, False], "the hint to be cleared")
    desktop.saver(True)
    desktop.lock()
    wait_for(lambda: len(desktop.hints) == 3, "the second hint")
    session.terminate()
    assert session.wait(10) == 0
    wait_for(lambda: desktop.hints == [True, False, True, False], "the last change")


def test_screensaver_that_may_not_lock_gives_a_warning_and_no_hint(desk, desktop):
    desktop.services.replies["GetProperty"] = ("v", Variant("b", False))
    desk.present(desk.enrolled())
    desktop.start()
    desktop.saver(True)
    desktop.lock()
    assert titles(desktop.notifications(1)) == [NOT_CONFIRMED]
    assert desktop.hints == []


@pytest.mark.parametrize("has_card", [True, False])
def test_no_warning_for_a_confirmed_lock_or_to_someone_without_a_card(desk, desktop, has_card):
    if has_card:
        desk.present(desk.enrolled())
    desktop.start()
    desktop.lock()
    if has_card:
        desktop.change(LockedHint=True)
        desk.pull()
    desk.insert(Card(owner="carol"))  # its notification takes longer than the warning would
    assert titles(desktop.notifications(1)) == [WILL_NOT_LOCK]


def test_expiring_certificate_is_mentioned_at_the_start(desk, desktop):
    certificate = CA.issue("alice", key_for(Key.P_256, "alice"), lifetime=timedelta(days=3))
    desk.present(desk.enrolled(certificate=certificate))
    desktop.start()
    ((title, text),) = desktop.notifications(1)
    assert title == "Your smart card needs attention"
    assert f"expires on {certificate.not_valid_after_utc:%Y-%m-%d}" in text


def test_pull_that_locks_nothing_names_the_token_that_is_still_in(desk, desktop):
    desk.log_in(desk.enrolled())
    with other_program(scard.SCARD_SHARE_EXCLUSIVE):  # or the first token would get the PIN
        desk.log_in(desk.enrolled(owner="spare", serial=77), 1)
    desktop.start()
    desk.pull()
    ((title, text),) = desktop.notifications(1)
    assert (title, "77 is still in" in text) == ("The screen stays unlocked", True)


def test_readers_name_is_not_markup(bare_desk):
    bare_desk.start_bus()
    bare_desk.start_pcscd("<b>A&B")
    bare_desk.start_daemon()
    desktop = Desktop(bare_desk)
    desktop.start()
    bare_desk.insert(Card(owner="carol"), wait=False)
    ((_, text),) = desktop.notifications(1)
    assert text.startswith("The card in &lt;b&gt;A&amp;B 00 00 belongs to no account")


def test_extension_is_turned_on_only_once(desk):
    desktop = Desktop(desk, "ubuntu:GNOME")
    desktop.start()
    wait_for((desk.directory / "home/handlerd/gnome-extension-enabled").exists, "the extension")
    desk.kill("session")
    desktop.start()
    desk.insert(Card(owner="carol"))
    desktop.notifications(1)
    assert desktop.services.got("EnableExtension") == [("prompt@handlerd.org",)]


@pytest.mark.parametrize("part", ["leader", "session-bus"])
def test_it_ends_with_the_session(desk, desktop, part):
    session = desktop.start()
    desk.kill(part)
    assert session.wait(10) == 0


def test_it_outlasts_a_restart_of_the_daemon(desk, desktop):
    desktop.start()
    desk.kill("daemon")
    desk.start_daemon()
    desk.insert(Card(owner="carol"))
    assert titles(desktop.notifications(1)) == [WILL_NOT_LOCK]


def test_outside_a_session_it_says_so(desk):
    done = desk.run("session")
    assert (done.returncode, "inside a desktop session" in done.stderr) == (3, True)


def indicator(desktop, member, signature, *body, menu=True):
    where = {"path": "/Menu", "interface": "com.canonical.dbusmenu"}
    if not menu:
        where = {"path": "/StatusNotifierItem", "interface": "org.freedesktop.DBus.Properties"}
    message = Message("org.handlerd.Indicator", member=member, signature=signature, **where)
    message.body = [*body]
    return desktop.services.send(message).result(30).body


def menu(desktop):
    _, (_, _, entries) = indicator(desktop, "GetLayout", "iias", 0, -1, [])
    return {entry.value[1]["label"].value: entry.value[0] for entry in entries}


@pytest.mark.agent
def test_indicator_shows_the_state_and_pauses(desk, desktop):
    def shows(start):
        return wait_for(lambda: next(iter(menu(desktop))).startswith(start), start)

    def choose(label):
        indicator(desktop, "Event", "isvu", menu(desktop)[label], "clicked", Variant("i", 0), 0)

    card = desk.enrolled()
    desktop.start()
    shows("Not watching. No card is inserted.")
    desk.present(card)
    shows("Watching YubiKey 1.")
    choose("Pause for 5 minutes")
    shows("Paused until")
    assert desk.peer.get("Pauses")["alice"][1] == 300
    choose("Resume")
    shows("Watching")
    desk.kill("agent")
    shows("Not watching. The lock agent is not running.")
    desk.start_agent()
    shows("Watching")
    desk.kill("daemon")
    shows("Not watching. handlerd is not running.")


def test_someone_without_a_card_sees_no_icon(desktop):
    desktop.start()
    (item,) = indicator(desktop, "GetAll", "s", "org.kde.StatusNotifierItem", menu=False)
    assert item["Status"].value == "Passive"


def test_lock_that_no_pull_caused_is_explained_in_her_language(desk, desktop, monkeypatch):
    monkeypatch.setenv("LC_ALL", "de_DE.UTF-8")
    monkeypatch.delenv("LANGUAGE", raising=False)
    desk.present(desk.enrolled())
    desktop.start()
    desk.kill("pcscd")
    wait_for(lambda: "pcscd" in next(iter(menu(desktop))), "the helper to hear of it")
    desktop.change(LockedHint=True)
    desktop.change(LockedHint=False)
    ((title, text),) = desktop.notifications(1)
    assert (title, "pcscd wurde beendet" in text) == ("Warum der Bildschirm gesperrt wurde", True)


def test_idle_lock_with_the_token_in(desk, desktop):
    desk.present(desk.enrolled())
    desktop.start()
    desktop.change(LockedHint=True)
    assert titles(desktop.notifications(1)) == ["Your token was left in"]
