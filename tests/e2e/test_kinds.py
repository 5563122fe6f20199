"""Each kind of token enrols, logs in, refuses what it must, and locks."""

import hashlib
import json
import subprocess

import pytest
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding, utils

from handlerd.cards import stand_in, tlv
from handlerd.cards.card import Key
from handlerd.demo.stack import wait_for
from handlerd.trust.certificates import fingerprint, key_type
from handlerd.virtual.chip import Chip
from tests.support.cards import CA, PIN, WRONG_PIN, Card, key_for, openpgp_card
from tests.support.desk import READER, lost, other_program
from tests.support.gpg import DIGEST, SHARED, Gpg
from tests.support.pam import Pam, passwords_tried, with_password

PINNED = "--trust-self-signed"
SALT, COUNT = b"eight by", 100_000
KDF = b"".join(
    tlv.encode(tag, value)
    for tag, value in {0x81: b"\x03", 0x82: b"\x08", 0x83: COUNT.to_bytes(4), 0x84: SALT}.items()
)
DERIVED = hashlib.sha256(((SALT + PIN.encode()) * COUNT)[:COUNT]).digest()


def empty_piv(**options):
    card = Card(**options)
    card.applet.certificate = None
    return card


def short_only(card):
    """A chip that claims extended APDUs, with an applet that refuses them."""
    real = card.chip.transmit
    card.chip.transmit = lambda apdu: b"\x67\x00" if len(apdu) > 6 and not apdu[4] else real(apdu)
    return card


TOKENS = {
    "PIV RSA-4096": (lambda: Card(key_type=Key.RSA_4096), []),
    "PIV Ed25519": (lambda: Card(key_type=Key.ED25519), []),
    "PIV in slot 9C": (lambda: Card(slot=0x9C), []),
    "PIV in slot 8A": (lambda: Card(slot=0x8A), ["--slot", "8a"]),
    "PIV with short APDUs": (lambda: short_only(Card(key_type=Key.RSA_2048)), []),
    "OpenPGP RSA": (lambda: openpgp_card(key_type=Key.RSA_4096), [PINNED]),
    "OpenPGP P-384": (lambda: openpgp_card(key_type=Key.P_384), [PINNED]),
    "OpenPGP Ed25519": (lambda: openpgp_card(key_type=Key.ED25519), [PINNED]),
    "OpenPGP with KDF": (lambda: openpgp_card(pin=DERIVED, kdf=KDF), [PINNED]),
    "OpenPGP 2": (lambda: openpgp_card(key_type=Key.RSA_2048, version=2), [PINNED]),
    "OpenPGP beside an empty PIV": (lambda: openpgp_card(beside=[empty_piv().applet]), [PINNED]),
    "OpenPGP beside another PIV key": (
        lambda: openpgp_card(beside=[Card(owner="work").applet]),
        [PINNED, "--profile", "openpgp"],
    ),
}


def enrol(desk, card, *options, pin=PIN):
    desk.insert(card)
    how = [] if "--lock-only" in options else ["--pin-stdin"]
    done = desk.run("enroll", "alice", "--json", *how, *options, stdin=pin)
    assert done.returncode == 0, done.stderr
    return done


def owners(desk):
    wait_for(
        lambda: desk.peer.get("Cards").get(READER, {}).get("ownership") in ("known", "nobodys"),
        "the owner",
    )
    return [*desk.peer.get("Owners")[READER]]


def pull_and_expect_lock(desk):
    desk.pull()
    desk.expect_locks(("alice", "removed"))


def whole_life(desk, card, *options):
    """From the enrolment on. The card is out afterwards."""
    enrol(desk, card, *options)
    pull_and_expect_lock(desk)
    desk.insert(card)
    assert (owners(desk), desk.peer.authenticate(WRONG_PIN)) == (["alice"], "WrongPin")
    assert (desk.peer.authenticate(PIN), card.pins_sent) == (None, 3)
    pull_and_expect_lock(desk)


