"""The host's side of the card protocols, against cards that behave and cards that do not."""

import gzip
import hashlib
import zlib

import pytest
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding
from hypothesis import given, seed, settings
from hypothesis import strategies as st

from handlerd.cards import piv, tlv
from handlerd.cards.card import Key
from handlerd.cards.piv import ALGORITHMS
from handlerd.cards.profiles import open_card
from handlerd.config import Config
from handlerd.errors import Failure, Refusal
from handlerd.trust import certificates
from handlerd.trust.proof import Examination
from handlerd.virtual.chip import PLAIN_ATR
from tests.support.cards import KINDS, PIN, WRONG_PIN, Card, is_signing, refused

CONFIG = Config(enroller=True)


def log_in(card, pin=PIN, confirmed=False):
    examination = Examination(open_card(card, CONFIG), certificates.parse)
    examination.admit(pin, confirmed)
    return examination.prove(pin)


def answering(card, instruction, answer):
    card.tamper = lambda apdu, real: answer if apdu[1] == instruction else real
    return card


@pytest.mark.parametrize("t0", [False, True])
@pytest.mark.parametrize("key_type", [Key.RSA_1024, *ALGORITHMS])
def test_proof_with_short_apdus_only(key_type, t0):
    card = Card("enroller" if key_type is Key.RSA_1024 else "piv", key_type=key_type, t0=t0)
    assert log_in(card) == card.certificate
    assert max(map(len, card.commands)) <= 261
    assert card.pins_sent == 1
    assert not card.applet.pin.verified


def test_enroller_commands_are_those_of_appendix_a():
    card = Card("enroller", pin="12345")
    log_in(card, "12345")
    sent = [apdu.hex(" ").upper() for apdu in card.commands]
    assert sent[0] == "00 A4 04 00 06 B0 00 00 00 01 01"
    assert sent[2:6] == [
        "90 32 00 00 05 31 32 33 34 35",
        "90 2C 00 00 00",
        "90 2E 00 00 01 80",
        "90 2E 00 80 01 80",
    ]
    assert sent[-3].startswith("90 38 01 00 10")


@pytest.mark.parametrize("kind", KINDS)
def test_every_challenge_is_new(kind):
    card = Card(kind)
    for _ in range(3):
        log_in(card)
    assert len(set(filter(is_signing, card.commands))) == 3


def test_enroller_signature_with_a_digest_info_is_refused():
    def ordinary_rsa_sha1(apdu, response):
        if not is_signing(apdu):
            return response
        signature = card.key.sign(response[2:18] + apdu[5:], padding.PKCS1v15(), hashes.SHA1())
        return response[:19] + signature + response[-2:]

    card = Card("enroller")
    card.tamper = ordinary_rsa_sha1
    with refused(Failure.BAD_SIGNATURE):
        log_in(card)


def test_enroller_signature_with_bytes_after_the_digest_is_refused():
    def padded_short(apdu, response):
        if not is_signing(apdu):
            return response
        digest = hashlib.sha1(response[2:18] + apdu[5:]).digest()
        block = (b"\0\1" + b"\xff" * 8 + b"\0" + digest).ljust(128, b"\1")
        numbers = card.key.private_numbers()
        forged = pow(int.from_bytes(block), numbers.d, numbers.public_numbers.n)
        return response[:19] + forged.to_bytes(128) + response[-2:]

    card = Card("enroller")
    card.tamper = padded_short
    with refused(Failure.BAD_SIGNATURE):
        log_in(card)


def test_pin_is_verified_even_if_the_card_says_that_it_already_is():
    card = Card()
    open_card(card, CONFIG).verify(PIN)
    with refused(Failure.WRONG_PIN) as caught:
        log_in(card, WRONG_PIN)
    assert caught.value.tries_left == 2


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("status", ["6C08", "6F00", "6985"])
def test_pin_is_never_sent_twice(kind, status):
    card = Card(kind)
    card.tamper = lambda _, real: bytes.fromhex(status) if card.pins_sent else real
    with refused(Failure.CARD_ERROR, status):
        log_in(card)
    assert card.pins_sent == 1


@pytest.mark.parametrize("kind", KINDS)
def test_pin_is_cleared_when_signing_fails(kind):
    card = answering(Card(kind), 0x87 if kind == "piv" else 0x38, b"\x6f\x00")
    with refused(Failure.CARD_ERROR, "6F00 when asked to sign"):
        log_in(card)
    assert not card.applet.pin.verified


@pytest.mark.parametrize("kind", KINDS)
def test_pin_is_cleared_and_the_last_try_remembered_when_the_answers_are_garbled(kind):
    card = Card(kind, has_logout=False) if kind == "piv" else Card(kind)
    examination = Examination(open_card(card, CONFIG), certificates.parse)
    examination.tries_left = 1
    card.tamper = lambda *_: b"\x90"
    with refused(Failure.CARD_ERROR):
        examination.prove(PIN)
    assert not card.applet.pin.verified
    assert examination.tries_left == 1


