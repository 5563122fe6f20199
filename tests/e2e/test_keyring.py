"""A login by PIN leaves the account's password in PAM_AUTHTOK. tests/desktops has real keyrings."""

import base64
import json
from datetime import timedelta
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from dbus_next import Variant

from handlerd import config
from handlerd.cards.card import Key
from handlerd.cards.profiles import KINDS
from handlerd.demo.stack import wait_for
from handlerd.trust.certificates import fingerprint, to_der
from handlerd.trust.keyring.copies import Copies
from handlerd.virtual.issuer import Issuer
from handlerd.virtual.pkcs15 import MyEid
from tests.e2e.test_kinds import PINNED, enrol, owners
from tests.e2e.test_pkcs11 import with_modules
from tests.support.cac import OPENSC
from tests.support.cards import CA, PIN, Card, key_for, openpgp_card, pkcs15_card, pkcs15_key
from tests.support.pam import Pam, password_module, profile
from tests.support.pki import RULE, crl, upn
from tests.support.remote import DIRECT

PASSWORD = "correct horse bättery"
STEPS = ("authenticate", "setcred")


def stack(desk, before_password=""):
    """As pam-auth-update writes it, followed by a module that stands in for the keyring."""
    (keyring := desk.directory / "keyring.sh").write_text(f"#!/bin/sh\ncat >{desk.directory}/got\n")
    keyring.chmod(0o755)
    line = profile("handlerd-keyring").splitlines()[0]
    return (
        profile("handlerd").replace("=done", "=3")
        + (before_password or profile("handlerd-keyring-directory"))
        + f"auth [success=1 default=ignore] {password_module(desk, PASSWORD)}\n"
        + f"auth requisite pam_deny.so\nauth required pam_permit.so\n{line}\n"
        + f"auth optional pam_exec.so quiet expose_authtok {keyring}\n"
    )


def log_in(desk, text, service="login", kind="plain", code="SUCCESS", lines="", **options):
    """What the keyring is given."""
    (got := desk.directory / "got").write_bytes(b"")
    got.chmod(0o666)
    talk = Pam(kind)(stack=stack(desk, lines), service=service, steps=STEPS, **options)
    assert talk.answer("PIN", text).code == code
    if text == PIN:
        desk.wait_for_logout()
    return got.read_bytes().rstrip(b"\0").decode()


def stored(desk):
    return sorted((desk.directory / "state/keyring").glob("*"))


def badge_with_9d(kind):
    card = Card(yubikey=False)
    card.applet.others = [Card(owner="encryption", key_type=kind, slot=0x9D, yubikey=False).applet]
    return card


def gpg_token(key):
    return openpgp_card(key_type=Key.ED25519, decryption_key=key), PINNED


CARDS = {
    "YubiKey P-256": lambda: [Card()],
    "YubiKey P-384": lambda: [Card(key_type=Key.P_384)],
    "badge RSA": lambda: [Card(key_type=Key.RSA_2048, yubikey=False)],
    "badge 9D P-256": lambda: [badge_with_9d(Key.P_256)],
    "badge 9D RSA": lambda: [badge_with_9d(Key.RSA_2048)],
    "OpenPGP cv25519": lambda: gpg_token(X25519PrivateKey.generate()),
    "OpenPGP RSA": lambda: gpg_token(key_for(Key.RSA_4096)),
    "OpenPGP Brainpool": lambda: gpg_token(key_for(Key.BRAINPOOL_384)),
    "MyEID RSA": lambda: [
        pkcs15_card(MyEid, pkcs15_key(), pkcs15_key(name="encryption", decrypts=True))
    ],
    "MyEID P-256": lambda: [pkcs15_card(MyEid, pkcs15_key(kind=Key.P_256, decrypts=True))],
}


@pytest.fixture
def desk(remote):
    return with_modules(remote, OPENSC, more=RULE).start_all()


