"""Certificates for PKINIT."""

from asn1crypto import core
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from handlerd.cards.card import Key
from handlerd.cards.tlv import encode
from tests.support.cards import CA, Card, key_for

_PRINCIPAL, _FOR_KDC, _FOR_CLIENTS = "1.3.6.1.5.2.2", "1.3.6.1.5.2.3.5", "1.3.6.1.5.2.3.4"


def principal(realm, *parts):
    def text(value):
        return core.GeneralString(value).dump()

    name = encode(0xA0, core.Integer(1).dump())
    name += encode(0xA1, encode(0x30, b"".join(map(text, parts))))
    value = encode(0x30, encode(0xA0, text(realm)) + encode(0xA1, encode(0x30, name)))
    return x509.OtherName(x509.ObjectIdentifier(_PRINCIPAL), value)


def usages(*numbers):
    return x509.ExtendedKeyUsage([x509.ObjectIdentifier(number) for number in numbers])


def write_kdc_files(directory, realm, *more_names, issuer=CA):
    key = key_for(Key.RSA_2048, "kdc")
    names = x509.SubjectAlternativeName([principal(realm, "krbtgt", realm), *more_names])
    certificate = issuer.issue("kdc", key, names, usages(_FOR_KDC, "1.3.6.1.5.5.7.3.1"))
    (directory / "ca.pem").write_bytes(issuer.pem)
    (directory / "kdc.pem").write_bytes(certificate.public_bytes(Encoding.PEM))
    secret = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    (directory / "kdc.key").write_bytes(secret)
    (directory / "kdc.key").chmod(0o600)


def badge(*names, issuer=CA):
    allowed = usages(_FOR_CLIENTS, "1.3.6.1.5.5.7.3.2", "1.3.6.1.4.1.311.20.2.2")
    signs = x509.KeyUsage(True, *[False] * 8)
    key = key_for(Key.RSA_2048, "alice")
    certificate = issuer.issue("A badge", key, x509.SubjectAlternativeName(names), allowed, signs)
    return Card(key_type=Key.RSA_2048, certificate=certificate, yubikey=False)
