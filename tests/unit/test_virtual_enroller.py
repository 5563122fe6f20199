"""The virtual Enroller card gives the status words of appendix A."""

import hashlib

import pytest
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from handlerd.cards.card import Key
from handlerd.token.chip import Chip
from handlerd.token.enroller import EnrollerApplet
from tests.support.cards import key_for

SELECT = "00A4040006B00000000101"
SET_PIN, VERIFY, VERIFY_WRONG = "90340000053132333435", "90320000053132333435", "903200000430303030"
NEED_PIN = [f"90{ins}000000" for ins in "10 20 22 26 28 2A 2C 2E 30 38".split()]  # noqa: SIM905


@pytest.fixture
def send():
    chip = Chip(EnrollerApplet())
    return lambda apdu: chip.transmit(bytes.fromhex(apdu)).hex().upper()


@pytest.fixture
def unlocked(send):
    assert [send(apdu) for apdu in (SELECT, SET_PIN, VERIFY)] == ["9000"] * 3
    return send


def test_fresh_card_knows_no_applet_command(send):
    assert send("902C000000") == "6D00"


def test_commands_wait_for_the_pin_and_end_with_the_third_wrong_one(send):
    send(SELECT)
    assert {send(apdu) for apdu in [*NEED_PIN, VERIFY]} == {"6985"}
    assert send("9034000003313233") == "6700"
    assert send(SET_PIN) == "9000"
    assert {send(apdu) for apdu in [*NEED_PIN, SET_PIN]} == {"6985"}
    assert [send(apdu) for apdu in (VERIFY_WRONG, VERIFY, SELECT)] == ["63C2", "9000", "9000"]
    assert send(SET_PIN) == "6985", "selecting again clears the PIN"
    assert [send(VERIFY_WRONG) for _ in range(3)] == ["63C2", "63C1", "63C0"]
    assert {send(apdu) for apdu in [*NEED_PIN, SET_PIN, VERIFY]} == {"6986"}


@pytest.mark.parametrize(
    ("apdu", "status"),
    [
        ("9020000280" + "01" * 128, "6A86"),
        ("902000017F" + "01" * 127, "6700"),
        ("9022000203010001", "6A86"),
        ("9022000003010001", "6700"),
        ("90220001020101", "6700"),
        ("9026000100", "6985"),
        ("9026000200", "6A86"),
        ("902800000105", "6700"),
        ("902A00000100", "6985"),
        ("902C000000", "6985"),
        ("902E00000180", "6985"),
        ("903801000100", "6985"),
        ("9099000000", "6D00"),
        ("802C000000", "6E00"),
    ],
)
def test_status_word(unlocked, apdu, status):
    assert unlocked(apdu) == status


def test_certificate_is_stored_and_read_in_blocks(unlocked):
    assert unlocked("90280000020085") == "9000"
    assert unlocked("902A000081" + "AB" * 129) == "63D2"
    assert unlocked("902A000080" + "AB" * 128) == "9000"
    assert unlocked("902A000006" + "CD" * 6) == "63D2"
    assert unlocked("902A0000052F4D33516D") == "9000"
    assert unlocked("902C000000") == "00859000"
    assert unlocked("902E000001FF") == "AB" * 128 + "9000"
    assert unlocked("902E00800180") == "2F4D33516D9000"
    assert unlocked("902E00850180") == "6A86"
    assert unlocked("902E0000028080") == "6700"


def signed_digest(public_key, answer):
    return public_key.recover_data_from_signature(answer[19:147], padding.PKCS1v15(), None)


def test_generated_key_signs_the_bare_digest_of_a_then_b(unlocked):
    assert unlocked("9010000000") == "9000"
    assert unlocked("9026000100") == "030100019000"
    public = rsa.RSAPublicNumbers(65537, int(unlocked("9026000000")[2:-4], 16)).public_key()
    answer = bytes.fromhex(unlocked("9038010002B1B2"))
    assert (answer[0], answer[1], answer[18], len(answer)) == (146, 16, 128, 149)
    assert signed_digest(public, answer) == hashlib.sha1(answer[2:18] + b"\xb1\xb2").digest()


def test_simple_authentication_signs_the_user_id_first(unlocked):
    key = key_for(Key.RSA_1024)
    numbers = key.private_numbers()
    assert unlocked(f"9020000080{numbers.public_numbers.n:0256X}") == "9000"
    assert unlocked(f"9020000180{numbers.d:0256X}") == "9000"
    assert unlocked("9038000001B1") == "6985"
    assert unlocked("9030000003" + b"bob".hex()) == "9000"
    answer = bytes.fromhex(unlocked("9038000001B1"))
    assert answer[147:] == b"\x03bob\x90\x00"
    digest = hashlib.sha1(b"bob" + answer[2:18] + b"\xb1").digest()
    assert signed_digest(key.public_key(), answer) == digest