@pytest.mark.parametrize("name", CARDS)
def test_password_that_was_stored_without_the_card_opens_with_one_pin(desk, name):
    card, *options = CARDS[name]()
    enrol(desk, card, *options)
    desk.pull()
    assert log_in(desk, PASSWORD) == PASSWORD
    desk.insert(card)
    owners(desk)
    card.commands.clear()
    assert (log_in(desk, PIN, kind="sanitized"), card.pins_sent) == (PASSWORD, 1)
    files = [path.read_bytes() for path in (desk.directory / "state").rglob("*") if path.is_file()]
    secret = PASSWORD.encode()
    for form in (secret, secret.hex().encode(), base64.b64encode(secret)):
        assert not any(form in text for text in (*files, desk.log("daemon").encode()))


@pytest.fixture
def card(desk):
    """It is in, and has the password."""
    card = desk.enrolled()
    log_in(desk, PASSWORD)
    return desk.present(card)


@pytest.mark.needs_root
def test_only_root_that_starts_a_session_gets_it(desk, card):
    gnomes_lock_screen = "env", "GDM_SESSION_FOR_REAUTH=1"
    assert log_in(desk, PIN, "gdm-password") == PASSWORD
    card.commands.clear()
    assert log_in(desk, PIN, "gdm-password", before=gnomes_lock_screen) == ""
    assert [log_in(desk, PIN, service) for service in ("sudo", "su", "kde")] == [""] * 3
    assert log_in(desk, PIN, kind="user") == ""
    assert log_in(desk, PIN, items=("-I", "ruser=alice")) == ""
    assert sum(apdu[1] == 0x87 for apdu in card.commands) == 6, "a signature each, and no more"
    answer = desk.call_as("alice", "WantsPassword", "bob")
    assert "PermissionDenied" in answer


def test_caller_without_a_pam_service_gets_nothing(desk, card):
    attempt = desk.peer.start("Login", "sa{sv}", "alice", {"keyring": Variant("b", True)})
    wait_for(lambda: ("Prompt", "enter-pin", 3) in desk.peer.signals, "the prompt")
    desk.peer.call("EnterPin", "s", PIN)
    assert attempt.result(30) is None
    assert [signal for signal in desk.peer.signals if "password" in signal] == []


def test_wrong_password_is_not_stored(desk, card):
    before = stored(desk)[0].read_bytes()
    log_in(desk, "not the password", code="AUTH_ERR")
    assert (stored(desk)[0].read_bytes(), log_in(desk, PIN)) == (before, PASSWORD)


def test_text_that_a_fingerprint_let_pass_is_not_stored(desk, card):
    log_in(desk, "not the password", lines="auth [success=2 default=ignore] pam_permit.so\n")
    assert log_in(desk, PIN) == PASSWORD


def test_unlock_by_password_stores_nothing(desk, card):
    before = stored(desk)[0].read_bytes()
    log_in(desk, PASSWORD, "gdm-password", before=("env", "GDM_SESSION_FOR_REAUTH=1"))
    assert stored(desk)[0].read_bytes() == before


def test_new_password_is_stored_for_the_spare_in_the_drawer(desk, card):
    spare = desk.enrolled(owner="spare", key_type=Key.RSA_2048)
    assert desk.peer.call("StorePassword", "say", "alice", b"a new one") is None
    desk.pull()
    desk.insert(spare)
    assert (owners(desk), log_in(desk, PIN)) == (["alice"], "a new one")


def flip(entry):
    entry["password"]["ciphertext"] = "A" * 40


@pytest.mark.parametrize(
    "damage",
    [
        flip,
        lambda entry: entry["password"].update(for_card=""),
        lambda entry: entry["password"].update(for_card="A" * 96_000),
        lambda entry: entry["key"].update(public="AAAA"),
        lambda entry: entry.update(key=7),
        lambda entry: entry["key"].update(place=[]),
        dict.clear,
    ],
)
def test_damaged_copy_fails_no_login_and_is_replaced(desk, card, damage):
    damage(entry := json.loads((path := stored(desk)[0]).read_text()))
    path.write_text(json.dumps(entry))
    assert log_in(desk, PIN) in ("", PASSWORD)
    log_in(desk, PASSWORD)
    assert log_in(desk, PIN) == PASSWORD


