"""Appendix A of NIST IR 7206 and our extension, plain and at each level of a secure channel.

No test here fails a handshake, since that can ruin a real card.
"""

import hashlib

import pytest
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa

from handlerd.cards.card import Key
from handlerd.cards.enroller import split
from handlerd.cards.scp import Level
from tests.support.cards import key_for

SET_PIN, VERIFY, VERIFY_WRONG = "90340000053132333435", "90320000053132333435", "903200000430303030"
NEED_PIN = [f"90{ins}000000" for ins in "10 20 22 26 28 2A 2C 2E 30 38 3A".split()]  # noqa: SIM905
PROBE = "902C000000"
SIGN_REQUEST = "903A000020" + hashlib.sha256(b"request").hexdigest()


@pytest.fixture
def unlocked(send):
    assert [send(SET_PIN), send(VERIFY)] == ["9000"] * 2
    return send


def test_fresh_card_does_not_answer_the_probe(plain):
    assert plain(PROBE) == "6985"
    plain.link.reset()
    assert plain(PROBE) not in ("6985", "9000")


def test_commands_wait_for_the_pin_and_end_with_the_third_wrong_one(send):
    assert {send(apdu) for apdu in [*NEED_PIN, VERIFY]} == {"6985"}
    assert [send("9034000003313233"), send("9034000009" + "31" * 9)] == ["6700"] * 2
    assert send(SET_PIN) == "9000"
    assert {send(apdu) for apdu in [*NEED_PIN, SET_PIN]} == {"6985"}
    assert [send(VERIFY_WRONG), send(VERIFY)] == ["63C2", "9000"]
    send.select()
    assert send(SET_PIN) == "6985", "selecting again clears the PIN"
    too_long = "9032000009313233343500000000"
    assert [send(apdu) for apdu in (too_long, VERIFY_WRONG, VERIFY_WRONG)] == [
        "63C2",
        "63C1",
        "63C0",
    ]
    assert {send(apdu) for apdu in [*NEED_PIN, SET_PIN, VERIFY]} == {"6986"}


def test_changed_pin_replaces_the_old_one(unlocked):
    assert unlocked("903400000430303030") == "9000"
    assert [unlocked(VERIFY), unlocked(VERIFY_WRONG)] == ["63C2", "9000"]


def test_status_words_of_a_card_with_a_pin_and_nothing_else(unlocked):
    expected = {
        "9010020000": "6A86",
        "9020000280" + "01" * 128: "6A86",
        "902000017F" + "01" * 127: "6700",
        "9022000203010001": "6A86",
        "9022000003010001": "6700",
        "90220001020101": "6700",
        "9026000100": "6985",
        "9026000200": "6A86",
        "902800000105": "6700",
        "90280000021001": "6A84",
        "902A00000100": "6985",
        "902C000000": "6985",
        "902E00000180": "6985",
        "9030000065" + "61" * 101: "6700",
        "903801000100": "6985",
        "903802000100": "6A86",
        SIGN_REQUEST: "6985",
        "9044000000": "6D00",
        "802C000000": "6E00",
    }
    assert {apdu: unlocked(apdu) for apdu in expected} == expected


def test_certificate_is_stored_and_read_in_blocks(unlocked):
    assert unlocked("90280000020085") == "9000"
    assert unlocked("902E00000180") == "6985"
    assert unlocked("902A000081" + "AB" * 129) == "63D2"
    assert unlocked("902A000080" + "AB" * 128) == "9000"
    assert unlocked("902A000006" + "CD" * 6) == "63D2"
    assert unlocked("902A0000052F4D33516D") == "9000"
    assert unlocked("902C000000") == "00859000"
    assert unlocked("902E000001FF") == "AB" * 128 + "9000"
    assert unlocked("902E00800180") == "2F4D33516D9000"
    assert unlocked("902E00850180") == "6A86"
    assert unlocked("902E0000028080") == "6700"


def fields(answer, count):
    assert answer.endswith("9000")
    return split(bytes.fromhex(answer[:-4]), count)


def signed(answer, count=2):
    return split(fields(answer, 1)[0], count)


def signed_digest(public_key, signature):
    return public_key.recover_data_from_signature(signature, padding.PKCS1v15(), None)


