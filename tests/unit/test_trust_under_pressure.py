"""Revocation information that is here and cannot be read refuses the cards that it may cover."""

import errno
import os
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.serialization import Encoding

from handlerd.errors import Failure
from handlerd.trust import authorities
from handlerd.trust.reading import asn1
from handlerd.trust.revocation import crls, indexer
from handlerd.trust.revocation.cache import Cache
from handlerd.virtual.issuer import Issuer
from tests.support.cards import CA, refused
from tests.support.pki import crl
from tests.unit.test_revocation import KEY

LARGE = 6000  # entries
UNREAD = "cannot be read, so this card may have been revoked"


@pytest.fixture
def two(site):
    """A site with a card of each of two CAs, and its cache."""
    other = Issuer("Other CA")
    (site.directory / "ca.pem").write_bytes(CA.pem + other.pem)
    return site, site.issue(), other.issue("bob", KEY), Cache(site.config.state_dir)


def test_indexer_that_is_killed(two, monkeypatch):
    site, card, others, cache = two
    cache.write(cache.crl_path("a"), crl(CA, card, filler=LARGE))
    real = indexer.Popen
    with monkeypatch.context() as patch:
        patch.setattr(
            indexer, "Popen", lambda _, **pipes: real(["sh", "-c", "kill -9 $$"], **pipes)
        )
        with refused(Failure.BAD_SETUP, f"{UNREAD}.*was killed"):
            site.accepts(card)
        assert site.accepts(others)
    with refused(Failure.REVOKED):
        site.accepts(card)


@pytest.mark.parametrize("kept", [0, 2000])
def test_fetched_list_that_is_cut_short(two, kept):
    site, card, others, cache = two
    cache.write(cache.crl_path("a"), crl(CA, filler=100)[:kept])
    with refused(Failure.BAD_SETUP, UNREAD):
        site.accepts(card)
    assert "delete that file" in site.refresh()
    if kept:  # so it still says whose it is
        assert site.accepts(others)


def test_fetched_ocsp_answer_that_is_damaged(two):
    site, card, others, cache = two
    cache.write(cache.ocsp_path(card), b"\x30\x82")
    with refused(Failure.BAD_SETUP, UNREAD):
        site.accepts(card)
    assert site.accepts(others)


@pytest.mark.parametrize(("owner", "call"), [(os, "listdir"), (Path, "lstat")])
def test_directory_that_cannot_be_read(two, monkeypatch, owner, call):
    site, card, _, cache = two
    real = getattr(owner, call)

    def failing(path):
        if str(cache.fetched) in str(path):
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        return real(path)

    monkeypatch.setattr(owner, call, failing)
    with refused(Failure.BAD_SETUP, "Input/output error"):
        site.accepts(card)


def test_many_large_lists_are_read_by_one_process(two, monkeypatch):
    site, started, real = two[0], [], indexer.Popen
    monkeypatch.setattr(indexer, "Popen", lambda *a, **k: started.append(1) or real(*a, **k))
    data = crl(CA, filler=LARGE)
    for number in range(5):
        site.put(data, f"{number}.crl")
    lists = crls.collect(site.config, authorities.load(site.config))
    assert (len(lists.listings), len(started)) == (5, 1)


def test_work_grows_in_proportion_to_the_cas(two, monkeypatch):
    site, calls, real = two[0], [], asn1.comparable
    monkeypatch.setattr(asn1, "comparable", lambda name: calls.append(1) or real(name))
    issuers = [Issuer(f"CA {number}") for number in range(30)]
    (site.directory / "ca.pem").write_bytes(b"".join(issuer.pem for issuer in issuers))
    for number, issuer in enumerate(issuers):
        site.put(crl(issuer), f"{number}.crl")
    assert all(one.signers for one in crls.load(site.config, authorities.load(site.config))[0])
    assert len(calls) <= 3 * len(issuers)


@pytest.mark.parametrize("encoding", [Encoding.DER, Encoding.PEM])
def test_download_with_one_wrong_bit_refuses_only_the_cards_of_its_ca(two, encoding):
    site, card, others, cache = two
    site.web.pages["/a"] = good = crl(CA, encoding=encoding)
    assert site.refresh(crl_urls=(f"{site.web.url}/a",)) == ""
    (path,) = cache.crls()
    for place in range(0, len(good), 7):
        path.write_bytes(good[:place] + bytes([good[place] ^ 1]) + good[place + 1 :])
        with refused(Failure.BAD_SETUP, UNREAD):
            site.accepts(card)
    assert site.accepts(others)
    assert (site.refresh(crl_urls=(f"{site.web.url}/a",)), site.accepts(card)) == ("", True)
