"""What asn1crypto and pyhanko-certvalidator do for us. They are heavy, so imported late."""

import functools
from typing import Any

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives.serialization import Encoding

from handlerd.trust import certificates


def certificate(original: x509.Certificate, kind: Any = None) -> Any:
    """As an asn1crypto Certificate, or as this subclass of it."""
    from asn1crypto.x509 import Certificate

    parsed = (kind or Certificate).load(original.public_bytes(Encoding.DER))
    if (signature := certificates.signature(original)) != original.signature:  # see lenient.py
        parsed["signature_value"] = signature
    # asn1crypto encodes anew whatever has a length that ends in 0x80. That rewrites addresses
    # such as ldap:///CN=A%20CA, and the signature would no longer fit.
    parsed["tbs_certificate"].dump = lambda force=False: certificates.signed_part(original)
    return parsed


def comparable(name: x509.Name) -> str:
    """Equal for names that RFC 5280 takes as equal, whatever their case, spaces and encoding."""
    encoded = name.public_bytes()
    return comparable_bytes(encoded) or encoded.hex()


@functools.lru_cache(maxsize=8192)
def comparable_bytes(name: bytes) -> str:
    """The same for a name in DER. Empty if it is damaged."""
    from asn1crypto.x509 import Name

    try:
        return str(Name.load(name).hashable)
    except (ValueError, TypeError):
        return ""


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
