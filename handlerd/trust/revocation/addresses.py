"""Where a certificate says that its revocation is published. We fetch only from the web."""

from collections.abc import Iterable
from contextlib import suppress

from cryptography import x509

from handlerd.errors import Refusal
from handlerd.trust import certificates


def crl_urls(certificate: x509.Certificate) -> list[str]:
    with suppress(Refusal):
        full = certificates.extension(certificate, x509.CRLDistributionPoints) or ()
        deltas = certificates.extension(certificate, x509.FreshestCRL) or ()
        return on_the_web([*full, *deltas])
    return []


def ocsp_urls(certificate: x509.Certificate) -> list[str]:
    with suppress(Refusal):
        access = certificates.extension(certificate, x509.AuthorityInformationAccess) or ()
        method = x509.oid.AuthorityInformationAccessOID.OCSP
        return _web(entry.access_location for entry in access if entry.access_method == method)
    return []


def is_out_of_reach(certificate: x509.Certificate) -> bool:
    """It names places for its CRL, but none that we can fetch from."""
    points = certificates.extension(certificate, x509.CRLDistributionPoints)
    return bool(points) and not crl_urls(certificate) and not ocsp_urls(certificate)


def on_the_web(points: Iterable[x509.DistributionPoint]) -> list[str]:
    return _web(name for point in points for name in point.full_name or ())


def _web(names: Iterable[x509.GeneralName]) -> list[str]:
    urls = [name.value for name in names if isinstance(name, x509.UniformResourceIdentifier)]
    return [url for url in urls if url.lower().startswith(("http://", "https://"))]