def test_newer_format_is_left_alone(desk, card):
    stored(desk)[0].write_text('{"format": 2}')
    assert (log_in(desk, PASSWORD), log_in(desk, PIN)) == (PASSWORD, "")
    assert stored(desk)[0].read_text() == '{"format": 2}'


def test_unenrolling_deletes_it(desk, card):
    assert (desk.run("unenroll", "alice").returncode, stored(desk)) == (0, [])


def test_mapped_card_works_after_its_first_login_and_until_it_is_revoked(desk):
    card = Card(certificate=CA.issue("alice", Card().key, upn("alice@example.com")))
    desk.present(card)
    assert [log_in(desk, text) for text in (PIN, PASSWORD, PIN)] == ["", PASSWORD, PASSWORD]
    (lists := desk.directory / "ca.crl").write_bytes(crl(CA, card.certificate))
    desk.configure(f"[trust]\ncrl_files = ['{lists}']\n{RULE}")
    desk.peer.call("Reload")
    desk.pull()
    assert (log_in(desk, PASSWORD), stored(desk)) == (PASSWORD, [])


@pytest.mark.parametrize("how", ["its CA is taken out", "unenroll --all"])
def test_mapped_cards_copy_is_deleted(desk, how):
    desk.present(Card(certificate=CA.issue("alice", Card().key, upn("alice@example.com"))))
    assert [log_in(desk, text) for text in (PIN, PASSWORD, PIN)] == ["", PASSWORD, PASSWORD]
    if how == "unenroll --all":
        assert desk.run("unenroll", "alice", "--all").returncode == 0
    else:
        desk.pull()
        (desk.directory / "ca.pem").write_bytes(Issuer("Another CA").pem)
        desk.peer.call("StorePassword", "say", "alice", b"a new one")
    assert stored(desk) == []


def test_pinpad_asks_once(remote):
    remote.token.equip(DIRECT)
    card = remote.start_all().enrolled()
    log_in(remote, PASSWORD)
    remote.present(card)
    talk = Pam()(stack=stack(remote), service="login", steps=STEPS)
    remote.token.type(PIN)
    assert (talk.code, card.pins_sent) == ("SUCCESS", 1)
    assert (remote.directory / "got").read_bytes().rstrip(b"\0").decode() == PASSWORD


def test_doctor_says_when_a_card_cannot_decrypt(desk):
    enrol(desk, Card(yubikey=False))
    assert (log_in(desk, PASSWORD), log_in(desk, PIN)) == (PASSWORD, "")
    assert "no key that decrypts" in desk.run("doctor", "alice").stdout


def test_expired_certificate_keeps_no_old_password_for_a_later_renewal(desk):
    key, copies = Card().key, Copies("alice", config.load())
    expired, current = (
        to_der(CA.issue("alice", key, upn("alice@example.com"), lifetime=timedelta(days=days)))
        for days in (-1, 1)
    )
    decrypts = KINDS["piv"].likely_decryption_key(current)
    copies.note_key(current, decrypts)
    copies.store(b"the old one")
    copies.note_key(expired, decrypts)
    assert copies.store(PASSWORD.encode()) == 1
    copies.remove(fingerprint(current))
    desk.present(Card(certificate=CA.issue("alice", key, upn("alice@example.com"))))
    assert log_in(desk, PIN) == PASSWORD


def test_no_memory_of_the_daemon_goes_into_a_core_dump(desk):
    kinds = Path(f"/proc/{desk.processes['daemon'].pid}/coredump_filter")
    assert int(kinds.read_text(), 16) == 0
