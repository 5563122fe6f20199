"""An index of a CRL: 8 bytes for each entry, sorted for a binary search."""

import bisect
import hashlib
import re
from array import array
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, TypeVar

from cryptography import x509
from cryptography.x509 import ReasonFlags

from handlerd.errors import bad_setup
from handlerd.trust import certificates
from handlerd.trust.authorities import Signers
from handlerd.trust.reading import asn1, bundles, der
from handlerd.trust.revocation import addresses

E = TypeVar("E", bound=x509.ExtensionType)
_Keys = dict[ReasonFlags | None, list[int]]
ALL_REASONS = frozenset(ReasonFlags) - {ReasonFlags.unspecified, ReasonFlags.remove_from_crl}
_UNDERSTOOD = (x509.IssuingDistributionPoint, x509.DeltaCRLIndicator, x509.CRLNumber)
# An entry's reason code, critical or not, if it is a hold or the release from one.
_HOLD_OR_RELEASE = re.compile(rb"\x06\x03\x55\x1d\x15(?:\x01\x01\xff)?\x04\x03\x0a\x01([\x06\x08])")
_KINDS = {b"\x06": ReasonFlags.certificate_hold, b"\x08": ReasonFlags.remove_from_crl}
_CA_VERSION = x509.ObjectIdentifier("1.3.6.1.4.1.311.21.1")  # Microsoft's number of the CA's key
_PRIME = 2**64 - 59


@dataclass(frozen=True)
class Scope:
    """Which certificates a CRL speaks for: its issuing distribution point."""

    points: frozenset[str] = frozenset()  # empty for all
    users: bool = True
    cas: bool = True
    reasons: frozenset[ReasonFlags] = ALL_REASONS
    indirect: bool = False


@dataclass(frozen=True, eq=False)
class Listing:
    issuer: str
    signers: tuple[int, ...]  # where the CAs whose key signed it are in `Authorities.all`
    scope: Scope
    complete: bool  # not a delta, and without unknown critical extensions
    issued: tuple[datetime, int]  # the time and the number, for finding the later of two
    next_update: datetime | None
    entries: dict[ReasonFlags | None, bytes]  # by hold, release, or None for a permanent revocation
    configured: bool = False  # rather than fetched
    own_key_only: bool = False  # it says nothing about what the CA's other keys have signed
    base: int | None = None  # of a delta: the number of the oldest complete list that it adds to
    delta_urls: tuple[str, ...] = ()
    has_deltas: bool = False

    @property
    def series(self) -> str:
        """The same for a list and its successors."""
        scope = self.scope
        sets = sorted(scope.points), sorted(reason.value for reason in scope.reasons)
        return ascii((self.issuer, self.complete, scope.users, scope.cas, scope.indirect, *sets))

    def lists(self, certificate: x509.Certificate, kind: ReasonFlags | None = None) -> bool:
        keys = memoryview(self.entries[kind]).cast("Q")
        key = (_salt(asn1.comparable(certificate.issuer)) + certificate.serial_number) % _PRIME
        position = bisect.bisect_left(keys, key)
        return position < len(keys) and keys[position] == key

    def reasons_covered(self, certificate: x509.Certificate) -> frozenset[ReasonFlags]:
        """The revocation reasons for which this list covers the certificate (RFC 5280, 6.3.3)."""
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
        return self.issuer in list_issuers(certificate)[: None if self.scope.indirect else 1]


def list_issuers(certificate: x509.Certificate) -> list[str]:
    """Its own issuer, and then those of the indirect lists that it names."""
    points = certificates.extension(certificate, x509.CRLDistributionPoints) or ()
    named = filter(None, (_directory_name(point.crl_issuer) for point in points))
    return [asn1.comparable(name) for name in (certificate.issuer, *named)]


def index_crls(
    data: bytes, source: str, needed: bool, cas: Sequence[x509.Certificate], entries: bool = True
) -> list[Listing]:
    """Without `entries`, the result only says who made each list and when, but comes quickly."""
    contents = bundles.read(data)
    bundles.check(contents, source, "CRL", needed and not contents.crls)
    return index_contents(contents, source, cas, entries)


