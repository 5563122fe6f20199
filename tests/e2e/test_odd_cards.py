"""What shipping cards and readers do, and the standards' own examples do not."""

import json

import pytest
from cryptography.hazmat.primitives.asymmetric import ec

from handlerd.cards import stand_in
from handlerd.cards.card import Key
from handlerd.demo.stack import wait_for
from handlerd.token import pairing
from handlerd.trust import certificates
from handlerd.virtual.chip import Chip
from handlerd.virtual.openpgp import OpenPgpApplet
from handlerd.virtual.pkcs15 import Entry, MyEid
from handlerd.virtual.tokens import MODELS
from tests.e2e.test_kinds import PINNED, enrol, owners, pull_and_expect_lock, whole_life
from tests.e2e.test_pkcs11 import children, faulty_module, with_modules
from tests.e2e.test_setup import agree, finish, ykman  # noqa: F401
from tests.support.cac import OPENSC
from tests.support.cards import CA, PIN, Card, openpgp_card, pkcs15_card, pkcs15_key, shipping
from tests.support.pam import Pam
from tests.support.pki import RULE, crl, upn
from tests.support.remote import build
from tests.support.terminal import Terminal

ALICE, BOB = upn("alice@example.com"), upn("bob@example.com")


@pytest.fixture
def desk(remote):
    return with_modules(remote, OPENSC, more=RULE).start_all()


def empty(model, serial=7):
    return shipping(model, certificate=False, serial=serial)


@pytest.mark.agent
def test_one_nitrokey_does_not_stand_for_all(desk):
    enrol(desk, empty("Nitrokey 3"), "--lock-only")
    pull_and_expect_lock(desk)
    desk.insert(empty("Nitrokey 3", serial=8))
    assert owners(desk) == []


@pytest.mark.agent
def test_earlier_enrolment_of_a_shared_serial_number_still_locks(desk):
    earlier = certificates.parse(stand_in.for_serial(f"YubiKey {0x0052F743}"))
    desk.store.add("alice", "piv", earlier, pinned=True)
    desk.insert(empty("Nitrokey 3"))
    assert owners(desk) == ["alice"]
    pull_and_expect_lock(desk)


def test_serial_number_that_was_never_set_cannot_be_enrolled(desk):
    desk.insert(openpgp_card(key_type=None, serial=0xFFFFFFFF))
    assert "no serial number" in desk.run("enroll", "alice", "--lock-only").stderr


def test_setup_runs_no_ykman_on_a_nitrokey(desk, ykman):  # noqa: F811
    desk.insert(empty("Nitrokey 3"))
    with Terminal("setup", "alice") as terminal:
        agree(terminal, "only to lock the screen")
        finish(terminal)
        assert "Make a key" not in terminal.screen


def test_yubikey_4_asks_for_its_touch(desk):
    card = shipping("YubiKey 4", certificate=False, openpgp=True, touch=lambda: True)
    enrol(desk, card, PINNED)
    talk = Pam()().answer("PIN", PIN)
    assert (talk.code, "Touch the key." in talk.shown) == ("SUCCESS", True)


def test_new_pin_that_the_card_refuses_is_not_called_wrong(desk):
    desk.insert(card := shipping("Gnuk", openpgp=True))
    done = desk.run("change-pin", "--pin-stdin", stdin=f"{PIN}\n654321\n")
    assert ("refuses this new PIN" in done.stderr, card.tries_left) == (True, 3)


@pytest.mark.agent
def test_two_certificates_for_two_accounts(desk):
    desk.insert(pkcs15_card(MyEid, pkcs15_key(ALICE), pkcs15_key(BOB, name="bob")))
    assert owners(desk) == ["alice", "bob"]
    assert [desk.peer.authenticate(PIN, user) for user in ("bob", "alice")] == [None, None]
    desk.pull()
    desk.expect_locks(("alice", "removed"), ("bob", "removed"))


def test_revoked_certificate_before_a_valid_one(remote):
    old, new = pkcs15_key(ALICE, name="old"), pkcs15_key(ALICE)
    (lists := remote.directory / "ca.crl").write_bytes(crl(CA, certificates.parse(old.certificate)))
    desk = with_modules(remote, OPENSC, more=f"[trust]\ncrl_files = ['{lists}']\n{RULE}")
    desk.start_all().insert(pkcs15_card(MyEid, old, new))
    assert (owners(desk), desk.peer.authenticate(PIN)) == (["alice"], None)
    assert "CN=alice" in desk.run("explain").stdout


@pytest.mark.agent
def test_second_piv_slot_for_a_second_account(desk):
    card, second = desk.enrolled(), Card(owner="bob", slot=0x9D)
    card.applet.others = [second.applet]
    desk.present(card)
    done = desk.run("enroll", "bob", "--pin-stdin", "--slot", "9d", stdin=PIN)
    assert (done.returncode, owners(desk)) == (0, ["alice", "bob"]), done.stderr
    assert [desk.peer.authenticate(PIN, user) for user in ("bob", "alice")] == [None, None]
    desk.pull()
    desk.expect_locks(("alice", "removed"), ("bob", "removed"))


