"""Reading a certificate."""

import base64
import hashlib
import os
from contextlib import suppress
from typing import TypeVar

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from handlerd.cards.apdu import card_error
from handlerd.cards.card import CURVES, Key
from handlerd.errors import Failure, Refusal
from handlerd.text import printable
from handlerd.trust.reading import der as elements
from handlerd.trust.reading import lenient

E = TypeVar("E", bound=x509.ExtensionType)
DAMAGED = lenient.DAMAGED
UPN = x509.ObjectIdentifier("1.3.6.1.4.1.311.20.2.3")
_UTF8_STRING = 0x0C
# A rewritten certificate has this in place of its signature, followed by the original. It is
# random, so no card can pass one certificate off as another.
_REWRITTEN = os.urandom(16)
ATTRIBUTES = {
    "emailAddress": x509.NameOID.EMAIL_ADDRESS,
    "serialNumber": x509.NameOID.SERIAL_NUMBER,
}


def fingerprint(der: bytes) -> str:
    """The name by which handlerd knows a card."""
    return hashlib.sha256(der).hexdigest()


def to_der(certificate: x509.Certificate) -> bytes:
    """As its CA made it."""
    if certificate.signature.startswith(_REWRITTEN):
        return certificate.signature.removeprefix(_REWRITTEN)
    return certificate.public_bytes(Encoding.DER)


def to_pem(certificate: x509.Certificate) -> bytes:
    text = base64.b64encode(to_der(certificate))
    lines = (text[start : start + 64] for start in range(0, len(text), 64))
    return b"\n".join([b"-----BEGIN CERTIFICATE-----", *lines, b"-----END CERTIFICATE-----\n"])


def signed_part(certificate: x509.Certificate) -> bytes:
    data = to_der(certificate)
    part = next(elements.children(data, elements.element(data)))
    return data[part.start : part.end]


def signature(certificate: x509.Certificate) -> bytes:
    data = to_der(certificate)
    *_, bits = elements.children(data, elements.element(data))
    return data[bits.body + 1 : bits.end]


def public_key_bytes(certificate: x509.Certificate) -> bytes:
    """Empty for a key of an unknown kind."""
    try:
        key = certificate.public_key()
    except (ValueError, UnsupportedAlgorithm):
        return b""
    return key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)


def load(der: bytes) -> x509.Certificate:
    """Raises one of DAMAGED. Extensions that cannot be read raise only when they are needed, so
    that such a card still locks."""
    with suppress(*DAMAGED):
        return lenient.load(der)
    with suppress(*DAMAGED):
        return lenient.copy(der, _REWRITTEN + der)
    return lenient.load(der, whole=False)


def parse(der: bytes) -> x509.Certificate:
    try:
        return load(der)
    except DAMAGED:
        raise card_error("its certificate is damaged") from None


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
            return next((kind for kind in CURVES if CURVES[kind].name == key.curve.name), None)
        if isinstance(key, ed25519.Ed25519PublicKey):
            return Key.ED25519
    except (ValueError, UnsupportedAlgorithm):
        pass
    return None


def suits_kerberos(certificate: x509.Certificate) -> bool:
    """Before version 1.22, MIT's library can use only an RSA key on a card."""
    kind = key_type(certificate)
    return bool(kind and kind.modulus_size) and not is_stand_in(certificate)


def key_name(certificate: x509.Certificate) -> str:
    """Also for a key that handlerd cannot use."""
    try:
        key = certificate.public_key()
    except UnsupportedAlgorithm as error:  # it names the curve
        return printable(str(error))
    except ValueError:
        return f"algorithm {certificate.public_key_algorithm_oid.dotted_string}, or damaged"
    if kind := key_type(certificate):
        return kind.value
    if isinstance(key, ec.EllipticCurvePublicKey):
        return key.curve.name
    size = f"-{key.key_size}" if isinstance(key, rsa.RSAPublicKey) else ""
    return type(key).__name__.removesuffix("PublicKey") + size


def untrusted(reason: str) -> Refusal:
    return Refusal(Failure.UNTRUSTED, f"The card's certificate is not trusted: {reason}.")
