"""Certificates and CRLs in files and directories, in the forms that tools and people leave."""

import base64
import re
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TypeVar

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes

from handlerd import files
from handlerd.errors import bad_setup
from handlerd.trust.certificates import DAMAGED

T = TypeVar("T")
MAX_CERTIFICATES = 4 << 20
MAX_CRL = 64 << 20
CERTIFICATE_NAMES = r"\.(pem|crt|cer|der|p7b|p7c|\d+)$"
CRL_NAMES = r"\.(pem|crl|der|r\d+)$"


def expand(paths: Iterable[Path], names: str) -> list[tuple[Path, bool]]:
    """Each file, checked as protected, and whether it was named itself or found in a directory."""
    found = []
    for path in paths:
        files.check_protected(path)
        try:
            inside = sorted(path.iterdir())
        except (NotADirectoryError, FileNotFoundError):
            found.append((path, True))
            continue
        except OSError as error:
            raise bad_setup(f"{path}: {error.strerror}") from None
        for entry in inside:
            if entry.name[0] != "." and re.search(names, entry.name, re.IGNORECASE):
                files.check_protected(entry)
                found.append((entry, False))
    return found


def load_certificates(path: Path) -> list[x509.Certificate]:
    return certificates(files.read_bytes(path, MAX_CERTIFICATES), str(path))


def certificates(data: bytes, source: str, needed: bool = True) -> list[x509.Certificate]:
    # Windows labels PKCS#7 as a certificate, so the label does not choose the parser.
    parts = _parts(data, source, "CERTIFICATE|PKCS7|CMS", "certificate", _certificates, needed)
    return [certificate for part in parts for certificate in part]


def crls(data: bytes, source: str, needed: bool = True) -> list[x509.CertificateRevocationList]:
    return _parts(data, source, "X509 CRL", "CRL", x509.load_der_x509_crl, needed)


def load_private_key(path: Path, passphrase: Callable[[], bytes]) -> PrivateKeyTypes:
    data, load = files.read_bytes(path, 1 << 20), serialization.load_der_private_key
    if "PRIVATE KEY-----" in (text := files.decode(data, "replace")):
        lines = (line.strip() for line in text.splitlines())
        data, load = "\n".join([*lines, ""]).encode(), serialization.load_pem_private_key
    try:
        try:
            key = load(data, None)
        except TypeError:  # it is encrypted
            secret = passphrase()
            try:
                key = load(data, secret)
            except ValueError:
                raise bad_setup(f"{path}: wrong passphrase") from None
    except (ValueError, UnsupportedAlgorithm):
        raise bad_setup(f"{path}: holds no private key as PEM or DER") from None
    return key


def _certificates(der: bytes) -> list[x509.Certificate]:
    try:
        found = [x509.load_der_x509_certificate(der)]
    except ValueError:
        from cryptography.hazmat.primitives.serialization import pkcs7

        with warnings.catch_warnings(action="ignore"):  # that it is BER, as it often is
            found = pkcs7.load_der_pkcs7_certificates(der)
    _ = [(certificate.subject, certificate.issuer) for certificate in found]  # lazy fields
    return found


def _parts(
    data: bytes, source: str, labels: str, what: str, parse: Callable[[bytes], T], needed: bool
) -> list[T]:
    """DER, or PEM blocks among any other text. Unless `needed`, all may be of other kinds."""
    is_der = data[:1] == b"\x30" and data[1:2] >= b"\x80"
    text = "" if is_der else files.decode(data, "replace")
    blocks = re.split(f"-----BEGIN (?:{labels})-----", text)[1:]
    if not blocks and not needed and "-----BEGIN " in text and "-----END " in text:
        return []
    try:
        if not blocks:
            return [parse(data)]
        return [parse(base64.b64decode(block.partition("-----")[0])) for block in blocks]
    except (*DAMAGED, UnsupportedAlgorithm):
        problem = f"has a damaged {what}" if blocks or is_der else f"holds no {what} as PEM or DER"
        raise bad_setup(f"{source}: {problem}") from None
