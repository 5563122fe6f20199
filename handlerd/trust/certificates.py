"""Reading a certificate."""

import hashlib
from contextlib import suppress
from typing import TypeVar

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from handlerd.cards.apdu import card_error
from handlerd.cards.card import Key
from handlerd.errors import Failure, Refusal
from handlerd.text import printable
from handlerd.trust.reading import der as elements

E = TypeVar("E", bound=x509.ExtensionType)
DAMAGED = (
    ValueError,
    TypeError,
    KeyError,
    x509.InvalidVersion,
    x509.DuplicateExtension,
    x509.UnsupportedGeneralNameType,
)
UPN = x509.ObjectIdentifier("1.3.6.1.4.1.311.20.2.3")
_UTF8_STRING = 0x0C
ATTRIBUTES = {
    "emailAddress": x509.NameOID.EMAIL_ADDRESS,
    "serialNumber": x509.NameOID.SERIAL_NUMBER,
}


def fingerprint(der: bytes) -> str:
    """The name by which handlerd knows a card."""
    return hashlib.sha256(der).hexdigest()


def to_der(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(Encoding.DER)


def public_key_bytes(certificate: x509.Certificate) -> bytes:
    """Empty for a key of an unknown kind."""
    try:
        key = certificate.public_key()
    except (ValueError, UnsupportedAlgorithm):
        return b""
    return key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)


def parse(der: bytes) -> x509.Certificate:
    try:
        certificate = x509.load_der_x509_certificate(der)
        _ = certificate.subject, certificate.issuer, certificate.not_valid_after_utc  # lazy fields
    except DAMAGED:
        raise card_error("its certificate is damaged") from None
    return certificate


def spell(name: x509.Name) -> str:
    """The name as text, in the form of RFC 4514."""
    return printable(name.rfc4514_string({oid: label for label, oid in ATTRIBUTES.items()}))


def subject(certificate: x509.Certificate) -> str:
    return spell(certificate.subject)


def is_stand_in(certificate: x509.Certificate) -> bool:
    """Whether cards/stand_in.py made it, for a bare key or a serial number."""
    return not certificate.signature


def only_locks(certificate: x509.Certificate) -> bool:
    return is_stand_in(certificate) and not public_key_bytes(certificate)


def is_self_signed(certificate: x509.Certificate) -> bool:
    return certificate.issuer == certificate.subject


def extension(certificate: x509.Certificate, kind: type[E]) -> E | None:
    try:
        return certificate.extensions.get_extension_for_class(kind).value
    except x509.ExtensionNotFound:
        return None
    except DAMAGED:
        raise untrusted(f"the extensions of {subject(certificate)} cannot be read") from None


def other_name_text(name: x509.OtherName) -> str:
    """Of a name that is a UTF8String, as a UPN is."""
    with suppress(ValueError):
        if (text := elements.element(name.value)).tag == _UTF8_STRING:
            return name.value[text.body : text.end].decode()
    return "(not text)"


def key_type(certificate: x509.Certificate) -> Key | None:
    try:
        key = certificate.public_key()
        if isinstance(key, rsa.RSAPublicKey):
            return Key(f"RSA-{key.key_size}")
        if isinstance(key, ec.EllipticCurvePublicKey):
            return {"secp256r1": Key.P_256, "secp384r1": Key.P_384}.get(key.curve.name)
        if isinstance(key, ed25519.Ed25519PublicKey):
            return Key.ED25519
    except (ValueError, UnsupportedAlgorithm):
        pass
    return None


def untrusted(reason: str) -> Refusal:
    return Refusal(Failure.UNTRUSTED, f"The card's certificate is not trusted: {reason}.")
