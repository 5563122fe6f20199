"""`handlerd setup` on a terminal. A script stands in for ykman, which needs real firmware."""

import os
import sys
from datetime import timedelta

import pytest

from handlerd.cards.card import Key
from handlerd.trust.certificates import to_der
from handlerd.virtual.issuer import Issuer
from tests.e2e.test_kinds import empty_piv, owners
from tests.support.cards import PIN, Card, openpgp_card, shipping
from tests.support.gpg import SHARED
from tests.support.terminal import Terminal

ENDING = "Without the token, type your password"
YES, NO = "y\n", "n\n"


@pytest.fixture
def ykman(desk, monkeypatch):
    """It shows its arguments, and waits for Enter while the test changes the card."""
    (program := desk.directory / "ykman").write_text('#!/bin/sh\necho "ran: $*"; read _\n')
    program.chmod(0o755)
    monkeypatch.setenv("PATH", f"{desk.directory}:{os.environ['PATH']}")


def self_signed(card, **lifetime):
    own = Issuer("alice")
    own.key = card.key
    return to_der(own.issue("alice", card.key, **lifetime))


def finish(terminal):
    terminal.type(NO, after="Test the lock now?")
    assert terminal.finish(ENDING) == 0


def test_empty_yubikey_gets_new_secrets_and_a_key(desk, ykman):
    card = empty_piv()
    card.applet.factory_secrets = {0x80, 0x81, 0x9B}
    with Terminal("setup", "alice") as terminal:
        terminal.expect("Insert your token.")
        desk.insert(card)
        terminal.type(YES, after="Make a key in PIV slot 9A?")
        for secret, command in (("PIN", "pin"), ("PUK", "puk"), ("management key", "management")):
            terminal.type(YES, after=f"Change the {secret} now?")
            terminal.type(
                "\n", after=f"ran: --reader Virtual PCD 00 00 piv access change-{command}"
            )
        terminal.type("\n", after="ran: --reader Virtual PCD 00 00 piv keys generate")
        card.applet.certificate, card.applet.factory_secrets = self_signed(card), set()
        terminal.type("\n", after="ran: --reader Virtual PCD 00 00 piv certificates generate")
        terminal.type(YES, after="Enrol the key in PIV slot 9A for alice?")
        terminal.type(f"{PIN}\n", after="PIN (3 tries left)")
        finish(terminal)
    assert desk.peer.authenticate(PIN) is None
    with Terminal("setup", "alice") as terminal:
        terminal.expect("logs alice in already")
        finish(terminal)
        assert "ran:" not in terminal.screen


def test_saying_no_changes_nothing_on_the_token_and_leads_to_lock_only(desk, ykman):
    desk.insert(card := empty_piv())
    with Terminal("setup", "alice") as terminal:
        terminal.type(NO, after="Make a key")
        terminal.type(YES, after="can still lock the screen")
        finish(terminal)
        assert "ran:" not in terminal.screen
    assert (owners(desk), card.pins_sent) == (["alice"], 0)


def test_expired_certificate_is_renewed_and_doctor_does_not_say_to_enrol_it(desk, ykman):
    card = Card()
    card.applet.certificate = self_signed(card, lifetime=timedelta(days=-1))
    desk.insert(card)
    advice = desk.run("doctor", "alice").stdout
    assert ("handlerd enroll" in advice, "sudo handlerd setup alice" in advice) == (False, True)
    with Terminal("setup", "alice") as terminal:
        terminal.type(YES, after="Renew it? The key stays.")
        terminal.type("\n", after="ran: --reader Virtual PCD 00 00 piv keys export 9a")
        card.applet.certificate = self_signed(card)
        terminal.type("\n", after="ran: --reader Virtual PCD 00 00 piv certificates generate")
        terminal.type(YES, after="Enrol the key")
        terminal.type(f"{PIN}\n", after="PIN (")
        finish(terminal)
    assert desk.peer.authenticate(PIN) is None


def test_key_from_an_unknown_ca_is_never_replaced(desk, ykman):
    desk.insert(Card(issuer=Issuer("The Company")))
    with Terminal("setup", "alice") as terminal:
        terminal.expect("CN=The Company, is not in [trust] ca_files")
        terminal.type(NO, after="can still lock the screen")
        assert terminal.finish(ENDING) == 1
        assert "Make a key" not in terminal.screen


def test_openpgp_key_is_used_as_it_is(desk, ykman):
    desk.insert(openpgp_card(key_type=Key.ED25519, beside=[empty_piv().applet]))
    with Terminal("setup", "alice") as terminal:
        terminal.type(YES, after="Enrol the key in the OpenPGP applet for alice?")
        terminal.type(f"{PIN}\n", after="PIN (")
        terminal.expect("gpg --change-pin")
        finish(terminal)
    assert desk.peer.authenticate(PIN) is None


def test_setup_needs_a_terminal(desk):
    done = desk.run("setup", "alice")
    assert (done.returncode, "needs a terminal" in done.stderr) == (2, True)


def test_failure_to_change_a_secret_does_not_end_the_setup(desk, ykman):
    (desk.directory / "ykman").write_text("#!/bin/sh\nexit 1\n")
    desk.insert(card := Card())
    card.applet.factory_secrets = {0x9B}
    with Terminal("setup", "alice") as terminal:
        terminal.type(YES, after="Change the management key now?")
        terminal.expect("may be unchanged")
        terminal.type(YES, after="Enrol the key")
        terminal.type(f"{PIN}\n", after="PIN (")
        finish(terminal)


def test_second_run_tells_the_daemon_what_an_interrupted_run_has_stored(desk):
    card = desk.present(Card(), user="")
    desk.store.add("alice", "piv", card.certificate, pinned=False)
    with Terminal("setup", "alice") as terminal:
        terminal.expect("logs alice in already")
        finish(terminal)
    assert owners(desk) == ["alice"]


def test_gpg_user_is_offered_its_settings_and_its_key(desk):
    (gnupg := desk.directory / "home/.gnupg").mkdir(0o700, parents=True)
    (gnupg / "scdaemon.conf").write_text("disable-ccid")
    desk.insert(shipping("YubiKey 5.4", openpgp=True))
    # Her home, and our own user id, which is the only one in a user namespace.
    script = (
        "import pwd; from handlerd import accounts; from handlerd.cli.main import main; "
        f"alice = pwd.struct_passwd(('alice', '', 0, 0, '', '{gnupg.parent}', '')); "
        "accounts.find = lambda _: alice; raise SystemExit(main())"
    )
    with Terminal("setup", "alice", program=[sys.executable, "-c", script]) as terminal:
        terminal.type(YES, after="to ~/.gnupg/scdaemon.conf?")
        terminal.type(YES, after="Enrol the key in the OpenPGP applet")
        terminal.type(f"{PIN}\n", after="PIN (")
        finish(terminal)
    assert (gnupg / "scdaemon.conf").read_text() == SHARED
