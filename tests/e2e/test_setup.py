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
from tests.support.pam import Pam
from tests.support.terminal import Terminal

ENDING = "Without the token, type your password"
NEW_PIN = "97531864"
YES, NO = "y\n", "n\n"


@pytest.fixture
def ykman(desk, monkeypatch):
    """It notes its input, shows its arguments, and waits while the test changes the card."""
    script = f'[ -t 0 ] || cat >>{desk.directory}/input; echo "ran: $*"; read _ </dev/tty'
    (program := desk.directory / "ykman").write_text(f"#!/bin/sh\n{script}\n")
    program.chmod(0o755)
    monkeypatch.setenv("PATH", f"{desk.directory}:{os.environ['PATH']}")


def self_signed(card, **lifetime):
    own = Issuer("alice")
    own.key = card.key
    return to_der(own.issue("alice", card.key, **lifetime))


def agree(terminal, step):
    terminal.expect(step)
    terminal.type(YES, after="Go ahead?")


def finish(terminal):
    assert terminal.finish(ENDING) == 0


def test_new_yubikey_takes_two_questions_and_the_new_pin_twice(desk, ykman):
    card, ran = empty_piv(), "ran: --reader Virtual PCD 00 00 piv"
    card.applet.factory_secrets = {0x80, 0x81, 0x9B}
    with Terminal("setup", "alice") as terminal:
        terminal.expect("Insert your token.")
        desk.insert(card)
        agree(terminal, "Change the PIN, which is still the factory's.")
        for pin in ("short", NEW_PIN):
            terminal.type(f"{pin}\n", after="New PIN")
            terminal.type(f"{pin}\n", after="Once more")
        terminal.type(YES, after="Make a key in PIV slot 9A?")
        terminal.type("\n", after=f"{ran} keys generate")
        card.applet.certificate, card.applet.factory_secrets = self_signed(card), set()
        terminal.type("\n", after=f"{ran} certificates generate")
        terminal.type("\n", after=f"{ran} access change-management-key")
        terminal.expect("If you have a spare token")
        finish(terminal)
        assert (terminal.screen.count("[y/N]"), NEW_PIN in terminal.screen) == (2, False)
        assert f"The new PUK is {card.applet.puk.decode()}." in terminal.screen
    assert (desk.directory / "input").read_text() == f"{NEW_PIN}\n" * 3
    assert (card.applet.puk != b"12345678", desk.peer.authenticate(NEW_PIN)) == (True, None)
    with Terminal("setup", "alice") as terminal:
        terminal.expect("logs alice in already")
        finish(terminal)
        assert "?" not in terminal.screen


@pytest.mark.parametrize("answers", [[NO], [YES, NO]])
def test_saying_no_changes_nothing(desk, ykman, answers):
    desk.insert(card := empty_piv())
    with Terminal("setup", "alice") as terminal:
        for answer in answers:
            terminal.type(answer, after="[y/N]")
        assert terminal.finish(ENDING) == 1
        assert "ran:" not in terminal.screen
    assert (owners(desk), card.pins_sent) == ([], 0)


def test_expired_certificate_is_renewed_and_doctor_does_not_say_to_enrol_it(desk, ykman):
    card = Card()
    card.applet.certificate = self_signed(card, lifetime=timedelta(days=-1))
    desk.insert(card)
    advice = desk.run("doctor", "alice").stdout
    assert ("handlerd enroll" in advice, "sudo handlerd setup alice" in advice) == (False, True)
    with Terminal("setup", "alice") as terminal:
        agree(terminal, "Renew")
        terminal.type(YES, after="Replace it? The key stays.")
        terminal.type("\n", after="ran: --reader Virtual PCD 00 00 piv keys export 9a")
        card.applet.certificate = self_signed(card)
        terminal.type("\n", after="ran: --reader Virtual PCD 00 00 piv certificates generate")
        terminal.type(f"{PIN}\n", after="PIN (")
        finish(terminal)
    assert desk.peer.authenticate(PIN) is None


