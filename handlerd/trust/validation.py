"""Is this certificate good now? The files are read afresh each time, and nothing is fetched."""

import asyncio
import itertools
from datetime import UTC, datetime

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.serialization import Encoding

from handlerd.cards.card import Key
from handlerd.config import Config
from handlerd.errors import Failure, Refusal
from handlerd.text import printable
from handlerd.trust import certificates


def check_authorities(config: Config) -> None:
    _authorities(config)


def check_crls(config: Config) -> None:
    _crls(config)


def validate(
    certificate: x509.Certificate, keys: frozenset[Key], config: Config, pinned: bool
) -> None:
    """A pinned certificate is its own authority, and has to meet every other demand."""
    key = certificates.key_type(certificate)
    if key not in keys:
        allowed = ", ".join(sorted(kind.value for kind in keys))
        raise _untrusted(f"its key is not of a kind that this card may use ({allowed})")
    _check_dates(certificate)
    _check_usage(certificate)
    if not pinned:
        # The report's CA signs with SHA-1, so that is tolerated with the report's key only.
        path = _find_path(certificate, config, allow_sha1=key is Key.RSA_1024)
        _check_revocation(path, config)


def is_self_signed(certificate: x509.Certificate) -> bool:
    return certificate.issuer == certificate.subject


def _untrusted(reason: str) -> Refusal:
    return Refusal(Failure.UNTRUSTED, f"The card's certificate is not trusted: {reason}.")


def _authorities(config: Config) -> list[x509.Certificate]:
    return [ca for path in config.ca_files for ca in certificates.load_certificates(path)]


def _crls(config: Config) -> list[x509.CertificateRevocationList]:
    return [crl for path in config.crl_files for crl in certificates.load_crls(path)]


def _check_dates(certificate: x509.Certificate) -> None:
    start, end = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    if (now := datetime.now(UTC)) > end:
        problem = f"expired on {end:%Y-%m-%d}; renew it and enrol the card again"
    elif now < start:
        problem = f"is not valid before {start:%Y-%m-%d %H:%M} UTC; check the clock"
    else:
        return
    name = certificates.subject(certificate)
    raise Refusal(Failure.EXPIRED, f"The certificate of {name} {problem}.")


def _check_usage(certificate: x509.Certificate) -> None:
    try:
        usage = certificate.extensions.get_extension_for_class(x509.KeyUsage).value
    except x509.ExtensionNotFound:
        return
    except (ValueError, x509.DuplicateExtension, x509.UnsupportedGeneralNameType):
        raise _untrusted("its extensions cannot be read") from None
    if not usage.digital_signature:
        raise _untrusted("its key usage does not allow digital signatures")


def _find_path(
    certificate: x509.Certificate, config: Config, allow_sha1: bool
) -> list[x509.Certificate]:
    """The validated path, from the anchor down to this certificate."""
    from asn1crypto.x509 import Certificate
    from pyhanko_certvalidator import CertificateValidator, ValidationContext, errors

    authorities = _authorities(config)
    if not authorities:
        raise _untrusted("no CA is configured in [trust] ca_files")
    names = {ca.subject for ca in authorities}
    anchors: list[Certificate] = []
    intermediates: list[Certificate] = []
    for ca in authorities:
        # A CA whose issuer is listed too is checked against it, and so can be revoked by it.
        is_anchor = is_self_signed(ca) or ca.issuer not in names
        (anchors if is_anchor else intermediates).append(Certificate.load(certificates.to_der(ca)))
    context = ValidationContext(
        trust_roots=anchors,
        other_certs=intermediates,
        weak_hash_algos={"md2", "md5"} if allow_sha1 else {"md2", "md5", "sha1"},
    )
    leaf = Certificate.load(certificates.to_der(certificate))
    try:
        found = asyncio.run(CertificateValidator(leaf, None, context).async_validate_path())
    except errors.PathBuildingError:
        issuer = printable(certificate.issuer.rfc4514_string())
        raise _untrusted(f"its issuer, {issuer}, is not in [trust] ca_files") from None
    except (errors.ExpiredError, errors.NotYetValidError) as error:
        raise Refusal(Failure.EXPIRED, f"{printable(str(error))}.") from None
    except (errors.ValidationError, ValueError) as error:
        raise _untrusted(printable(str(error))) from None
    path = [certificates.parse(link.dump()) for link in found.iter_certs(include_root=True)]
    _check_dates(path[0])
    return path


def _check_revocation(path: list[x509.Certificate], config: Config) -> None:
    """A listed certificate is revoked however old the list is."""
    for crl, (issuer, issued) in itertools.product(_crls(config), itertools.pairwise(path)):
        if (
            crl.issuer == issuer.subject
            and crl.get_revoked_certificate_by_serial_number(issued.serial_number) is not None
            and _is_signed_by(crl, issuer)
        ):
            name = certificates.subject(issued)
            raise Refusal(Failure.REVOKED, f"The certificate of {name} has been revoked.")


def _is_signed_by(crl: x509.CertificateRevocationList, issuer: x509.Certificate) -> bool:
    """Not `crl.is_signature_valid`, which takes every SHA-1 signature for a forgery."""
    from asn1crypto import crl as asn1_crl
    from asn1crypto.x509 import Certificate
    from pyhanko_certvalidator.sig_validate import DefaultSignatureValidator

    algorithm = asn1_crl.CertificateList.load(crl.public_bytes(Encoding.DER))["signature_algorithm"]
    key = Certificate.load(certificates.to_der(issuer)).public_key
    try:
        DefaultSignatureValidator().validate_signature(
            crl.signature, crl.tbs_certlist_bytes, key, algorithm
        )
    except InvalidSignature:
        return False
    return True
