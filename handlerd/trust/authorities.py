"""The configured CAs, and the path from one of them to a certificate (RFC 5280, section 6.1)."""

import asyncio
import functools
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from cryptography import x509

from handlerd import files
from handlerd.config import Config
from handlerd.errors import Failure, Refusal, bad_setup
from handlerd.text import printable
from handlerd.trust import certificates, constraints
from handlerd.trust.certificates import is_self_signed, untrusted
from handlerd.trust.reading import asn1, bundles

_MAX_PATHS = 64
_Contents = tuple[tuple[bytes, str, bool], ...]


class Signers(tuple[x509.Certificate, ...]):
    @functools.cached_property
    def places(self) -> dict[str, list[int]]:
        """By comparable name."""
        found: dict[str, list[int]] = {}
        for place, ca in enumerate(self):
            found.setdefault(asn1.comparable(ca.subject), []).append(place)
        return found


class Authorities:
    def __init__(self, trusted: list[x509.Certificate], others: list[x509.Certificate]) -> None:
        self.all = Signers(dict.fromkeys(trusted + others))
        self.errors: list[str] = []  # files that gave no CA
        self.notes: list[str] = []  # what else was not used
        self.with_crls: list[Path] = []  # CA files that hold CRLs too
        self._paths: dict[object, list[x509.Certificate]] = {}
        # A CA below another trusted one is checked against that, and so can be revoked.
        roots = {*trusted}
        self._anchors = {
            ca for ca in roots if is_self_signed(ca) or roots.intersection(self.above(ca)) <= {ca}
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
        """The validated path, from its anchor down. Revocation is not looked at.

        Only time can change the result for the same CAs, so it is kept while the path is in date.
        """
        question = certificate, frozenset(policies), allow_sha1, frozenset(avoid)
        if not (path := self._paths.get(question)) or not all(map(_in_force, path)):
            path = self._find_path(*question)
            if len(self._paths) >= _MAX_PATHS:
                self._paths.clear()
            self._paths[question] = path
        return list(path)

    def above(self, certificate: x509.Certificate) -> list[x509.Certificate]:
        """The CAs whose names could be on its path; a large bundle then costs a login nothing."""
        names = [asn1.comparable(certificate.issuer)]
        for name in names:
            issuers = {asn1.comparable(ca.issuer) for ca in self._by_name.get(name, ())}
            names += sorted(issuers.difference(names))
        return [ca for name in names for ca in self._by_name.get(name, ())]

    def _find_path(
        self,
        certificate: x509.Certificate,
        wanted: frozenset[str],
        allow_sha1: bool,
        avoid: Collection[x509.Certificate],
    ) -> list[x509.Certificate]:
        from pyhanko_certvalidator import CertificateValidator, ValidationContext, errors
        from pyhanko_certvalidator.policy_decl import PKIXValidationParams

        if not self._anchors:
            raise self._no_path("no CA is configured in [trust] ca_files")
        above = [ca for ca in self.above(certificate) if ca not in avoid and not self._outdated(ca)]
        demands = PKIXValidationParams(wanted, initial_explicit_policy=True) if wanted else None
        try:
            context = ValidationContext(
                trust_roots=[_anchor(ca) for ca in above if ca in self._anchors],
                other_certs=[
                    constraints.for_validator(ca) for ca in above if ca not in self._anchors
                ],
                weak_hash_algos={"md2", "md5"} if allow_sha1 else {"md2", "md5", "sha1"},
            )
            shown = constraints.for_validator(certificate)
            validator = CertificateValidator(shown, None, context, demands)
            found = asyncio.run(validator.async_validate_path())
        except errors.PathBuildingError:
            issuer = certificates.spell(certificate.issuer)
            if above:
                raise self._no_path(f"no path leads from [trust] ca_files to {issuer}") from None
            raise self._no_path(f"its issuer, {issuer}, is not in [trust] ca_files") from None
        except (errors.ExpiredError, errors.NotYetValidError) as error:
            raise Refusal(Failure.EXPIRED, f"{printable(str(error))}.") from None
        except errors.ValidationError as error:
            raise untrusted(printable(str(error)).rstrip(".")) from None
        except Exception:  # noqa: BLE001 - the library has no one error for what it cannot handle
            odd = "an algorithm, a name constraint or an encoding that is not supported"
            raise untrusted(f"its path has {odd}") from None
        by_signature = {certificates.signature(ca): ca for ca in above}
        links = list(found.iter_certs(include_root=True))[:-1]
        path = [*(by_signature[link.signature] for link in links), certificate]
        basic = certificates.extension(path[0], x509.BasicConstraints)
        if basic and not basic.ca and len(path) > 1:
            raise untrusted(f"{certificates.subject(path[0])} is not a CA")
        constraints.check_other_names(path)
        return path

    def _no_path(self, reason: str) -> Refusal:
        """The CA may be in a file that cannot be read."""
        return bad_setup(self.errors[0]) if self.errors else untrusted(reason)

    def _outdated(self, ca: x509.Certificate) -> bool:
        """Whether it is outside its dates, while another certificate for the same CA is valid."""
        return not _in_force(ca) and any(map(_in_force, self.editions_of(ca)))

    @functools.cached_property
    def _by_name(self) -> dict[str, list[x509.Certificate]]:
        return {name: [self.all[n] for n in places] for name, places in self.all.places.items()}


def load(config: Config) -> Authorities:
    """The files are read afresh each time, and parsed again if they have changed. What cannot be
    used is named in the result, and the rest works."""
    errors: list[str] = []
    notes: list[str] = []
    groups = [_read(paths, errors, notes) for paths in (config.ca_files, config.intermediate_files)]
    return _parse(tuple(errors), tuple(notes), *groups)


def _read(paths: Iterable[Path], errors: list[str], notes: list[str]) -> _Contents:
    found = []
    for entry in paths:
        with _noting(errors):
            for path, named in bundles.expand([entry], bundles.CERTIFICATE_NAMES, notes.append):
                with _noting(errors):
                    data = files.read_protected(path, bundles.MAX_CERTIFICATES)
                    found.append((data, str(path), named))
    return tuple(found)


@contextmanager
def _noting(errors: list[str]) -> Iterator[None]:
    try:
        yield
    except Refusal as refusal:
        errors.append(str(refusal))


@functools.lru_cache(maxsize=1)
def _parse(errors: tuple[str, ...], notes: tuple[str, ...], *groups: _Contents) -> Authorities:
    found: list[list[x509.Certificate]] = [[] for _ in groups]
    all_errors, all_notes, with_crls = [*errors], [*notes], []
    for cas, group in zip(found, groups, strict=True):
        for data, source, named in group:
            contents = bundles.read(data)
            cas += contents.certificates
            with_crls += [Path(source)] * bool(contents.crls)
            if not contents.certificates:
                with _noting(all_errors):
                    bundles.check(contents, source, "certificate", named and not contents.left_out)
                contents.damaged.clear()
            remarks = [
                *contents.damaged,
                *filter(None, map(_flaw, contents.certificates)),
                *contents.left_out,
            ]
            all_notes += [f"{source}: {remark}" for remark in remarks]
    authorities = Authorities(*found)
    authorities.errors, authorities.notes, authorities.with_crls = all_errors, all_notes, with_crls
    return authorities


def _flaw(ca: x509.Certificate) -> str:
    with warnings.catch_warnings(action="ignore"), suppress(*certificates.DAMAGED):
        if certificates.public_key_bytes(ca) and ca.extensions is not None:
            return ""
    return f"the key or the extensions of {certificates.subject(ca)} cannot be read"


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

    parsed, limits = constraints.for_validator(ca), None
    if (subtrees := parsed.name_constraints_value) is not None:
        permitted, excluded = (
            process_general_subtrees(subtrees[kind]) if subtrees[kind] else {}
            for kind in ("permitted_subtrees", "excluded_subtrees")
        )
        limits = PKIXValidationParams(
            initial_permitted_subtrees=default_permitted_subtrees() | permitted,
            initial_excluded_subtrees=default_excluded_subtrees() | excluded,
        )
    return CertTrustAnchor(parsed, TrustQualifiers(limits, parsed.max_path_length))
