"""OCSP questions and answers (RFC 6960). Nothing here touches the network."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509 import ocsp

from handlerd.errors import Refusal
from handlerd.trust import certificates
from handlerd.trust.reading import asn1

_UNDATED = timedelta(days=1)  # how long an answer counts that does not say


class Damaged(ValueError):
    pass


@dataclass(frozen=True)
class Answer:
    revoked: bool
    on_hold: bool
    this_update: datetime
    next_update: datetime


def question(certificate: x509.Certificate, issuer: x509.Certificate) -> bytes:
    name, key = _issuer_hash(certificate, "sha1"), asn1.certificate(issuer).public_key.sha1
    subject = name, key, certificate.serial_number, hashes.SHA1()
    request = ocsp.OCSPRequestBuilder().add_certificate_by_hash(*subject)
    return request.build().public_bytes(Encoding.DER)


def read(der: bytes, certificate: x509.Certificate, issuer: x509.Certificate) -> Answer:
    """Raises ValueError, saying why, unless the issuer or its responder vouches for the answer."""
    from asn1crypto.ocsp import OCSPResponse

    try:
        response = OCSPResponse.load(der)
        status = response["response_status"].native
        basic = response.basic_ocsp_response if status == "successful" else None
        authentic = basic is not None and basic.native and _is_authentic(der, basic, issuer)
    except (*certificates.DAMAGED, AttributeError, Refusal):
        raise Damaged("the answer is not OCSP") from None
    if basic is None:
        raise ValueError(f"the responder says {status}")
    if not authentic:
        raise ValueError("the answer is signed by neither the CA nor its responder")
    for single in basic["tbs_response_data"]["responses"]:
        state = single["cert_status"]
        if _is_about(single["cert_id"], certificate, issuer) and state.name != "unknown":
            revoked, made = state.name == "revoked", single["this_update"].native
            on_hold = revoked and state.chosen["revocation_reason"].native == "certificate_hold"
            return Answer(revoked, on_hold, made, single["next_update"].native or made + _UNDATED)
    raise ValueError("the responder does not know the certificate")


def _is_about(subject: Any, certificate: x509.Certificate, issuer: x509.Certificate) -> bool:
    digest = subject["hash_algorithm"]["algorithm"].native
    return (
        digest in ("sha1", "sha256")
        and subject["serial_number"].native == certificate.serial_number
        and subject["issuer_key_hash"].native
        == getattr(asn1.certificate(issuer).public_key, digest)
        and subject["issuer_name_hash"].native == _issuer_hash(certificate, digest)
    )


def _issuer_hash(certificate: x509.Certificate, digest: str) -> bytes:
    """Of the name exactly as the CA wrote it."""
    from asn1crypto.x509 import TbsCertificate

    return bytes(
        getattr(TbsCertificate.load(certificates.signed_part(certificate))["issuer"], digest)
    )


def _is_authentic(der: bytes, basic: Any, issuer: x509.Certificate) -> bool:
    exact = ocsp.load_der_ocsp_response(der)  # asn1crypto would encode the signed part anew
    offered, made = exact.certificates[:8], exact.produced_at_utc
    signers = [issuer, *(found for found in offered if _is_responder(found, issuer, made))]
    signed = exact.tbs_response_bytes, basic["signature_algorithm"], exact.signature
    return any(asn1.is_signed_by(signer, *signed) for signer in signers)


def _is_responder(candidate: x509.Certificate, issuer: x509.Certificate, then: datetime) -> bool:
    usages = certificates.extension(candidate, x509.ExtendedKeyUsage) or ()
    algorithm = asn1.certificate(candidate)["signature_algorithm"]
    return (
        x509.oid.ExtendedKeyUsageOID.OCSP_SIGNING in usages
        and candidate.not_valid_before_utc <= then <= candidate.not_valid_after_utc
        and asn1.is_signed_by(
            issuer, candidate.tbs_certificate_bytes, algorithm, candidate.signature
        )
    )
