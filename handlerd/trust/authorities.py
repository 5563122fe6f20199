"""The configured CAs, and the path from one of them to a certificate (RFC 5280, section 6.1)."""

import asyncio
import functools
from collections.abc import Collection, Iterable
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from cryptography import x509

from handlerd import files
from handlerd.config import Config
from handlerd.errors import Failure, Refusal
from handlerd.text import printable
from handlerd.trust import asn1, bundles, certificates
from handlerd.trust.certificates import is_self_signed, untrusted

_Contents = tuple[tuple[bytes, str, bool], ...]


class Authorities:
    def __init__(self, trusted: list[x509.Certificate], others: list[x509.Certificate]) -> None:
        self.all = tuple(dict.fromkeys(trusted + others))
        # A CA below another trusted one is checked against that, and so can be revoked.
        self._anchors = {
            ca for ca in trusted if is_self_signed(ca) or {*self._above(ca)} & {*trusted} <= {ca}
        }

    def editions_of(self, ca: x509.Certificate) -> list[x509.Certificate]:
        """The configured certificates with its name and key."""
        key = asn1.certificate(ca).public_key.sha256
        named = self._by_name.get(asn1.comparable(ca.subject), ())
        return [other for other in named if asn1.certificate(other).public_key.sha256 == key]

    def path_to(
        self,
        certificate: x509.Certificate,
        policies: Iterable[str] = (),
        allow_sha1: bool = False,
        avoid: Collection[x509.Certificate] = (),
    ) -> list[x509.Certificate]:
        """The validated path, from its anchor down. Revocation is not looked at."""
        from pyhanko_certvalidator import CertificateValidator, ValidationContext, errors
        from pyhanko_certvalidator.policy_decl import PKIXValidationParams

        if not self._anchors:
            raise untrusted("no CA is configured in [trust] ca_files")
        above = [
            ca for ca in self._above(certificate) if ca not in avoid and not self._outdated(ca)
        ]
        wanted = frozenset(policies)
        demands = PKIXValidationParams(wanted, initial_explicit_policy=True) if wanted else None
        try:
            context = ValidationContext(
                trust_roots=[_anchor(ca) for ca in above if ca in self._anchors],
                other_certs=[asn1.certificate(ca) for ca in above if ca not in self._anchors],
                weak_hash_algos={"md2", "md5"} if allow_sha1 else {"md2", "md5", "sha1"},
            )
            validator = CertificateValidator(asn1.certificate(certificate), None, context, demands)
            found = asyncio.run(validator.async_validate_path())
        except errors.PathBuildingError:
            issuer = certificates.spell(certificate.issuer)
            if above:
                raise untrusted(f"no path leads from [trust] ca_files to {issuer}") from None
            raise untrusted(f"its issuer, {issuer}, is not in [trust] ca_files") from None
        except (errors.ExpiredError, errors.NotYetValidError) as error:
            raise Refusal(Failure.EXPIRED, f"{printable(str(error))}.") from None
        except (errors.ValidationError, NotImplementedError, ValueError, TypeError) as error:
            raise untrusted(printable(str(error)).rstrip(".")) from None
        by_signature = {ca.signature: ca for ca in above}
        links = list(found.iter_certs(include_root=True))[:-1]
        path = [*(by_signature[link.signature] for link in links), certificate]
        basic = certificates.extension(path[0], x509.BasicConstraints)
        if basic and not basic.ca and len(path) > 1:
            raise untrusted(f"{certificates.subject(path[0])} is not a CA")
        return path

    def _outdated(self, ca: x509.Certificate) -> bool:
        """It is outside its dates, and another edition of it is not."""
        return not _in_force(ca) and any(map(_in_force, self.editions_of(ca)))

    def _above(self, certificate: x509.Certificate) -> list[x509.Certificate]:
        """The CAs whose names could be on its path; a large bundle then costs a login nothing."""
        names = [asn1.comparable(certificate.issuer)]
        for name in names:
            issuers = {asn1.comparable(ca.issuer) for ca in self._by_name.get(name, ())}
            names += sorted(issuers.difference(names))
        return [ca for name in names for ca in self._by_name.get(name, ())]

    @functools.cached_property
    def _by_name(self) -> dict[str, list[x509.Certificate]]:
        found: dict[str, list[x509.Certificate]] = {}
        for ca in self.all:
            found.setdefault(asn1.comparable(ca.subject), []).append(ca)
        return found


def load(config: Config) -> Authorities:
    """The files are read afresh each time, and parsed again if they have changed."""
    return _parse(_read(config.ca_files), _read(config.intermediate_files))


def _read(paths: Iterable[Path]) -> _Contents:
    return tuple(
        (files.read_bytes(path, bundles.MAX_CERTIFICATES), str(path), named)
        for path, named in bundles.expand(paths, bundles.CERTIFICATE_NAMES)
    )


@functools.lru_cache(maxsize=1)
def _parse(*groups: _Contents) -> Authorities:
    trusted, others = ([ca for file in g for ca in bundles.certificates(*file)] for g in groups)
    return Authorities(trusted, others)


def _in_force(ca: x509.Certificate) -> bool:
    return ca.not_valid_before_utc <= datetime.now(UTC) <= ca.not_valid_after_utc


def _anchor(ca: x509.Certificate) -> Any:
    """An anchor is held to its own name constraints and path length, which RFC 5280 leaves open."""
    from pyhanko_certvalidator.authority import CertTrustAnchor, TrustQualifiers
    from pyhanko_certvalidator.name_trees import (
        default_excluded_subtrees,
        default_permitted_subtrees,
        process_general_subtrees,
    )
    from pyhanko_certvalidator.policy_decl import PKIXValidationParams

    parsed, limits = asn1.certificate(ca), None
    if (constraints := parsed.name_constraints_value) is not None:
        permitted, excluded = (
            process_general_subtrees(constraints[kind]) if constraints[kind] else {}
            for kind in ("permitted_subtrees", "excluded_subtrees")
        )
        limits = PKIXValidationParams(
            initial_permitted_subtrees=default_permitted_subtrees() | permitted,
            initial_excluded_subtrees=default_excluded_subtrees() | excluded,
        )
    return CertTrustAnchor(parsed, TrustQualifiers(limits, parsed.max_path_length))
