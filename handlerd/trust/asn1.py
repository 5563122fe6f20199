"""What asn1crypto and pyhanko-certvalidator do for us. They are heavy, so imported late."""

import functools
from typing import Any

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm

from handlerd.trust import certificates


def certificate(original: x509.Certificate) -> Any:
    """Its `dump` may give other bytes than the original's, so never go back that way."""
    from asn1crypto.x509 import Certificate

    return Certificate.load(certificates.to_der(original))


@functools.lru_cache(maxsize=256)
def comparable(name: x509.Name) -> str:
    """Equal for names that RFC 5280 takes as equal, whatever their case, spaces and encoding."""
    from asn1crypto.x509 import Name

    try:
        return str(Name.load(name.public_bytes()).hashable)
    except (ValueError, TypeError):
        return name.public_bytes().hex()


def is_signed_by(signer: x509.Certificate, data: bytes, algorithm: Any, signature: bytes) -> bool:
    """cryptography's own checks take every SHA-1 signature for a forgery."""
    from pyhanko_certvalidator.errors import DSAParametersUnavailable, PSSParameterMismatch
    from pyhanko_certvalidator.sig_validate import DefaultSignatureValidator

    unusable = (DSAParametersUnavailable, PSSParameterMismatch, UnsupportedAlgorithm)
    try:
        key = certificate(signer).public_key
        DefaultSignatureValidator().validate_signature(signature, data, key, algorithm)
    except (InvalidSignature, NotImplementedError, AssertionError, ValueError, *unusable):
        return False
    return True
