"""A vendor's module inside the daemon's sandbox, and `setup` from a token to a tested lock."""

import socket
from pathlib import Path

from handlerd.demo.stack import wait_for
from handlerd.token import wire
from tests.support.cac import OPENSC, Cac
from tests.support.cards import CA, PIN, openpgp_card
from tests.support.terminal import Terminal
from tests.system.host import READERS, Session, Slot, XDesktop, authenticate, configure, run, status


def test_cac_logs_in_through_opensc_under_the_installed_unit(slot, tmp_path):
    Path("/etc/handlerd/ca.pem").write_bytes(CA.pem)
    configure(f'[trust]\nca_files = ["../ca.pem"]\n[cards.pkcs11]\nmodules = ["{OPENSC}"]\n')
    slot.pull()
    with Cac(tmp_path / "cac") as cac:
        slot.insert(cac)
        run("handlerd", "enroll", "bob", "--pin-stdin", stdin=PIN)
        authenticate("bob", PIN)
        assert status()["authenticated"] == ["bob"]
        slot.pull()
    run("handlerd", "unenroll", "bob")


def test_setup_goes_from_a_token_to_a_tested_lock(slot):
    slot.pull()
    XDesktop("bob", ":1")
    run("pam-auth-update", "--disable", "handlerd")
    slot.insert(openpgp_card("bob"))
    with Terminal(program=["env", "SUDO_USER=bob", "handlerd", "setup"]) as terminal:
        terminal.expect("Enrol the key in the OpenPGP applet for bob.")
        terminal.type("y\n", after="Go ahead?")
        terminal.type(f"{PIN}\n", after="PIN (")
        terminal.expect("no key that decrypts")
        terminal.expect("Pull your card now.")
        authenticate("bob", PIN)
        slot.pull()
        terminal.expect("the desktop confirmed the lock")
        assert terminal.finish("Without the token, type your password") == 0
    run("handlerd", "unenroll", "bob")


def test_unenrolling_the_last_card_of_a_card_only_account_warns(slot):
    slot.pull()
    slot.insert(openpgp_card("bob"))
    run("handlerd", "enroll", "bob", "--lock-only")
    run("gpasswd", "--add", "bob", "handlerd-card-only")
    warning = run("handlerd", "unenroll", "bob").stderr
    run("gpasswd", "--delete", "bob", "handlerd-card-only")
    assert "gpasswd --delete bob handlerd-card-only" in warning


def test_lock_test_on_xfce_says_to_log_in_again(slot):
    Session("alice", "sleep", "infinity", XDG_SESSION_DESKTOP="xfce")
    with Terminal(program=["handlerd", "doctor", "alice", "--test-lock"]) as terminal:
        terminal.expect("Pull your card now.")
        slot.pull()
        terminal.expect("log out and in once")
        assert "confirm_timeout" not in terminal.screen


def test_lock_test_with_two_tokens_says_to_pull_both_and_why_one_locks_nothing(slot):
    Session("alice", "sleep", "infinity")
    (other := Slot(1)).insert(openpgp_card("alice"))
    run("handlerd", "enroll", "alice", "--lock-only", "--name", "Spare", "--reader", READERS[1])
    authenticate("alice", PIN)
    with Terminal(program=["handlerd", "doctor", "alice", "--test-lock"]) as terminal:
        terminal.expect("Pull them all, and put only one back")
        terminal.expect("Pull your card now.")
        other.pull()
        terminal.expect("is still in, and has had your PIN")
        assert "xss-lock" not in terminal.screen
    run("handlerd", "unenroll", "alice", "Spare")


def test_prompt_that_starts_during_a_restart_takes_the_pin(slot):
    run("systemctl", "stop", "handlerd")
    run("systemctl", "start", "--no-block", "handlerd")
    authenticate("alice", PIN)


def test_unit_makes_this_machine_a_token(slot):
    unit = r"handlerd-token@00\x2001.service"
    drop_in = Path("/run/systemd/system/handlerd-token@.service.d/socket.conf")
    drop_in.parent.mkdir()
    drop_in.write_text('[Service]\nEnvironment="OPTIONS=--socket /run/handlerd-token/sock"\n')
    run("systemctl", "start", unit)
    wait_for(Path("/run/handlerd-token/sock").exists, "the token to listen")
    with socket.socket(socket.AF_UNIX) as link:
        link.connect("/run/handlerd-token/sock")
        link.sendall(wire.encode(wire.REQUESTS, wire.Function.PRESENCE, 0))
        assert wire.decode(wire.REPLIES, link.recv(100))[1] == [wire.Code.NOT_PRESENT]
    run("systemctl", "stop", unit)
