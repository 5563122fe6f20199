"""Fetching CRLs and OCSP answers into the cache: handlerd's only use of the network."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from cryptography import x509

from handlerd import files
from handlerd.config import Config
from handlerd.errors import Refusal
from handlerd.trust import authorities, certificates, validation
from handlerd.trust.accounts.store import Store
from handlerd.trust.reading import bundles
from handlerd.trust.revocation import addresses, download, ocsp
from handlerd.trust.revocation.cache import MAX_OCSP, Cache
from handlerd.trust.revocation.crl_index import Listing, index_crls
from handlerd.trust.revocation.standing import SKEW, Revocation, Standing

_Issued = tuple[datetime, int]


@dataclass(frozen=True)
class Result:
    kind: str  # "crl", "ocsp", "certificate" or "warning"
    source: str
    ok: bool
    detail: str


class Refresh:
    """An address is used only if it is from the settings, a signed CRL, or a certificate with a
    valid path."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._cas = authorities.load(config)
        self._cache = Cache(config.state_dir)
        self._downloader = download.Downloader()

    def run(self) -> Iterator[Result]:
        paths = list(self._paths())
        issuers = {link: issuer for path in paths for issuer, link in itertools.pairwise(path)}
        self._mark(paths)  # before a newer list, which may have dropped them, replaces the old
        named = (url for link in issuers for url in addresses.crl_urls(link))
        urls = [*dict.fromkeys([*self._config.crl_urls, *named])]
        for url in urls:
            yield _attempt("crl", url, partial(self._fetch_crl, url))
        # Microsoft's CA gives the address of the delta CRL in the complete one.
        lists = Revocation(self._config, self._cas).listings
        bases = [one for one in lists if one.signers and one.complete]
        for url in dict.fromkeys(
            u for one in _latest(bases) for u in one.delta_urls if u not in urls
        ):
            yield _attempt("crl", url, partial(self._fetch_crl, url))
        for link, issuer in issuers.items():
            for url in addresses.ocsp_urls(link):
                result = _attempt("ocsp", url, partial(self._ask, url, link, issuer))
                yield result
                if result.ok:
                    break
        yield from self._mark(paths)

    def _paths(self) -> Iterator[list[x509.Certificate]]:
        store = Store(self._config.state_dir)
        entries = [entry for user in store.users() for entry in store.entries(user)[0]]
        cards = [entry.certificate for entry in entries if not entry.pinned]
        for certificate in dict.fromkeys([*cards, *self._cache.noted(), *self._cas.all]):
            with suppress(Refusal):  # it cannot log in anyway
                yield validation.find_path(certificate, self._config, self._cas)

    def _mark(self, paths: list[list[x509.Certificate]]) -> list[Result]:
        revocation = Revocation(self._config, self._cas)
        results = [Result("crl", "crl_files", False, str(why)) for why in revocation.problems]
        fix = "If this lasts, delete that file."
        results += [Result("crl", "files", False, f"{u.problem}. {fix}") for u in revocation.unread]
        results += [Result("certificate", "ca_files", False, why) for why in self._cas.errors]
        results += [Result("warning", "files", True, n) for n in self._cas.notes + revocation.notes]
        for path in paths:
            try:
                standings, gaps = revocation.along(path), revocation.gaps(path)
            except Refusal as refusal:
                name = certificates.subject(path[-1])
                results.append(Result("certificate", name, False, str(refusal)))
                continue
            revocation.mark(standings, self._cache.fetched)
            results += [
                Result("certificate", certificates.subject(link), it is not Standing.UNVERIFIED, it)
                for link, it in standings.items()
            ]
            results += [Result("warning", certificates.subject(c), True, why) for c, why in gaps]
        return list(dict.fromkeys(results))

    def _fetch_crl(self, url: str) -> str:
        def read(data: bytes) -> list[Listing]:
            listings = index_crls(data, "the download", True, self._cas.all, entries=False)
            if not all(listing.signers for listing in listings):
                raise ValueError("the CRL is not signed by a configured CA")
            return listings

        def latest(listings: list[Listing]) -> _Issued:
            return max(listing.issued for listing in listings)

        listings = read(data := self._downloader.fetch(url, bundles.MAX_CRL))
        # A list replaces only its own series, or any other could be served to hide it.
        series = [url, *sorted(listing.series for listing in listings)]
        path = self._cache.crl_path(*series)
        with suppress(Refusal, ValueError):  # nor does it replace that of the CA's other key
            if read(files.read_bytes(path, bundles.MAX_CRL))[0].signers != listings[0].signers:
                key = certificates.public_key_bytes(self._cas.all[listings[0].signers[0]])
                path = self._cache.crl_path(*series, key.hex())
        made, issuers = latest(listings), {listing.issuer for listing in listings}
        return self._store_if_newer(path, data, made, lambda old: latest(read(old)), issuers)

    def _ask(self, url: str, certificate: x509.Certificate, issuer: x509.Certificate) -> str:
        def issued(data: bytes) -> _Issued:
            return ocsp.read(data, certificate, issuer).this_update, 0

        data = self._downloader.fetch(url, MAX_OCSP, ocsp.question(certificate, issuer))
        outcome = self._store_if_newer(
            self._cache.ocsp_path(certificate), data, issued(data), issued
        )
        return f"{outcome}, for {certificates.subject(certificate)}"

    def _store_if_newer(
        self,
        path: Path,
        data: bytes,
        made: _Issued,
        read: Callable[[bytes], _Issued],
        issuers: Iterable[str] = (),
    ) -> str:
        """`read` returns the date of the version that is already stored."""
        limit, before = datetime.now(UTC) + SKEW, made
        if made[0] > limit:
            raise ValueError(f"it is dated {made[0]:%Y-%m-%d %H:%M} UTC; check both clocks")
        with suppress(Refusal, ValueError):
            if (old := files.read_bytes(path, bundles.MAX_CRL)) == data:
                return "unchanged"
            before = read(old)
        if made < before and before[0] <= limit:
            raise ValueError("it is older than the one that we have")
        self._cache.store(path, data, issuers)
        return "updated"


def _latest(listings: list[Listing]) -> Iterable[Listing]:
    """An older list may name an address that is no longer in use."""
    in_order = sorted(listings, key=lambda listing: listing.issued)
    return {(listing.series, listing.signers): listing for listing in in_order}.values()


def _attempt(kind: str, url: str, work: Callable[[], str]) -> Result:
    try:
        return Result(kind, url, True, work())
    except (Refusal, ValueError) as error:
        return Result(kind, url, False, str(error))
    except OSError as error:
        return Result(kind, url, False, f"{error.filename}: {error.strerror}")
