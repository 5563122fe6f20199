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
from handlerd.trust import authorities, bundles, certificates, download, ocsp, validation
from handlerd.trust.cache import MAX_OCSP, Cache
from handlerd.trust.crl_index import Listing, boil_down
from handlerd.trust.revocation import SKEW, Revocation, Standing
from handlerd.trust.store import Store

_Issued = tuple[datetime, int]


@dataclass(frozen=True)
class Result:
    kind: str  # "crl", "ocsp" or "certificate"
    source: str
    ok: bool
    detail: str


class Refresh:
    """An address is used only if the settings give it, or a certificate with a valid path."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._cas = authorities.load(config)
        self._cache = Cache(config.state_dir)
        self._downloader = download.Downloader()

    def run(self) -> Iterator[Result]:
        paths = list(self._paths())
        issuers = {link: issuer for path in paths for issuer, link in itertools.pairwise(path)}
        self._mark(paths)  # before a newer list, which may have dropped them, replaces the old
        urls = [*self._config.crl_urls, *(url for link in issuers for url in _crl_urls(link))]
        for url in dict.fromkeys(urls):
            yield _attempt("crl", url, partial(self._fetch_crl, url))
        for link, issuer in issuers.items():
            for url in _ocsp_urls(link):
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
        for path in paths:
            try:
                standings = revocation.along(path)
            except Refusal as refusal:
                name = certificates.subject(path[-1])
                results.append(Result("certificate", name, False, str(refusal)))
                continue
            revocation.mark(standings, self._cache.fetched)
            results += [
                Result("certificate", certificates.subject(link), it is not Standing.UNVERIFIED, it)
                for link, it in standings.items()
            ]
        return list(dict.fromkeys(results))

    def _fetch_crl(self, url: str) -> str:
        def read(data: bytes) -> list[Listing]:
            listings = boil_down(data, "the download", True, self._cas.all)
            if not all(listing.signers for listing in listings):
                raise ValueError("the CRL is not signed by a configured CA")
            return listings

        def latest(listings: list[Listing]) -> _Issued:
            return max(listing.issued for listing in listings)

        listings = read(data := self._downloader.fetch(url, bundles.MAX_CRL))
        # A list replaces only its own series, or any other could be served to hide it.
        path = self._cache.crl_path(url, *sorted(listing.series for listing in listings))
        return self._keep(path, data, latest(listings), lambda old: latest(read(old)))

    def _ask(self, url: str, certificate: x509.Certificate, issuer: x509.Certificate) -> str:
        def issued(data: bytes) -> _Issued:
            return ocsp.read(data, certificate, issuer).this_update, 0

        data = self._downloader.fetch(url, MAX_OCSP, ocsp.question(certificate, issuer))
        outcome = self._keep(self._cache.ocsp_path(certificate), data, issued(data), issued)
        return f"{outcome}, for {certificates.subject(certificate)}"

    def _keep(
        self, path: Path, data: bytes, made: _Issued, read: Callable[[bytes], _Issued]
    ) -> str:
        """Nothing is replaced by something older. `read` dates what we have."""
        limit, before = datetime.now(UTC) + SKEW, made
        if made[0] > limit:
            raise ValueError(f"it is dated {made[0]:%Y-%m-%d %H:%M} UTC; check both clocks")
        with suppress(Refusal, ValueError):
            if (old := files.read_bytes(path, bundles.MAX_CRL)) == data:
                return "unchanged"
            before = read(old)
        if made < before and before[0] <= limit:
            raise ValueError("it is older than the one that we have")
        self._cache.write(path, data)
        return "updated"


def _attempt(kind: str, url: str, work: Callable[[], str]) -> Result:
    try:
        return Result(kind, url, True, work())
    except (Refusal, ValueError) as error:
        return Result(kind, url, False, str(error))
    except OSError as error:
        return Result(kind, url, False, f"{error.filename}: {error.strerror}")


def _crl_urls(certificate: x509.Certificate) -> Iterator[str]:
    with suppress(Refusal):
        full = certificates.extension(certificate, x509.CRLDistributionPoints) or ()
        deltas = certificates.extension(certificate, x509.FreshestCRL) or ()
        for point in (*full, *deltas):
            yield from _web(point.full_name or ())


def _ocsp_urls(certificate: x509.Certificate) -> Iterator[str]:
    with suppress(Refusal):
        for entry in certificates.extension(certificate, x509.AuthorityInformationAccess) or ():
            if entry.access_method == x509.oid.AuthorityInformationAccessOID.OCSP:
                yield from _web([entry.access_location])


def _web(names: Iterable[x509.GeneralName]) -> list[str]:
    urls = [name.value for name in names if isinstance(name, x509.UniformResourceIdentifier)]
    return [url for url in urls if url.lower().startswith(("http://", "https://"))]