def test_letters_are_a_pin_for_a_yubikey_and_its_imitators_only():
    for atr in (Card().atr, PLAIN_ATR):
        card = Card(pin="pässwd")
        card.atr = atr
        assert log_in(card, "pässwd") == card.certificate
    badge = Card(yubikey=False)
    for text in ("hunter22", "١٢٣"):
        with refused(Failure.INVALID_PIN, "digits"):
            log_in(badge, text)
    assert badge.pins_sent == 0


def test_enroller_applet_is_not_even_looked_for_unless_configured():
    card = Card("enroller")
    with refused(Failure.WRONG_CARD, "not a PIV card"):
        open_card(card, Config())
    assert len(card.commands) == 1


@pytest.mark.parametrize(("policy", "reference"), [("4000", 0x80), ("6010", 0x80), ("6020", 0x00)])
def test_pin_that_the_card_prefers_is_the_one_sent(policy, reference):
    answer = tlv.encode(0x7E, tlv.encode(0x5F2F, bytes.fromhex(policy))) + b"\x90\x00"
    card = Card()
    card.tamper = lambda apdu, _: answer if apdu[1] == 0xCB else b"\x90\x00"
    piv.Piv(card).verify(PIN)
    assert card.commands[-1][:4] == bytes([0, 0x20, 0, reference])


def test_tries_as_a_yubikey_neo_counts_them():
    card = answering(Card(), 0x20, b"\x63\x01")
    with refused(Failure.LAST_TRY):
        log_in(card)


def test_certificate_compressed_by_net_id_is_read():
    der = certificates.to_der((card := Card()).certificate)
    packed = tlv.encode(0x70, b"\x01\x00" + len(der).to_bytes(2, "little") + zlib.compress(der))
    answering(card, 0xCB, tlv.encode(0x53, packed + b"\x71\x01\x01") + b"\x90\x00")
    assert open_card(card, CONFIG).certificate() == der


def test_refusals_of_a_contactless_card_and_of_a_weak_pin_are_explained():
    with refused(Failure.CARD_ERROR, "a reader with contacts"):
        log_in(answering(Card(), 0xCB, b"\x69\x82"))
    with refused(Failure.INVALID_PIN, "too simple"):
        open_card(answering(Card(), 0x24, b"\x69\x85"), CONFIG).change_pin((PIN, "111111"))


def test_compressed_certificate_is_read():
    card = Card(compressed=True)
    assert log_in(card) == card.certificate


@pytest.mark.parametrize("answer", [b"\x6a\x82", b"\x53\x00\x90\x00"])
def test_token_with_an_empty_slot_is_just_a_wrong_card(answer):
    with refused(Failure.WRONG_CARD, "holds no certificate"):
        log_in(answering(Card(), 0xCB, answer))


def holding(data):
    fields = tlv.encode(piv.Tag.CERTIFICATE, data) + tlv.encode(piv.Tag.CERTIFICATE_INFO, b"\1")
    return tlv.encode(piv.Tag.DATA, fields) + b"\x90\x00"


@pytest.mark.parametrize(
    ("answer", "problem"),
    [
        (b"\x90", "no status word"),
        (b"\x53\x84\xff\xff\xff\xff\x90\x00", "cut short"),
        (holding(b"not gzip"), "damaged"),
        (holding(gzip.compress(b"not DER")), "certificate is damaged"),
        (holding(gzip.compress(bytes(10_000_000))), "larger than 16 KiB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_certificate_object_is_named(answer, problem):
    with refused(Failure.CARD_ERROR, problem):
        log_in(answering(Card(), 0xCB, answer))


@pytest.mark.parametrize("part", [b"", bytes(256)], ids=len)
def test_endless_answer_is_cut_off(part):
    card = Card()
    card.tamper = lambda *_: part + b"\x61\x00"
    with refused(Failure.CARD_ERROR, "does not end"):
        log_in(card)


@seed(7206)
@settings(deadline=None, database=None, max_examples=300)
@given(st.sampled_from(KINDS), st.integers(0, 9), st.binary(max_size=40), st.booleans())
def test_garbage_at_any_step_gives_a_named_refusal_or_a_true_proof(kind, step, garbage, ok):
    card = Card(kind)
    answer = garbage + b"\x90\x00" * ok
    card.tamper = lambda _, real: answer if len(card.commands) == step + 1 else real
    try:
        proved = log_in(card)
    except Refusal:
        proved = None
    assert proved is None or proved.public_key() == card.key.public_key()
    assert card.pins_sent <= 1


@pytest.mark.parametrize("size", [0, 127, 128, 255, 256, 3000])
def test_tlv_round_trip(size):
    assert tlv.decode(b"\0" + tlv.encode(0x5FC105, bytes(size))) == {0x5FC105: bytes(size)}
