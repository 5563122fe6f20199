"""What the CRLs and OCSP answers on this machine say about a certificate. Nothing is fetched."""

import itertools
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from enum import StrEnum
from pathlib import Path

from cryptography import x509
from cryptography.x509 import ReasonFlags

from handlerd.config import Config
from handlerd.errors import Refusal, bad_setup
from handlerd.trust import certificates
from handlerd.trust.authorities import Authorities
from handlerd.trust.revocation import addresses, crls, ocsp
from handlerd.trust.revocation.cache import Cache
from handlerd.trust.revocation.crl_index import ALL_REASONS, Listing, list_issuers

SKEW = timedelta(minutes=5)
_NOT_ON_THE_WEB = (
    "Its {0} is published only by LDAP or as a file, so a revocation does not reach this machine. "
    "Add an HTTP address of the {0} to [trust] crl_urls."
)
_NEVER = datetime.min.replace(tzinfo=UTC)


class Standing(StrEnum):
    GOOD = "good"
    STALE = "stale"
    MISSING = "missing"
    UNVERIFIED = "unverified"  # all there is, is a configured CRL that the issuer did not sign
    ON_HOLD = "on hold"
    REVOKED = "revoked"


WITHDRAWN = frozenset({Standing.REVOKED, Standing.ON_HOLD})


class Revocation:
    def __init__(
        self, config: Config, cas: Authorities, only_for: x509.Certificate | None = None
    ) -> None:
        self.cache = Cache(config.state_dir)
        lists = crls.collect(config, cas, [only_for, *cas.above(only_for)] if only_for else None)
        self.listings, self.problems = lists.listings, lists.problems
        self.notes, self.partial = lists.notes, lists.partial
        self.unread, self._cas = lists.unread, cas
        self._by_issuer: dict[str, list[Listing]] = {}
        for listing in self.listings:
            self._by_issuer.setdefault(listing.issuer, []).append(listing)
        self._asking: set[x509.Certificate] = set()  # CRL signers being checked, to stop a cycle

    def along(self, path: list[x509.Certificate]) -> dict[x509.Certificate, Standing]:
        """The standing of each certificate below the anchor."""
        return {
            certificate: self._standing(certificate, issuer, path[0])
            for issuer, certificate in itertools.pairwise(path)
        }

    def has_revoked(self, anchor: x509.Certificate) -> bool:
        """A CA becomes an anchor when the one above it is damaged or missing. That must not undo
        its revocation, although the list can no longer be verified."""
        lists = (one for one in self._about(anchor) if one.configured)
        return not certificates.is_self_signed(anchor) and (
            self.cache.is_marked(anchor) or any(one.lists(anchor) for one in lists)
        )

    def mark(self, standings: dict[x509.Certificate, Standing], directory: Path) -> None:
        """Record each revocation, so that it lasts even if a later list leaves it out."""
        for certificate, standing in standings.items():
            if standing is Standing.REVOKED:
                self.cache.mark_revoked(certificate, directory)

    def gaps(self, path: list[x509.Certificate]) -> list[tuple[x509.Certificate, str]]:
        """The certificates whose revocation would not reach this machine, each with the fix."""
        found = []
        for certificate in path[1:]:
            lists = [one for one in self._about(certificate) if one.signers]
            lacking = [
                one
                for one in lists
                if one.has_deltas and not one.delta_urls and not _has_delta(one, lists)
            ]
            if addresses.is_out_of_reach(certificate) and not _cover(lists, certificate):
                found.append((certificate, _NOT_ON_THE_WEB.format("CRL")))
            elif lacking and not addresses.ocsp_urls(certificate):
                found.append((certificate, _NOT_ON_THE_WEB.format("delta CRL")))
        return found

    def answer(self, certificate: x509.Certificate, issuer: x509.Certificate) -> ocsp.Answer | None:
        """Raises if there is one that cannot be read."""
        if (der := self.cache.ocsp_answer(certificate)) is None:
            return None
        try:
            return ocsp.read(der, certificate, issuer)
        except ocsp.Damaged as error:
            raise bad_setup(f"{self.cache.ocsp_path(certificate)}: {error}") from None
        except ValueError:
            return None

    def problems_for(self, path: list[x509.Certificate]) -> list[Refusal]:
        """What is here, cannot be read, and may be about a certificate on this path."""
        issuers = {"", *(name for link in path[1:] for name in list_issuers(link))}
        unread = [one.problem for one in self.unread if one.issuer in issuers]
        for issuer, certificate in itertools.pairwise(path):
            try:
                self.answer(certificate, issuer)
            except Refusal as refusal:
                unread.append(str(refusal))
        why = "Revocation information cannot be read, so this card may have been revoked"
        return self.problems + [bad_setup(f"{why}: {problem}") for problem in unread]

    def _about(self, certificate: x509.Certificate) -> list[Listing]:
        names = dict.fromkeys(list_issuers(certificate))
        named = (one for name in names for one in self._by_issuer.get(name, ()))
        return [one for one in named if one.may_speak_of(certificate)]

    def _standing(
        self, certificate: x509.Certificate, issuer: x509.Certificate, anchor: x509.Certificate
    ) -> Standing:
        answer, offered = None, self._about(certificate)
        with suppress(Refusal):  # `problems_for` reports it
            answer = self.answer(certificate, issuer)
        lists = [listing for listing in offered if self._is_authentic(listing, issuer, anchor)]
        # A revocation counts however old it is, and even from a CA that is not meant to sign CRLs.
        heard = lists + [one for one in offered if issuer in self._signers(one)]
        if (
            self.cache.is_marked(certificate)
            or any(listing.lists(certificate) for listing in heard)
            or (answer and answer.revoked and not answer.on_hold)
        ):
            return Standing.REVOKED
        # The list's signer may be in a file that cannot be read just now.
        if self._cas.errors and any(one.lists(certificate) for one in offered if not one.signers):
            return Standing.UNVERIFIED
        holding = [one for one in heard if _holds(one, certificate, lists)]
        # A CA with a new key keeps its name. Its new list may leave out what the old key signed.
        own = [one for one in lists if issuer in self._signers(one)]
        others = [one for one in lists if not one.own_key_only or one in own]
        lists = [one for one in others if one in own or one.scope.indirect]
        lists = lists if _cover(lists, certificate) else others
        # If OCSP and the CRLs disagree about a hold, the newer one decides.
        said = answer.this_update if answer else _NEVER
        later = [one for one in lists if one.issued[0] > said]
        if answer and answer.on_hold:
            if holding or not _cover(later, certificate):
                return Standing.ON_HOLD
        elif any(one.issued[0] >= said for one in holding):
            return Standing.ON_HOLD
        fresh = [one for one in lists if _is_fresh(one.issued[0], one.next_update)]
        fresh = [one for one in fresh if not one.delta_urls or _has_delta(one, fresh)]
        if _cover(fresh, certificate) or (answer and _is_fresh(said, answer.next_update)):
            return Standing.GOOD
        if answer or _cover(lists, certificate):
            return Standing.STALE
        broken = any(listing.configured and not listing.signers for listing in offered)
        return Standing.UNVERIFIED if broken else Standing.MISSING

    def _signers(self, listing: Listing) -> list[x509.Certificate]:
        return [self._cas.all[place] for place in listing.signers]

    def _is_authentic(
        self, listing: Listing, issuer: x509.Certificate, anchor: x509.Certificate
    ) -> bool:
        signers = list(filter(_may_sign_crls, self._signers(listing)))
        return issuer in signers or any(self._is_valid_signer(signer, anchor) for signer in signers)

    def _is_valid_signer(self, signer: x509.Certificate, anchor: x509.Certificate) -> bool:
        """A key other than the issuer's needs a good certificate from the same anchor."""
        if signer in self._asking:
            return False
        self._asking.add(signer)
        try:
            path = self._cas.path_to(signer)
            return path[0] == anchor and WITHDRAWN.isdisjoint(self.along(path).values())
        except Refusal:
            return False
        finally:
            self._asking.remove(signer)