@pytest.mark.agent
@pytest.mark.parametrize("name", TOKENS)
def test_whole_life(remote, name):
    make, options = TOKENS[name]
    whole_life(remote.start_all(), card := make(), *options)
    remote.insert(card)
    owners(remote)
    with other_program(reader=remote.readers[0]):
        assert remote.peer.authenticate(WRONG_PIN) == "WrongPin"
        assert "2 tries left" in remote.peer.error_text
        assert remote.peer.authenticate(PIN) is None
        remote.wait_for_logout()
        assert not card.applet.pin.verified
    assert not any(apdu[1] == 0x20 and apdu[3] == 0x83 for apdu in card.commands), "the admin PIN"
    # A copy shows the same public data, and signs with another key.
    genuine, kind = card.applet._sign, key_type(CA.issue("any", card.key))
    other = key_for(kind, "forger")

    def forged(data):
        card.applet.key, kept = other, card.applet.key
        try:
            return genuine(data)
        finally:
            card.applet.key = kept

    card.applet._sign = forged
    assert remote.peer.authenticate(PIN) == "BadSignature"


@pytest.mark.agent
def test_openpgp_card_with_the_same_serial_and_another_key_gets_no_pin(desk):
    enrol(desk, openpgp_card(), PINNED)
    pull_and_expect_lock(desk)
    desk.insert(other := openpgp_card("mallory"))
    assert (owners(desk), desk.peer.authenticate(PIN), other.pins_sent) == ([], "WrongCard", 0)


def test_key_without_a_certificate_needs_the_option_and_the_factory_pin_is_named(desk):
    desk.insert(openpgp_card())
    assert PINNED in desk.run("enroll", "alice", "--pin-stdin", stdin=PIN).stderr
    done = desk.run("enroll", "alice", "--pin-stdin", PINNED, stdin=PIN)
    assert "The PIN is still the factory's" in done.stderr
    assert desk.run("change-pin", "--pin-stdin", stdin=f"{PIN}\nnew secret\n").returncode == 0
    assert desk.peer.authenticate("new secret") is None


def test_long_pin_unlocks_and_a_password_does_not_reach_the_card(desk):
    pin, password = "a PIN of many words", "the password is another length"
    enrol(desk, card := openpgp_card(pin=pin), PINNED, pin=pin)
    stack = with_password(desk, password)
    assert Pam()(stack=stack).answer("PIN or password", pin).code == "SUCCESS"
    assert Pam()(stack=stack).answer("PIN or password", password).code == "SUCCESS"
    assert (passwords_tried(desk), card.pins_sent) == ([password], 2)


def test_openpgp_touch(desk):
    touches = [True, False, True]
    enrol(desk, openpgp_card(touch=touches.pop), PINNED)
    assert desk.peer.authenticate(PIN) == "NotTouched"
    talk = Pam()().answer("PIN", PIN)
    assert (talk.code, "Touch the key." in talk.shown) == ("SUCCESS", True)


def test_real_gpg_signs_with_the_card_and_keeps_its_pin_through_a_login(desk):
    enrol(desk, card := openpgp_card(), PINNED)
    with Gpg(desk.directory, SHARED) as gpg:
        plain = gpg.sign()
        assert desk.peer.authenticate(PIN) is None
        assert gpg.sign()
    signature = utils.encode_dss_signature(int.from_bytes(plain[:32]), int.from_bytes(plain[32:]))
    card.key.public_key().verify(signature, DIGEST, ec.ECDSA(utils.Prehashed(hashes.SHA256())))


def test_real_gpg_derives_the_pin_as_we_do(desk):
    kdf = KDF + b"".join(
        tlv.encode(tag, bytes(n)) for tag, n in ((0x85, 8), (0x86, 8), (0x87, 32), (0x88, 32))
    )
    enrol(desk, openpgp_card(pin=DERIVED, kdf=kdf), PINNED)
    with Gpg(desk.directory, SHARED) as gpg:
        assert gpg.sign()


def test_opensc_signs_with_the_virtual_openpgp_card(desk):
    desk.insert(card := openpgp_card(key_type=Key.RSA_2048))
    owners(desk)
    argv = ["pkcs11-tool", "--login", "--pin", PIN, "--sign", "--id", "03", "-m", "SHA256-RSA-PKCS"]
    signature = subprocess.run(argv, input=b"text", capture_output=True, check=True).stdout
    card.key.public_key().verify(signature, b"text", padding.PKCS1v15(), hashes.SHA256())


