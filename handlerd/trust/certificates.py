"""Parsing certificates and CRLs, from cards and from files."""

import base64
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import Encoding

from handlerd import files
from handlerd.cards.apdu import card_error
from handlerd.cards.card import Key
from handlerd.errors import bad_setup
from handlerd.text import printable

T = TypeVar("T")
_DAMAGED = (ValueError, TypeError, x509.InvalidVersion, x509.DuplicateExtension)


def fingerprint(der: bytes) -> str:
    """The name by which handlerd knows a card."""
    return hashlib.sha256(der).hexdigest()


def to_der(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(Encoding.DER)


def parse(der: bytes) -> x509.Certificate:
    try:
        certificate = x509.load_der_x509_certificate(der)
        _ = certificate.subject, certificate.issuer, certificate.not_valid_after_utc  # lazy fields
    except _DAMAGED:
        raise card_error("its certificate is damaged") from None
    return certificate


def subject(certificate: x509.Certificate) -> str:
    return printable(certificate.subject.rfc4514_string())


def key_type(certificate: x509.Certificate) -> Key | None:
    try:
        key = certificate.public_key()
        if isinstance(key, rsa.RSAPublicKey):
            return Key(f"RSA-{key.key_size}")
        if isinstance(key, ec.EllipticCurvePublicKey):
            return {"secp256r1": Key.P_256, "secp384r1": Key.P_384}.get(key.curve.name)
    except (ValueError, UnsupportedAlgorithm):
        pass
    return None


def load_certificates(path: Path) -> list[x509.Certificate]:
    return _load(path, "CERTIFICATE", x509.load_der_x509_certificate, 4 << 20)


def load_crls(path: Path) -> list[x509.CertificateRevocationList]:
    return _load(path, "X509 CRL", x509.load_der_x509_crl, 64 << 20)


def _load(path: Path, label: str, parse_der: Callable[[bytes], T], limit: int) -> list[T]:
    """DER, or any number of PEM blocks among other text, in any encoding of text."""
    data = files.read_protected(path, limit)
    _, *blocks = files.decode(data, "replace").split(f"-----BEGIN {label}-----")
    try:
        if not blocks:
            return [parse_der(data)]
        return [parse_der(base64.b64decode(block.partition("-----")[0])) for block in blocks]
    except _DAMAGED:
        problem = f"has a damaged {label} block" if blocks else f"holds no {label} as PEM or DER"
        raise bad_setup(f"{path}: {problem}") from None