def _may_sign_crls(ca: x509.Certificate) -> bool:
    usage = certificates.extension(ca, x509.KeyUsage)
    return usage is None or usage.crl_sign


def _is_fresh(start: datetime, end: datetime | None) -> bool:
    now = datetime.now(UTC)
    return start - SKEW <= now <= (end or now)


def _cover(lists: list[Listing], certificate: x509.Certificate) -> bool:
    return ALL_REASONS.issubset(
        r for listing in lists for r in listing.reasons_covered(certificate)
    )


def _has_delta(base: Listing, lists: list[Listing]) -> bool:
    return any(
        delta.base is not None
        and delta.base <= base.issued[1]
        and (delta.scope, delta.signers) == (base.scope, base.signers)
        for delta in lists
    )


def _holds(listing: Listing, certificate: x509.Certificate, lists: list[Listing]) -> bool:
    """A later list of the same series lifts a hold by saying so, or by leaving it out if the same
    key has signed it."""
    hold = ReasonFlags.certificate_hold
    return listing.lists(certificate, hold) and not any(
        later.lists(certificate, ReasonFlags.remove_from_crl)
        or (
            later.complete
            and later.signers == listing.signers
            and not later.lists(certificate, hold)
        )
        for later in lists
        if (later.issuer, later.scope) == (listing.issuer, listing.scope)
        and later.issued > listing.issued
    )