def test_card_that_says_yes_to_any_select_reaches_its_module(remote):
    """As Muscle and CoolKey do (OpenSC's issue 1377)."""
    desk = with_modules(remote, OPENSC, more=f"[cards.enroller]\n{RULE}").start_all()
    card = pkcs15_card(MyEid, pkcs15_key(ALICE))
    card.tamper = lambda apdu, real: b"\x90\0" if apdu[:3] == b"\0\xa4\4" else real
    desk.insert(card)
    assert (owners(desk), desk.peer.authenticate(PIN)) == (["alice"], None)


@pytest.mark.agent
@pytest.mark.parametrize("both", [False, True])
def test_two_slots_whose_names_agree_for_64_bytes(remote, both):
    name = "Identive CLOUD 4700 F Dual Interface Reader [CLOUD 4700 F Contact Reader] (53201)"
    remote.readers = [f"{name} {number:02X} 00" for number in range(2)]
    entries = [pairing.reader_entry("NAME", f"unix:{t.path}", build()) for t in remote.tokens]
    remote.start_pcscd = lambda: remote.start_pcscd_with(
        "\n".join(entries).replace('NAME"', f'{name}"')
    )
    desk = with_modules(remote, OPENSC, more=RULE).start_all()
    if both:
        desk.insert(pkcs15_card(MyEid, pkcs15_key(BOB, name="bob")), 1)
    desk.insert(pkcs15_card(MyEid, pkcs15_key(ALICE)))
    wait_for(lambda: "alice" in desk.peer.get("Owners").get(desk.readers[0], ()), "the owner")
    assert desk.peer.authenticate(PIN) is None
    pull_and_expect_lock(desk)


@pytest.mark.parametrize("make", [Card, lambda: pkcs15_card(MyEid)])
def test_expired_pin_is_named(desk, make):
    enrol(desk, card := make())
    card.tamper = lambda apdu, real: b"\x69\x84" if apdu[1] == 0x20 and apdu[5:] else real
    assert desk.peer.authenticate(PIN) is not None
    assert "expired" in desk.peer.error_text


def test_curve_that_we_lack_is_named(desk):
    key = ec.generate_private_key(ec.SECP256K1())
    with_certificate = pkcs15_card(MyEid, Entry(key, certificates.to_der(CA.issue("alice", key))))
    for card in (Chip(OpenPgpApplet(key, PIN.encode())), with_certificate):
        desk.insert(card)
        assert "secp256k1" in desk.run("enroll", "alice", "--pin-stdin", stdin=PIN).stderr
        desk.pull()


def test_hanging_module_ends_when_its_card_leaves(remote):
    (remote.directory / "hang").touch()
    desk = with_modules(remote, faulty_module(remote)).start_all()
    for _ in range(3):
        desk.insert(pkcs15_card(MyEid))
        wait_for(lambda: children(desk), "the module")
        desk.pull()
        wait_for(lambda: not children(desk), "its end, long before it is given up", 10)


def test_module_reads_the_card_once_for_a_prompt_and_its_answer(desk):
    desk.insert(card := pkcs15_card(MyEid, pkcs15_key(ALICE)))
    talk = Pam()().expect("PIN")
    owners(desk)
    card.commands.clear()
    assert talk.answer("PIN", PIN).code == "SUCCESS"
    assert not any(apdu[1] == 0xB0 for apdu in card.commands)


BRAINPOOL = (Key.BRAINPOOL_256, Key.BRAINPOOL_384, Key.BRAINPOOL_512)


@pytest.mark.agent
@pytest.mark.parametrize("kind", BRAINPOOL)
def test_brainpool_on_openpgp(desk, kind):
    whole_life(desk, openpgp_card(key_type=kind), PINNED)


@pytest.mark.parametrize("options", [{"kind": Key.BRAINPOOL_256}, {"pin_each_time": True}])
def test_more_keys_behind_a_module(desk, options):
    desk.insert(card := pkcs15_card(MyEid, pkcs15_key(ALICE, **options)))
    assert (owners(desk), desk.peer.authenticate(PIN)) == (["alice"], None)
    assert (desk.peer.authenticate("654321"), card.tries_left) == ("WrongPin", 2)


@pytest.mark.agent
@pytest.mark.parametrize(
    "make",
    [
        lambda name: Card(owner=name, yubikey=False),
        lambda name: pkcs15_card(MyEid, pkcs15_key(name=name)),
    ],
)
def test_lock_only_by_a_certificate(desk, make):
    assert json.loads(enrol(desk, make("alice"), "--lock-only").stdout)["trust"] == "lock-only"
    pull_and_expect_lock(desk)
    desk.insert(make("alice"))  # with a renewed certificate
    assert owners(desk) == ["alice"]
    pull_and_expect_lock(desk)
    desk.insert(make("bob"))
    assert owners(desk) == []


@pytest.mark.parametrize("model", MODELS)
def test_report_describes_the_token_and_not_its_holder(desk, model):
    card = shipping(model, openpgp=True, serial=23456789)
    desk.insert(card)
    assert desk.run("doctor", "--report", str(desk.directory / "report")).returncode == 0
    text = (desk.directory / "report").read_text()
    assert f"ATR: {card.atr.hex(' ').upper()}" in text
    assert "PIN status: 00 20 00 8" in text
    assert ("00 20 00 82 -> 6A80" in text) == (model == "YubiKey 5.4")
    private = "alice", b"alice".hex(), "23456789", f"{23456789:08x}", card.fingerprint[:8]
    assert [part for part in private if part in text.lower().replace(" ", "")] == []
    assert (card.pins_sent, card.tries_left) == (0, 3)
