"""After a failure the field still works, and the PIN goes to the right token and nowhere else."""

import shutil
import time
from pathlib import Path

import pytest

from handlerd.demo.stack import READERS
from tests.desktops.alice import self_signed_card
from tests.desktops.desktop import wait_for
from tests.support.cards import PIN, WRONG_PIN
from tests.system.host import PASSWORD, Slot, run

pytestmark = pytest.mark.on("gnome", "gdm", "kde", "sddm", "plasma")


def test_password_works_once_the_pin_is_blocked(alice, desktop):
    alice.card.applet.pin.failures = 2
    alice.insert()
    desktop.prompt()
    desktop.answer(f"{WRONG_PIN} yes")
    wait_for(lambda: alice.card.tries_left == 0, "the PIN to be blocked")
    desktop.prompt_again()
    desktop.screenshot("blocked")
    desktop.answer(PASSWORD)
    wait_for(lambda: not desktop.locked, "the desktop to open", 20)
    assert alice.pins_sent == [WRONG_PIN]


@pytest.mark.on("gnome", "gdm")
@pytest.mark.parametrize(("inserted", "sentence"), [(True, "Wrong PIN"), (False, "card")])
def test_reason_stays_on_the_screen(alice, desktop, inserted, sentence):
    if inserted:
        alice.insert()
    desktop.prompt()
    desktop.answer(WRONG_PIN)
    desktop.prompt_again()
    time.sleep(6)  # until the shell has shown each of its queued messages
    desktop.screenshot("reason-wrong-pin" if inserted else "reason-no-card")
    assert sentence in desktop.message
    desktop.answer(PASSWORD)
    wait_for(lambda: not desktop.locked, "the desktop to open", 20)


@pytest.mark.on("gnome", "kde", "plasma")
def test_pin_goes_to_the_token_in_use(alice, desktop):
    spare = (port := Slot(1)).insert(self_signed_card())
    try:
        options = "--trust-self-signed", "--pin-stdin", "--name", "Spare", "--reader", READERS[1]
        run("handlerd", "enroll", "alice", *options, stdin=PIN)
        alice.insert()
        spare.commands.clear()
        desktop.prompt()
        desktop.screenshot("two-tokens")
        desktop.answer(PIN)
        alice.gets_in(PIN)
        assert spare.pins_sent == 0
    finally:
        run("handlerd", "unenroll", "alice", "Spare", check=False)
        port.pull()


@pytest.mark.on("sddm")
def test_wallet_is_made_from_the_password_and_never_from_the_pin(alice, desktop):
    """pam_kwallet5 writes the salt when it is given a secret, as it opens the session."""
    salt = Path("/home/alice/.local/share/kwalletd/kdewallet.salt")
    for secret in (PIN, PASSWORD):
        alice.leave()
        shutil.rmtree(salt.parent, ignore_errors=True)
        alice.insert()
        desktop.prompt()
        desktop.answer(secret)
        wait_for(lambda: run("pgrep", "--uid", "alice", "kwin", check=False).stdout, "Plasma", 60)
        assert salt.exists() == (secret == PASSWORD)
