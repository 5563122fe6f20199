"""A certificate that OpenSSL accepts for a client is read, and one that it refuses is refused."""

import subprocess

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from handlerd.cards.card import STRONG_KEYS, Key
from handlerd.cards.tlv import encode
from handlerd.config import Config
from handlerd.errors import Refusal
from handlerd.trust import certificates, validation
from handlerd.trust.accounts.store import Store
from tests.support.cards import CA, key_for
from tests.support.kerberos import principal

_ = bytes.fromhex
ECDSA = _("06082A8648CE3D040302")
NAME = _("0603550403")


def sequence(*parts):
    return encode(0x30, b"".join(parts))


def extension(number, value, flag=""):
    return sequence(encode(6, _(number)), _(flag), encode(4, _(value)))


def named(*attributes):
    return sequence(encode(0x31, b"".join(sequence(NAME, a) for a in attributes)))


def certificate(*extensions, subject=None, algorithm=ECDSA, version=2, serial="01", key=None):
    public = key_for(Key.P_256).public_key()
    signed = sequence(
        encode(0xA0, encode(2, bytes([version]))),
        encode(2, _(serial)),
        sequence(algorithm),
        CA.name.public_bytes(),
        sequence(encode(0x17, b"200101000000Z"), encode(0x18, b"20990101000000Z")),
        subject or named(encode(0x0C, b"alice")),
        key or public.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo),
        encode(0xA3, sequence(*extensions)) if extensions else b"",
    )
    signature = CA.key.sign(signed, ec.ECDSA(hashes.SHA256()))
    return sequence(signed, sequence(algorithm), encode(3, b"\0" + signature))


def negative_modulus():
    modulus = key_for(Key.RSA_2048).public_key().public_numbers().n.to_bytes(256)
    numbers = sequence(encode(2, modulus), _("0203010001"))
    return sequence(sequence(_("06092A864886F70D010101 0500")), encode(3, b"\0" + numbers))


PRINCIPAL = x509.SubjectAlternativeName([principal("EXAMPLE.TEST", "alice")])
SPELLED_OUT = extension("551D13", "3003010100")
GOOD = {
    "not a CA, spelled out": certificate(SPELLED_OUT),
    "not critical, spelled out": certificate(extension("551D13", "3000", "010100")),
    "version 1, spelled out": certificate(version=0),
    "true as 01": certificate(extension("551D0F", "03020780", "010101")),
    "key usage with zero bits after it": certificate(extension("551D0F", "0303008000")),
    "encipher only, without key agreement": certificate(extension("551D0F", "03020081")),
    "long form of a short length": certificate(extension("551D13", "308103010100")),
    "NULL after ECDSA": certificate(algorithm=ECDSA + _("0500")),
    "@ in a PrintableString": certificate(subject=named(encode(0x13, b"alice@example_com"))),
    "Latin-1 in a T61String": certificate(subject=named(encode(0x14, b"Zo\xeb"))),
    "set out of order": certificate(subject=named(encode(0x0C, b"bb"), encode(0x0C, b"a"))),
    "negative serial number": certificate(serial="FF01"),
    "serial number zero": certificate(serial="00"),
    "negative modulus": certificate(key=negative_modulus()),
    "X.400 address": certificate(extension("551D11", "3009 A3023000 8103614062")),
    "Kerberos principal": certificate(extension("551D11", PRINCIPAL.public_bytes().hex())),
    "damaged unused extension": certificate(extension("2B06010505070101", "0500")),
    "unused extension twice": certificate(*[extension("2A03", "0500")] * 2),
    "padding after it": certificate() + bytes(9),
}
BAD = {
    "only for servers": certificate(SPELLED_OUT, extension("551D25", "300A06082B06010505070301")),
    "only for encryption": certificate(extension("551D0F", "0303002000")),
    "damaged purposes": certificate(SPELLED_OUT, extension("551D25", "0500")),
    "unknown and critical": certificate(SPELLED_OUT, extension("2A03", "0500", "010101")),
    "changed after signing": certificate(SPELLED_OUT).replace(b"alice", b"admin"),
}


@pytest.mark.parametrize("name", GOOD | BAD)
def test_same_verdict_as_openssl(tmp_path, name):
    der = (GOOD | BAD)[name]
    (tmp_path / "ca.pem").write_bytes(CA.pem)
    (tmp_path / "card.der").write_bytes(der)
    argv = ["openssl", "verify", "-purpose", "sslclient", "-CAfile", "ca.pem", "card.der"]
    accepted = subprocess.run(argv, cwd=tmp_path, capture_output=True).returncode == 0
    assert accepted == (name in GOOD)
    config = Config(state_dir=tmp_path, ca_files=(tmp_path / "ca.pem",))
    parsed = certificates.parse(der)
    assert certificates.to_der(parsed) == der
    if not accepted:
        with pytest.raises(Refusal, match="not trusted"):
            validation.validate(parsed, STRONG_KEYS, config, pinned=False)
        return
    path = validation.validate(parsed, STRONG_KEYS, config, pinned=False, remember=True)
    assert path == [CA.certificate, parsed]
    enrolment = Store(tmp_path).add("alice", "piv", parsed, pinned=False)
    assert Store(tmp_path).get("alice", certificates.fingerprint(der)) == enrolment
