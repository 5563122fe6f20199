"""A card is nobody's only after a complete reading. One failure is injected at each command."""

from contextlib import nullcontext, suppress

import pytest

from handlerd.cards import survey
from handlerd.config import Config
from handlerd.daemon.reading import read
from handlerd.errors import Refusal
from handlerd.trust import certificates
from handlerd.trust.accounts.lookup import key_that_counts
from handlerd.trust.accounts.store import Store
from handlerd.virtual.chip import Chip
from tests.support.cards import Card, openpgp_card
from tests.support.faults import FAULTS, fail_once


def empty_piv(**options):
    (card := Card(**options)).applet.certificate = None
    return card


def bare_key():
    return empty_piv(shows_key=True)


KINDS = {
    "PIV": Card,
    "PIV over T=0": lambda: Card(t0=True, yubikey=False),
    "PIV in slot 9C": lambda: Card(slot=0x9C),
    "PIV in a retired slot": lambda: Card(slot=0x8A),
    "PIV without a certificate": bare_key,
    "OpenPGP": openpgp_card,
    "OpenPGP beside an empty PIV": lambda: openpgp_card(beside=[empty_piv().applet]),
    "OpenPGP beside another PIV key": lambda: openpgp_card(beside=[Card(owner="work").applet]),
    "lock-only by serial number": empty_piv,
    "lock-only by CHUID": lambda: empty_piv(yubikey=False, chuid=b"\x34\x10" + bytes(range(16))),
    "Enroller": lambda: Card("enroller"),
}


def reading(card, config):
    card.reset()
    card.commands.clear()
    return read(lambda: nullcontext(card), config, spare_others=True)[1]


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("kind", KINDS)
def test_one_failure_never_makes_an_enrolled_card_nobodys(tmp_path, kind, fault):
    card, config = KINDS[kind](), Config(state_dir=tmp_path / "state", enroller=True)
    card.in_use = False
    found = survey.whole(card, config)
    key = (found.keys or found.serials)[-1]
    if key.der:
        Store(config.state_dir).add("alice", card.kind, certificates.parse(key.der), pinned=True)
    assert reading(card, config).key.der == key.der
    for number in range(len(card.commands)):
        fail_once(card, number, fault)
        with suppress(Refusal):  # which leads to another try
            answer = reading(card, config)
            assert answer, number
            assert answer.key.der == key.der, number
            assert answer.found.users == ["alice"] * bool(key.der)


@pytest.mark.parametrize("status", ["6985", "6999", "6982"])
def test_card_that_always_answers_select_unclearly_is_never_settled(tmp_path, status):
    (card := Card()).tamper = lambda apdu, real: bytes.fromhex(status) if apdu[1] == 0xA4 else real
    card.in_use = False
    with pytest.raises(Refusal, match=status):
        reading(card, Config(state_dir=tmp_path))


@pytest.mark.parametrize("status", ["6A82", "6D00", "6E00"])
def test_card_that_says_no_to_everything_is_settled(tmp_path, status):
    (sim := Card()).attach(Chip(), t0=False)
    sim.tamper = lambda *_: bytes.fromhex(status)
    assert reading(sim, Config(state_dir=tmp_path)) is None


def test_daemon_explain_and_doctor_pick_the_same_key(tmp_path):
    """The key in slot 9C is bob's under an older certificate. The OpenPGP key is enrolled."""
    older, config = Card(owner="bob"), Config(state_dir=tmp_path / "state")
    card = openpgp_card(beside=[Card(owner="bob", slot=0x9C).applet])
    found = survey.whole(card, config).found
    Store(config.state_dir).add("bob", "piv", older.certificate, pinned=False)
    Store(config.state_dir).add("alice", "openpgp", certificates.parse(found[1].der), pinned=True)
    assert key_that_counts(found, config).der == reading(card, config).key.der == found[1].der
