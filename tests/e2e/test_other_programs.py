"""The card is left as it was found, for real gpg and a real ssh-agent."""

import os
import pwd
import subprocess
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from handlerd.demo.stack import wait_for
from handlerd.doctor import gpg as gpg_check
from handlerd.virtual.chip import Chip
from handlerd.virtual.openpgp import OpenPgpApplet
from tests.support.cards import PIN, Card, is_signing
from tests.support.desk import other_program
from tests.support.gpg import SHARED, Gpg
from tests.support.pam import Pam

COMMANDS = (
    ["login", "alice", "--pin-stdin"],
    ["enroll", "alice", "--pin-stdin"],
    ["change-pin", "--pin-stdin"],
    ["readers"],
    ["explain"],
    ["doctor", "alice"],
)


def run_each_command(desk):
    for command in COMMANDS:
        done = desk.run(*command, stdin=f"{PIN}\n{PIN}\n")
        assert done.returncode == 0 or "ok       card" in done.stdout, done.stderr
        yield command


@pytest.fixture
def desk(bare_desk):
    bare_desk.configure("")
    return bare_desk.start_all()


@pytest.fixture
def token(desk):
    """A YubiKey with both applets."""
    card = desk.enrolled()
    openpgp = OpenPgpApplet(Card(owner="gpg").key, PIN.encode())
    card.attach(Chip(card.applet, openpgp, atr=card.atr), t0=False)
    return desk.present(card)


def test_gpg_that_shares_keeps_its_applet_through_each_command(desk, token):
    with Gpg(desk.directory, SHARED) as gpg:
        assert b"Application ID" in gpg.run("gpg", "--card-status")
        for _ in run_each_command(desk):
            wait_for(lambda: not token.applet.pin.verified, "the logout")
        assert gpg.sign()


def test_gpg_keeps_its_pin_until_a_login_needs_the_other_applet(desk, token):
    with Gpg(desk.directory, SHARED) as gpg:
        assert gpg.sign()
        assert desk.run("readers").returncode == 0
        assert Pam()().answer("PIN", "a long password").code == "AUTHINFO_UNAVAIL"
        assert token.chip.applets[1].pin.verified
        assert gpg.sign()
        for command in run_each_command(desk):
            # gpg 2.2 fails once after a reset. Rarely its scdaemon exits, and is restarted.
            wait_for(gpg.sign, f"gpg to sign after {command}")


def test_gpg_that_does_not_share_gives_advice_that_works_at_a_lock_screen(desk, token):
    with Gpg(desk.directory, "disable-ccid\n") as gpg:
        assert gpg.sign()
        assert desk.peer.authenticate(PIN) == "CardBusy"
        assert desk.peer.error_text.endswith("Take it out and put it back.")
        desk.pull()
        desk.insert(token)
        wait_for(lambda: desk.peer.authenticate(PIN) is None, "the login")


def test_doctor_has_the_fix_for_gpg(tmp_path):
    account = pwd.struct_passwd(("alice", "", 0, 0, "", str(tmp_path), ""))
    assert [*gpg_check.sharing(account)] == []
    (tmp_path / ".gnupg").mkdir(0o700)
    (tmp_path / ".gnupg/scdaemon.conf").write_text("# pcsc-shared\r\ndisable-ccid\r\n")
    (finding,) = gpg_check.sharing(account)
    subprocess.run(finding.fix, shell=True, env=os.environ | {"HOME": str(tmp_path)}, check=True)
    assert [finding.status for finding in gpg_check.sharing(account)] == ["ok"]


@pytest.mark.agent
def test_ssh_agent_with_libykcs11_signs_after_each_command(desk):
    desk.kill("pcscd")
    desk.start_pcscd("Yubico YubiKey")  # the library takes no other reader
    desk.readers = ["Yubico YubiKey 00 00"]
    card, home = desk.present(desk.enrolled(shows_key=True)), desk.directory
    library = next(Path("/usr/lib").glob("*/libykcs11.so.*")).resolve()
    key = card.key.public_key().public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH)
    (home / "key.pub").write_bytes(key)
    script = f"{home}/askpass"
    Path(script).write_text(f"#!/bin/sh\necho {PIN}\n")
    os.chmod(script, 0o755)
    argv = ["ssh-agent", "-D", "-a", home / "agent", "-P", library]
    desk.start("ssh-agent", argv, (home / "agent").exists)
    environment = {
        "SSH_AUTH_SOCK": f"{home}/agent",
        "SSH_ASKPASS_REQUIRE": "force",
        "SSH_ASKPASS": script,
    }

    def ssh_add(*arguments):
        argv = ["ssh-add", *arguments]
        return subprocess.run(argv, env=os.environ | environment, timeout=60).returncode

    assert (ssh_add("-s", library), ssh_add("-T", home / "key.pub")) == (0, 0)
    for command in run_each_command(desk):
        card.commands.clear()
        assert ssh_add("-T", home / "key.pub") == 0, command
        assert any(map(is_signing, card.commands))


def test_no_pin_is_left_for_a_program_that_is_connected_but_gave_none(desk):
    card = desk.present(desk.enrolled())
    with other_program():
        for command in run_each_command(desk):
            desk.wait_for_logout()
            assert not card.applet.pin.verified, command


def test_card_that_always_says_verified_is_logged_out_all_the_same(desk):
    card = desk.present(desk.enrolled())
    card.tamper = lambda apdu, real: b"\x90\x00" if apdu == b"\0\x20\0\x80" else real
    assert desk.peer.authenticate(PIN) is None
    wait_for(lambda: b"\0\x20\xff\x80" in card.commands, "the logout")
