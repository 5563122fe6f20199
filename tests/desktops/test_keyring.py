"""A login by PIN opens the real keyring with no dialog, and gdm's greeter follows the card."""

import shutil
from pathlib import Path

import pytest

from tests.desktops.alice import self_signed_card
from tests.desktops.desktop import as_user, pids, wait_for
from tests.support.cards import PIN
from tests.system.host import PASSWORD, output, run

NEW_PASSWORD = "a new secret 42"


class GnomeKeyring:
    place = "keyrings"

    def wait(self):
        wait_for(lambda: pids("alice", "gnome-shell"), "GNOME", 90)

    def is_open(self):
        login = "org.freedesktop.secrets", "/org/freedesktop/secrets/collection/login"
        locked = "org.freedesktop.Secret.Collection", "Locked"
        return as_user("alice", "busctl", "--user", "get-property", *login, *locked) == "b false"

    def write(self, secret):
        as_user("alice", "sh", "-c", f"printf {secret} | secret-tool store --label=t for test")

    def read(self):
        return as_user("alice", "timeout", "10", "secret-tool", "lookup", "for", "test")


class KWallet:
    place = "kwalletd"

    def _call(self, *method):
        wallet = "org.kde.kwalletd6", "/modules/kwalletd6", "org.kde.KWallet"
        argv = "busctl", "--user", "--timeout=10", "--auto-start=no", "call", *wallet, *method
        return as_user("alice", *argv).partition(" ")[2].strip('"')

    def wait(self):
        wait_for(lambda: pids("alice", "plasmashell"), "Plasma", 120)

    def is_open(self):
        return self._call("isOpen", "s", "kdewallet") == "true"

    def _handle(self):
        return self._call("open", "sxs", "kdewallet", "0", "test")

    def write(self, secret):
        self._call("writePassword", "issss", handle := self._handle(), "f", "k", secret, "test")
        self._call("close", "ibs", handle, "true", "test")  # which saves it

    def read(self):
        return self._call("readPassword", "isss", self._handle(), "f", "k", "test")


@pytest.fixture
def spare(alice):
    card = alice.slot.insert(self_signed_card())
    how = "--trust-self-signed", "--pin-stdin", "--name", "Spare"
    run("handlerd", "enroll", "alice", *how, stdin=PIN)
    alice.slot.pull()
    run("pam-auth-update", "--enable", "handlerd-keyring")
    yield card
    run("pam-auth-update", "--disable", "handlerd-keyring")
    run("handlerd", "unenroll", "alice", "Spare")
    run("find", "/var/lib/handlerd/keyring", "-type", "f", "-delete")
    run("chpasswd", stdin=f"alice:{PASSWORD}\n")


@pytest.mark.on("gdm", "sddm")
@pytest.mark.timeout(600)
def test_secret_from_a_password_login_is_read_after_a_pin_login(alice, desktop, spare):
    keyring = GnomeKeyring() if shutil.which("gnome-shell") else KWallet()
    files = Path("/home/alice/.local/share", keyring.place)

    def log_in(secret, card=None, until=keyring.is_open):
        alice.leave()
        if card:
            alice.slot.insert(card)
        desktop.prompt()
        desktop.answer(secret)
        keyring.wait()
        wait_for(until, "the keyring to be open", 60)

    shutil.rmtree(files, ignore_errors=True)
    if isinstance(keyring, GnomeKeyring):  # it does not show a keyring that it has just made
        log_in(PASSWORD, until=(files / "login.keyring").exists)
    log_in(PASSWORD)
    keyring.write("first")
    log_in(PIN, alice.card)
    assert keyring.read() == "first"
    as_user("alice", "sh", "-c", f"printf '{PASSWORD}\n{NEW_PASSWORD}\n{NEW_PASSWORD}\n' | passwd")
    if isinstance(keyring, KWallet):  # passwd does not change its password, so she starts anew
        alice.leave()
        shutil.rmtree(files)
        run("pam-auth-update", "--disable", "handlerd-keyring")  # only passwd has stored it
        log_in(NEW_PASSWORD)
        keyring.write("first")
        run("pam-auth-update", "--enable", "handlerd-keyring")
    log_in(PIN, spare)
    assert keyring.read() == "first"
    places = "/var/lib", "/var/log", "/run/handlerd", "/home/alice", "/tmp"
    for password in (PASSWORD, NEW_PASSWORD):
        how = "--recursive", "--devices=skip", "--exclude-dir=apt", "--files-with-matches"
        assert output("grep", *how, password, *places) == ""
    alice.leave()
    shutil.rmtree(files)


@pytest.mark.on("gdm")
def test_card_brings_up_its_owners_prompt(alice, desktop):
    alice.insert()
    wait_for(lambda: desktop.asking, "the prompt")
    desktop.prompt()
    desktop.screenshot("card-names-the-account")
    desktop.answer(PIN)
    alice.gets_in(PIN)
