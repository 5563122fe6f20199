"""A CRL, boiled down to 8 bytes an entry and a search that takes no time."""

import bisect
import hashlib
from array import array
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, TypeVar

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509 import ReasonFlags

from handlerd.errors import bad_setup
from handlerd.trust import asn1, bundles, certificates

E = TypeVar("E", bound=x509.ExtensionType)
ALL_REASONS = frozenset(ReasonFlags) - {ReasonFlags.unspecified, ReasonFlags.remove_from_crl}
_UNDERSTOOD = (x509.IssuingDistributionPoint, x509.DeltaCRLIndicator, x509.CRLNumber)
# Reading the extensions of every entry is slow, and needed only if one of these is there.
_HOLD_OR_RELEASE = [bytes.fromhex(f"0603551d1504030a01{code}") for code in ("06", "08")]


@dataclass(frozen=True)
class Scope:
    """Which certificates a CRL speaks for: its issuing distribution point."""

    points: frozenset[str] = frozenset()  # empty for all
    users: bool = True
    cas: bool = True
    reasons: frozenset[ReasonFlags] = ALL_REASONS
    indirect: bool = False


@dataclass(frozen=True)
class Listing:
    issuer: str
    signers: tuple[int, ...]  # where the CAs whose key signed it are in `Authorities.all`
    scope: Scope
    complete: bool  # neither a delta, nor burdened with a critical extension that we do not know
    issued: tuple[datetime, int]  # the time and the number, for finding the later of two
    next_update: datetime | None
    entries: dict[ReasonFlags | None, bytes]  # by hold, release, or None for good and all
    configured: bool = False  # rather than fetched

    @property
    def series(self) -> str:
        """The same for a list and its successors."""
        scope = self.scope
        sets = sorted(scope.points), sorted(reason.value for reason in scope.reasons)
        return ascii((self.issuer, self.complete, scope.users, scope.cas, scope.indirect, *sets))

    def lists(self, certificate: x509.Certificate, kind: ReasonFlags | None = None) -> bool:
        keys = memoryview(self.entries[kind]).cast("Q")
        key = _hash(asn1.comparable(certificate.issuer), certificate.serial_number)
        position = bisect.bisect_left(keys, key)
        return position < len(keys) and keys[position] == key

    def reasons_covered(self, certificate: x509.Certificate) -> frozenset[ReasonFlags]:
        """Those for which its silence about this certificate means anything (RFC 5280, 6.3.3)."""
        basic = certificates.extension(certificate, x509.BasicConstraints)
        if not self.complete or not (self.scope.cas if basic and basic.ca else self.scope.users):
            return frozenset()
        covered: set[ReasonFlags] = set()
        own = x509.DistributionPoint([x509.DirectoryName(certificate.issuer)], None, None, None)
        for point in certificates.extension(certificate, x509.CRLDistributionPoints) or [own]:
            issuer = _directory_name(point.crl_issuer) or certificate.issuer
            names = _point_names(point, issuer) or _comparable(point.crl_issuer or ())
            if (
                asn1.comparable(issuer) == self.issuer
                and (self.scope.indirect or not point.crl_issuer)
                and (not self.scope.points or self.scope.points & names)
            ):
                covered |= point.reasons or ALL_REASONS
        if not self.scope.points and asn1.comparable(certificate.issuer) == self.issuer:
            covered |= ALL_REASONS
        return self.scope.reasons & covered

    def may_speak_of(self, certificate: x509.Certificate) -> bool:
        """It is from the certificate's issuer, or from one that the certificate names."""
        issuers = [certificate.issuer]
        for point in certificates.extension(certificate, x509.CRLDistributionPoints) or ():
            if self.scope.indirect and (name := _directory_name(point.crl_issuer)):
                issuers.append(name)
        return self.issuer in map(asn1.comparable, issuers)


def boil_down(
    data: bytes, source: str, needed: bool, cas: Sequence[x509.Certificate]
) -> list[Listing]:
    try:
        return [_listing(crl, cas) for crl in bundles.crls(data, source, needed)]
    except certificates.DAMAGED:
        raise bad_setup(f"{source}: has a damaged CRL") from None


def _listing(crl: x509.CertificateRevocationList, cas: Sequence[x509.Certificate]) -> Listing:
    from asn1crypto.crl import CertificateList

    der, issuer = crl.public_bytes(Encoding.DER), asn1.comparable(crl.issuer)
    algorithm = CertificateList.load(der)["signature_algorithm"]
    signers = tuple(
        place
        for place, ca in enumerate(cas)
        if asn1.comparable(ca.subject) == issuer
        and asn1.is_signed_by(ca, crl.tbs_certlist_bytes, algorithm, crl.signature)
    )
    scope = Scope()
    if point := _find(crl.extensions, x509.IssuingDistributionPoint):
        scope = Scope(
            _point_names(point, crl.issuer),
            users=not (point.only_contains_ca_certs or point.only_contains_attribute_certs),
            cas=not (point.only_contains_user_certs or point.only_contains_attribute_certs),
            reasons=point.only_some_reasons or ALL_REASONS,
            indirect=point.indirect_crl,
        )
    complete = not _find(crl.extensions, x509.DeltaCRLIndicator) and all(
        isinstance(extension.value, _UNDERSTOOD) or not extension.critical
        for extension in crl.extensions
    )
    number = _find(crl.extensions, x509.CRLNumber)
    issued = crl.last_update_utc, number.crl_number if number else 0
    closely = scope.indirect or any(mark in der for mark in _HOLD_OR_RELEASE)
    entries = _entries(crl, closely, scope.indirect)
    return Listing(issuer, signers, scope, complete, issued, crl.next_update_utc, entries)


def _entries(
    crl: x509.CertificateRevocationList, closely: bool, indirect: bool
) -> dict[ReasonFlags | None, bytes]:
    keys: dict[ReasonFlags | None, list[int]] = {
        kind: [] for kind in (None, ReasonFlags.certificate_hold, ReasonFlags.remove_from_crl)
    }
    issuer = asn1.comparable(crl.issuer)
    for entry in crl:
        kind = None
        if closely:
            if indirect and (
                name := _directory_name(_find(entry.extensions, x509.CertificateIssuer))
            ):
                issuer = asn1.comparable(name)
            if (reason := _find(entry.extensions, x509.CRLReason)) and reason.reason in keys:
                kind = reason.reason
        keys[kind].append(_hash(issuer, entry.serial_number))
    return {kind: array("Q", sorted(found)).tobytes() for kind, found in keys.items()}


def _hash(issuer: str, serial: int) -> int:
    return int.from_bytes(hashlib.blake2s(f"{serial:x} {issuer}".encode(), digest_size=8).digest())


def _find(extensions: x509.Extensions, kind: type[E]) -> E | None:
    return next((found.value for found in extensions if isinstance(found.value, kind)), None)


def _directory_name(names: Iterable[Any] | None) -> x509.Name | None:
    return next((name.value for name in names or () if isinstance(name, x509.DirectoryName)), None)


def _point_names(
    point: x509.DistributionPoint | x509.IssuingDistributionPoint, issuer: x509.Name
) -> frozenset[str]:
    if point.relative_name:
        return _comparable([x509.DirectoryName(x509.Name([*issuer.rdns, point.relative_name]))])
    return _comparable(point.full_name or ())


def _comparable(names: Iterable[x509.GeneralName]) -> frozenset[str]:
    return frozenset(
        asn1.comparable(name.value) if isinstance(name, x509.DirectoryName) else repr(name)
        for name in names
    )