def index_contents(
    contents: bundles.Contents, source: str, cas: Sequence[x509.Certificate], entries: bool = True
) -> list[Listing]:
    signers = cas if isinstance(cas, Signers) else Signers(cas)
    try:
        return [_listing(crl, data, signers, entries) for crl, data in contents.crls]
    except certificates.DAMAGED:
        raise bad_setup(f"{source}: has a damaged CRL") from None


def _listing(
    crl: x509.CertificateRevocationList, data: bytes, cas: Signers, entries: bool
) -> Listing:
    from asn1crypto.algos import SignedDigestAlgorithm

    issuer = asn1.comparable(crl.issuer)
    signed, named, _ = der.children(data, der.element(data))
    algorithm = SignedDigestAlgorithm.load(data[named.start : named.end])
    signers = tuple(
        place
        for place in cas.places.get(issuer, ())
        if asn1.is_signed_by(cas[place], data[signed.start : signed.end], algorithm, crl.signature)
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
    delta = _find(crl.extensions, x509.DeltaCRLIndicator)
    complete = not delta and all(
        isinstance(extension.value, _UNDERSTOOD) or not extension.critical
        for extension in crl.extensions
    )
    number, deltas = _find(crl.extensions, x509.CRLNumber), _find(crl.extensions, x509.FreshestCRL)
    keys: _Keys = {kind: [] for kind in (None, *_KINDS.values())}
    if entries and scope.indirect:
        _add_indirect_entries(keys, crl)
    elif entries:
        _add_entries(keys, data, signed, _salt(issuer))
    return Listing(
        issuer,
        signers,
        scope,
        complete,
        (crl.last_update_utc, number.crl_number if number else 0),
        crl.next_update_utc,
        {kind: array("Q", sorted(found)).tobytes() for kind, found in keys.items()},
        own_key_only=any(extension.oid == _CA_VERSION for extension in crl.extensions),
        base=delta.crl_number if delta else None,
        delta_urls=tuple(addresses.on_the_web(deltas or ())),
        has_deltas=deltas is not None,
    )


def _add_entries(keys: _Keys, data: bytes, signed: der.Element, salt: int) -> None:
    """cryptography has checked the encoding, but takes ten times as long to give the entries."""
    parts = [part for part in der.children(data, signed) if part.tag == der.SEQUENCE]
    for listed in parts[2:]:  # after the algorithm and the issuer, unless it is empty
        position, end, revoked = listed.body, listed.end, keys[None].append
        marks = _HOLD_OR_RELEASE.finditer(data, position, end)
        mark = next(marks, None)
        while position < end:
            if (size := data[position + 1]) < 0x80:
                body, position = position + 2, position + 2 + size
            else:
                _, _, body, position = der.element(data, position)
            if (size := data[body + 1]) >= 0x80:
                raise ValueError("the serial number is far too long")
            after = body + 2 + size
            key = (salt + int.from_bytes(data[body + 2 : after], signed=True)) % _PRIME
            add = revoked
            while mark and mark.start() < position:
                add = keys[_KINDS[mark[1]]].append if mark.start() >= after else add
                mark = next(marks, None)
            add(key)


def _add_indirect_entries(keys: _Keys, crl: x509.CertificateRevocationList) -> None:
    salt = _salt(asn1.comparable(crl.issuer))
    for entry in crl:
        if name := _directory_name(_find(entry.extensions, x509.CertificateIssuer)):
            salt = _salt(asn1.comparable(name))
        reason = _find(entry.extensions, x509.CRLReason)
        kind = reason.reason if reason and reason.reason in keys else None
        keys[kind].append((salt + entry.serial_number) % _PRIME)


def _salt(issuer: str) -> int:
    return int.from_bytes(hashlib.blake2s(issuer.encode(), digest_size=8).digest())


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
