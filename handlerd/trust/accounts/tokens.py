"""A token's id and its name. Two tokens can have the same key, and each has its own PIN."""

import hashlib

from cryptography import x509

from handlerd.errors import bad_setup
from handlerd.trust import certificates

MAX_NAME = 40


def token_id(certificate: x509.Certificate, serial: str) -> str:
    """It outlasts a renewal of the certificate. `serial` is empty if the token shows none."""
    key = certificates.public_key_bytes(certificate) or certificates.to_der(certificate)
    return hashlib.sha256(key + serial.encode()).hexdigest()


def default_name(certificate: x509.Certificate, serial: str) -> str:
    if certificates.only_locks(certificate):  # it is named after its serial number
        serial = certificates.subject(certificate).removeprefix("CN=")[:MAX_NAME]
    return serial or f"Card {certificates.fingerprint(certificates.to_der(certificate))[:8]}"


def checked_name(text: str) -> str:
    if not (text := text.strip()).isprintable() or not 0 < len(text) <= MAX_NAME:
        raise bad_setup(f"--name: expected 1 to {MAX_NAME} printable characters, not {text!r:.60}")
    return text