ONLY_LOCK = {
    "YubiKey 7": lambda n: empty_piv(serial=n),
    "OpenPGP card FFFE00000007": lambda n: openpgp_card(key_type=None, serial=n),
    "PIV card": lambda n: empty_piv(yubikey=False, chuid=bytes([n]) * 16),
}


@pytest.mark.agent
@pytest.mark.parametrize("name", ONLY_LOCK)
def test_lock_only(remote, name):
    desk, card = remote.start_all(), ONLY_LOCK[name](7)
    desk.insert(card)
    assert "add --lock-only" in desk.run("enroll", "alice", "--pin-stdin", stdin=PIN).stderr
    desk.pull()
    entry = json.loads(enrol(desk, card, "--lock-only").stdout)
    assert (entry["trust"], name in entry["subject"]) == ("lock-only", True)
    assert desk.peer.authenticate(PIN) == "NotEnrolled"
    desk.enrolled(owner="another card")
    assert (desk.peer.authenticate(PIN), card.pins_sent) == ("WrongCard", 0)
    pull_and_expect_lock(desk)
    desk.insert(ONLY_LOCK[name](8))
    assert owners(desk) == []
    desk.peer.forget()
    desk.pull()
    desk.peer.expect(lost("removed", ""))


@pytest.mark.agent
def test_card_that_shows_a_lock_only_stand_in_as_its_certificate_cannot_log_in(desk):
    enrol(desk, card := empty_piv(serial=7), "--lock-only")
    desk.enrolled(owner="another card")
    pull_and_expect_lock(desk)
    card.applet.certificate = stand_in.for_serial("YubiKey 7")
    desk.insert(card)
    assert (owners(desk), desk.peer.authenticate(PIN), card.pins_sent) == (
        ["alice"],
        "Untrusted",
        0,
    )


def test_enrolment_that_would_never_count_is_refused(desk):
    desk.present(desk.enrolled())
    done = desk.run("enroll", "bob", "--lock-only")
    assert (done.returncode, "already belongs to alice" in done.stderr) == (2, True)
    desk.pull()
    desk.insert(Chip())
    assert "no serial number" in desk.run("enroll", "bob", "--lock-only").stderr


def test_stand_ins_keep_the_fingerprints_that_enrolments_are_filed_under():
    key = stand_in.for_parts(Key.ED25519, {0x86: bytes(range(32))})
    assert [fingerprint(der)[:16] for der in (key, stand_in.for_serial("YubiKey 7"))] == [
        "0c84cfc457ad92af",
        "3bfe51b00e8372c7",
    ]


def test_factory_secrets_are_named_without_spending_a_try(desk):
    card = Card()
    card.applet.factory_secrets = {0x80, 0x81, 0x9B}
    warned = enrol(desk, card).stderr, desk.run("doctor", "alice").stdout
    for text in warned:
        assert all(
            f"The {name} is still the factory's" in text
            for name in ("PIN", "PUK", "management key")
        )
    assert card.pins_sent == 1


def test_change_pin_takes_the_applet_that_logs_in(desk):
    other = Card(owner="work").applet
    enrol(desk, card := openpgp_card(beside=[other]), PINNED, "--profile", "openpgp")
    assert owners(desk) == ["alice"]
    assert desk.run("change-pin", "--pin-stdin", stdin=f"{PIN}\n{WRONG_PIN}\n").returncode == 0
    assert (card.applet.pin.value, other.pin.value[:6]) == (WRONG_PIN.encode(), PIN.encode())


@pytest.mark.parametrize("how", [[PINNED, "--profile", "openpgp"], ["--lock-only"]])
def test_naming_a_token_changes_nothing_else(desk, how):
    def listed():
        entries = json.loads(desk.run("enrollments", "--json").stdout)
        return [(entry["card"], entry["trust"], entry["name"]) for entry in entries]

    enrol(desk, card := openpgp_card(beside=[Card().applet]), *how)
    ((key, trust, _),) = listed()
    card.commands.clear()
    assert desk.run("enroll", "alice", "--name", "Blue key").returncode == 0
    assert (listed(), card.pins_sent) == ([(key, trust, "Blue key")], 0)