def test_key_from_an_unknown_ca_is_never_replaced(desk, ykman):
    desk.insert(card := Card(issuer=Issuer("The Company")))
    with Terminal("setup", "alice") as terminal:
        terminal.expect("CN=The Company, is not in [trust] ca_files")
        agree(terminal, "only to lock the screen")
        finish(terminal)
        assert "Make a key" not in terminal.screen
    assert (owners(desk), card.pins_sent) == (["alice"], 0)


def test_openpgp_key_is_used_as_it_is(desk, ykman):
    desk.insert(openpgp_card(key_type=Key.ED25519, beside=[empty_piv().applet]))
    with Terminal("setup", "alice") as terminal:
        agree(terminal, "Enrol the key in the OpenPGP applet for alice.")
        terminal.type(f"{PIN}\n", after="PIN (")
        terminal.expect("gpg --change-pin")
        finish(terminal)
    assert desk.peer.authenticate(PIN) is None


def test_setup_needs_a_terminal(desk):
    done = desk.run("setup", "alice")
    assert (done.returncode, "needs a terminal" in done.stderr) == (2, True)


def test_key_that_ykman_has_changed_before_it_failed_is_not_called_unchanged(desk, ykman):
    (script := desk.directory / "ykman").write_text(f"{script.read_text()}exit 1\n")
    desk.insert(card := Card())
    card.applet.factory_secrets = {0x9B}
    with Terminal("setup", "alice") as terminal:
        agree(terminal, "Change the management key")
        terminal.expect("ran: ")
        card.applet.factory_secrets = set()
        terminal.type("\n")
        terminal.expect("Note down the new management key")


def test_failure_to_change_a_secret_does_not_end_the_setup(desk, ykman):
    (desk.directory / "ykman").write_text("#!/bin/sh\nexit 1\n")
    desk.insert(card := Card())
    card.applet.factory_secrets = {0x9B}
    with Terminal("setup", "alice") as terminal:
        agree(terminal, "Change the management key")
        terminal.expect("may be unchanged")
        terminal.type(f"{PIN}\n", after="PIN (")
        finish(terminal)


def test_second_run_tells_the_daemon_what_an_interrupted_run_has_stored(desk):
    card = desk.present(Card(), user="")
    desk.store.add("alice", "piv", card.certificate, pinned=False)
    with Terminal("setup", "alice") as terminal:
        terminal.expect("logs alice in already")
        finish(terminal)
    assert owners(desk) == ["alice"]


def test_of_two_tokens_the_new_one_is_offered_and_its_owner_is_named(desk):
    desk.present(desk.enrolled())
    desk.present(spare := desk.enrolled(user="bob"), 1, "bob")
    with Terminal("setup", "alice") as terminal:
        terminal.expect(f"Using the token in {desk.readers[1]}")
        agree(terminal, "This token belongs to bob")
        terminal.type(f"{PIN}\n", after="PIN (")
        finish(terminal)
    assert desk.store.owners(spare.fingerprint) == ["alice", "bob"]


def test_blocked_pin_is_noticed_before_anything_is_changed(desk):
    desk.insert(card := Card())
    card.applet.pin.failures = 3
    with Terminal("setup", "alice") as terminal:
        assert terminal.finish("The token's PIN is blocked.") == 1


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
        terminal.expect("Have gpg share the token.")
        agree(terminal, "Enrol the key in the OpenPGP applet")
        terminal.type(f"{PIN}\n", after="PIN (")
        finish(terminal)
    assert (gnupg / "scdaemon.conf").read_text() == SHARED


def test_new_pin_of_an_enrolled_token_works_at_the_prompt(desk):
    card = desk.log_in(desk.enrolled())
    card.applet.factory_secrets = {0x80, 0x81}
    card.tamper = lambda apdu, answer: b"\x69\x83" if apdu[1:4] == b"\x24\0\x81" else answer
    with Terminal("setup", "alice") as terminal:
        agree(terminal, "Change the PIN")
        terminal.type("tiger42\n", after="New PIN")
        terminal.type("tiger42\n", after="Once more")
        terminal.expect("The PUK is blocked")
        finish(terminal)
    assert Pam()().answer("PIN", "tiger42").code == "SUCCESS"