def test_generated_key_signs_the_bare_digest_of_a_then_b(unlocked):
    assert unlocked("9010000000") == "9000"
    (exponent,), (modulus,) = fields(unlocked("9026000100"), 1), fields(unlocked("9026000000"), 1)
    assert len(modulus) == 128
    public = rsa.RSAPublicNumbers(int.from_bytes(exponent), int.from_bytes(modulus)).public_key()
    random, signature = signed(unlocked("9038010002B1B2"))
    assert signed_digest(public, signature) == hashlib.sha1(random + b"\xb1\xb2").digest()
    assert signed(unlocked("9038010002B1B2"))[0] != random
    assert unlocked(SIGN_REQUEST) == "6985"


def test_stored_key_signs_the_user_id_first_in_simple_authentication(unlocked):
    key = key_for(Key.RSA_1024)
    modulus, exponent = key.public_key().public_numbers().n, key.private_numbers().d
    assert unlocked(f"9020000080{modulus:0256X}") == "9000"
    assert unlocked("9038010001B1") == "6985", "half a key"
    assert unlocked(f"9020000180{exponent:0256X}") == "9000"
    assert unlocked("9038000001B1") == "6985", "no user id"
    assert unlocked("9030000064" + "61" * 100) == "9000"
    random, signature, user_id = signed(unlocked("9038000001B1"), 3)
    assert user_id == b"a" * 100
    digest = hashlib.sha1(user_id + random + b"\xb1").digest()
    assert signed_digest(key.public_key(), signature) == digest
    assert [unlocked(f"9022000080{modulus:0256X}"), unlocked("9026000000")] == ["9000", "6985"]
    assert unlocked("9022000103010001") == "9000"
    assert unlocked("9026000100") == "030100019000"
    assert unlocked("9026000000") == f"80{modulus:0256X}9000"


def test_p256_key_signs_challenges_and_one_request(unlocked):
    assert unlocked("9010010000") == "9000"
    (point,) = fields(unlocked("9026000200"), 1)
    public = ec.EllipticCurvePublicKey.from_encoded_point(ec.SECP256R1(), point)
    public.verify(fields(unlocked(SIGN_REQUEST), 1)[0], b"request", ec.ECDSA(hashes.SHA256()))
    assert unlocked(SIGN_REQUEST) == "6985"
    random, signature = signed(unlocked("9038010001B1"))
    public.verify(signature, random + b"\xb1", ec.ECDSA(hashes.SHA256()))
    assert unlocked("9030000003" + b"bob".hex()) == "9000"
    random, signature, _ = signed(unlocked("9038000001B1"), 3)
    public.verify(signature, b"bob" + random + b"\xb1", ec.ECDSA(hashes.SHA256()))


def test_request_cannot_be_signed_in_a_later_session(unlocked):
    assert unlocked("9010010000") == "9000"
    unlocked.select()
    assert [unlocked(VERIFY), unlocked(SIGN_REQUEST)] == ["9000", "6985"]


def test_new_key_replaces_one_of_the_other_kind(unlocked):
    assert [unlocked("9010000000"), unlocked("9010010000")] == ["9000"] * 2
    assert unlocked("9026000000") == "6985"
    assert unlocked("9010000000") == "9000"
    assert unlocked("9026000200") == "6A86"
    assert len(signed(unlocked("9038010001B1"))[1]) == 128


SET_USER_ID = "903000000161"


def test_pin_verified_in_class_90_holds_when_the_channel_opens(plain):
    """That is how a pinpad, which cannot wrap the PIN, goes with a secure channel."""
    assert [plain(SET_PIN), plain(VERIFY)] == ["9000"] * 2
    plain.open_channel(Level.MAC)
    assert plain(SET_USER_ID) == "9000"


@pytest.mark.parametrize("intruder", [SET_USER_ID, "9430000009" + "61" * 9], ids=["bare", "forged"])
def test_command_without_the_right_mac_ends_the_channel_and_the_pin(plain, intruder):
    plain.open_channel(Level.MAC)
    assert [plain(SET_PIN), plain(VERIFY)] == ["9000"] * 2
    assert plain(intruder, plain=True) == "6985"
    assert plain(SET_USER_ID, plain=True) == "6985"
    assert plain(SET_USER_ID) == "6985"


def test_secured_command_needs_a_channel(plain):
    assert plain("943400000C31323334" + "00" * 8) == "6985"


def test_malformed_handshake(plain):
    assert plain("805000000400000000") == "6700"
    assert plain("8482110010" + "00" * 16) == "6A86"
