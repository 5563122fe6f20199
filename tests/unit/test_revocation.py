"""CRLs and OCSP: what a refresh takes, and what a login then makes of it."""

import subprocess
import threading
from dataclasses import replace
from datetime import timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import utils
from cryptography.hazmat.primitives.serialization import Encoding

from handlerd.cards.card import Key
from handlerd.errors import Failure
from handlerd.trust import certificates, validation
from handlerd.trust.revocation import download
from handlerd.virtual.issuer import Issuer
from tests.support.cards import CA, key_for, refused
from tests.support.pki import crl, crl_at, ocsp_answer, ocsp_at

KEY = key_for(Key.P_256)
HOLD = x509.ReasonFlags.certificate_hold
STRICT = {"stale_revocation": "refuse", "missing_revocation": "refuse"}


@pytest.fixture(params=["crl", "ocsp"])
def published(request, site):
    """A certificate, and a function that sets what its issuer says about it."""
    leaf = site.issue({"crl": crl_at, "ocsp": ocsp_at}[request.param](f"{site.web.url}/a"))

    def publish(revoked=False, issuer=CA, **options):
        if request.param == "crl":
            site.web.pages["/a"] = crl(issuer, *[leaf] * revoked, **options)
        else:
            status, signer = "REVOKED" if revoked else "GOOD", (issuer.key, issuer.certificate)
            site.web.pages["/a"] = ocsp_answer(CA, leaf, status, responder=signer, **options)
        return site.refresh()

    return leaf, publish


def test_stale_or_missing_information_refuses_only_by_choice(site, published):
    leaf, publish = published
    assert site.accepts(leaf, stale_revocation="refuse")
    with refused(Failure.UNTRUSTED, "is missing; as root, run `handlerd refresh`"):
        site.accepts(leaf, missing_revocation="refuse")
    assert site.web.asked == [], "a login never asks the network"
    assert publish(age=3) == ""
    assert site.accepts(leaf, missing_revocation="refuse")
    with refused(Failure.UNTRUSTED, "is stale"):
        site.accepts(leaf, stale_revocation="refuse")
    assert publish() == ""
    assert site.accepts(leaf, **STRICT)


def test_revoked_stays_revoked_whatever_is_said_later(site, published):
    leaf, publish = published
    assert publish(revoked=True, age=9) == ""
    assert publish(revoked=False) == ""
    with refused(Failure.REVOKED, "CN=alice has been revoked"):
        site.accepts(leaf)


def test_hold_can_be_lifted_but_not_by_an_older_word(site, published):
    leaf, publish = published
    assert publish(revoked=True, reason=HOLD, age=1) == ""
    assert "older than the one that we have" in publish(age=1.5)
    with refused(Failure.REVOKED, "is on hold"):
        site.accepts(leaf)
    assert publish() == ""
    assert site.accepts(leaf, **STRICT)


def test_forgery_or_failure_leaves_the_cache_as_it_was(site, published):
    leaf, publish = published
    assert publish(age=1) == ""
    assert "signed by" in publish(revoked=True, issuer=Issuer("Test CA"))
    site.web.pages["/a"] = b"<html>Sign in to the hotel's network</html>"
    assert any(words in site.refresh() for words in ("holds no CRL", "not OCSP"))
    del site.web.pages["/a"]
    assert "404" in site.refresh()
    assert site.accepts(leaf, **STRICT)


def test_word_from_the_future_cannot_block_later_ones(site, published):
    leaf, publish = published
    assert "check both clocks" in publish(age=-365)
    assert publish(revoked=True) == ""
    with refused(Failure.REVOKED):
        site.accepts(leaf)


def test_list_of_another_ca_cannot_take_the_place_of_ours(site):
    other, leaf = Issuer("Other CA"), CA.issue("alice", KEY)
    (site.directory / "ca.pem").write_bytes(CA.pem + other.pem)
    for page in (crl(CA, leaf, age=1), crl(other)):
        site.web.pages["/a"] = page
        assert site.refresh(crl_urls=(f"{site.web.url}/a",)) == ""
    with refused(Failure.REVOKED):
        site.accepts(leaf)


def test_later_word_decides_about_a_hold_between_crl_and_ocsp(site):
    leaf = site.issue(ocsp_at(f"{site.web.url}/a"))
    site.web.pages["/a"] = ocsp_answer(CA, leaf, "REVOKED", age=1, reason=HOLD)
    assert site.refresh() == ""
    for listing in (crl(CA, age=1.5), crl(CA, leaf, age=0.5, reason=HOLD)):
        site.put(listing)
        with refused(Failure.REVOKED, "on hold"):
            site.accepts(leaf)
    site.web.pages["/a"] = ocsp_answer(CA, leaf, age=0.4)
    assert (site.refresh(), site.accepts(leaf)) == ("", True)
    site.web.pages["/a"] = ocsp_answer(CA, leaf, "REVOKED", age=0.3, reason=HOLD)
    site.put(crl(CA))
    assert (site.refresh(), site.accepts(leaf)) == ("", True)


def test_ca_whose_extensions_cannot_be_read_stops_no_other(site):
    edi_party = x509.UnrecognizedExtension(
        x509.CRLDistributionPoints.oid, bytes.fromhex("300D 300B A009 A007 A505 A103 0C0141")
    )
    odd = CA.issue("Odd CA", KEY, x509.BasicConstraints(True, None), edi_party)
    (site.directory / "ca.pem").write_bytes(odd.public_bytes(Encoding.PEM) + CA.pem)
    leaf = site.issue(crl_at(f"{site.web.url}/a"))
    site.put(crl(CA))
    site.web.pages["/a"] = crl(CA, leaf)
    assert "CN=Odd CA cannot be read" in site.refresh()
    with refused(Failure.REVOKED):
        site.accepts(leaf)


def test_path_is_withdrawn_by_a_revocation_or_with_its_ca_and_by_nothing_else(site):
    expired = CA.issue("alice", KEY, lifetime=timedelta(days=-1))
    path = [CA.certificate, expired]
    assert not validation.is_withdrawn(path, replace(site.config, **STRICT))
    assert validation.is_withdrawn(path, replace(site.config, ca_files=()))
    site.put(crl(CA, expired))
    assert validation.is_withdrawn(path, site.config)


def test_changed_file_counts_at_once_and_its_removal_changes_nothing(site):
    leaf, other = site.issue(), site.issue()
    site.put(crl(CA, other))
    assert site.accepts(leaf, **STRICT)
    site.put(crl(CA, leaf))
    for settings in ({}, {"crl_files": ()}):
        with refused(Failure.REVOKED):
            site.accepts(leaf, **settings)


def test_another_signature_on_the_same_certificate_is_revoked_too(site):
    from asn1crypto.x509 import Certificate

    leaf = site.issue(ocsp_at(f"{site.web.url}/a"))
    site.web.pages["/a"] = ocsp_answer(CA, leaf, "REVOKED")
    assert site.refresh() == ""
    r, s = utils.decode_dss_signature(leaf.signature)
    twin = Certificate.load(certificates.to_der(leaf))
    twin["signature_value"] = utils.encode_dss_signature(r, CA.key.curve.group_order - s)
    with refused(Failure.REVOKED):
        site.accepts(certificates.parse(twin.dump()))


@pytest.mark.parametrize("encoding", [Encoding.DER, Encoding.PEM])
def test_large_list(site, encoding):
    leaf, other = site.issue(), site.issue()
    site.put(data := crl(CA, other, filler=5000, encoding=encoding))
    assert site.accepts(leaf, **STRICT)
    with refused(Failure.REVOKED):
        site.accepts(other)
    site.put(data[:-99])
    with refused(Failure.BAD_SETUP, "ca.crl: has a damaged CRL"):
        site.accepts(leaf)


def test_damaged_file_does_not_hide_a_revocation_in_another(site):
    leaf = site.issue()
    site.put(b"", "empty.crl")
    site.put(crl(CA, leaf))
    with refused(Failure.REVOKED):
        site.accepts(leaf)
    assert "empty.crl: holds no CRL" in site.refresh()


def test_list_named_in_the_settings_is_fetched(site):
    leaf = site.issue()
    site.web.pages["/a%20b.crl"] = crl(CA, leaf, encoding=Encoding.PEM)
    assert site.refresh(crl_urls=(f"{site.web.url}/a b.crl",)) == ""
    with refused(Failure.REVOKED):
        site.accepts(leaf)


def test_untrusted_certificate_cannot_send_the_refresh_anywhere(site):
    stranger = Issuer("Test CA").issue("eve", KEY, crl_at(f"{site.web.url}/a"))
    with refused(Failure.UNTRUSTED):
        site.accepts(stranger)
    (site.config.state_dir / "seen").mkdir(parents=True)
    (site.config.state_dir / "seen/planted.der").write_bytes(certificates.to_der(stranger))
    assert (site.refresh(), site.web.asked) == ("", [])


def test_only_a_responder_that_the_ca_appointed_is_believed(site):
    leaf = site.issue(ocsp_at(f"{site.web.url}/a"))
    usage = x509.ExtendedKeyUsage([x509.oid.ExtendedKeyUsageOID.OCSP_SIGNING])
    for signer in (leaf, Issuer("Test CA").issue("responder", KEY, usage)):
        site.web.pages["/a"] = ocsp_answer(CA, leaf, responder=(KEY, signer))
        assert "neither the CA nor its responder" in site.refresh()
    for answer in (ocsp_answer(CA, leaf, "UNKNOWN"), ocsp_answer(CA, site.issue())):
        site.web.pages["/a"] = answer
        assert "does not know the certificate" in site.refresh()
    site.web.pages["/a"] = ocsp_answer(CA, leaf, responder=(KEY, CA.issue("responder", KEY, usage)))
    assert site.refresh() == ""
    assert site.accepts(leaf, **STRICT)


def test_openssl_as_the_responder(site):
    leaf = site.issue(ocsp_at(f"{site.web.url}/a"))
    form = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    (site.directory / "ca.key").write_bytes(CA.key.private_bytes(Encoding.PEM, *form))
    serial = leaf.serial_number.to_bytes(20).lstrip(b"\0").hex().upper()

    def respond(request):
        (site.directory / "question").write_bytes(request.body)
        words = "ocsp -index index -CA ca.pem -rsigner ca.pem -rkey ca.key -reqin question"
        subprocess.run(f"openssl {words} -respout answer".split(), cwd=site.directory, check=True)
        return (site.directory / "answer").read_bytes()

    site.web.pages["/a"] = respond
    (site.directory / "index").write_text(f"V\t491231235959Z\t\t{serial}\tunknown\t/CN=alice\n")
    assert site.refresh() == ""
    assert site.accepts(leaf, **STRICT)
    line = f"R\t491231235959Z\t200101000000Z\t{serial}\tunknown\t/CN=alice\n"
    (site.directory / "index").write_text(line)
    assert site.refresh() == ""
    with refused(Failure.REVOKED):
        site.accepts(leaf)


def answer_with(head, body=b"", times=0):
    def answer(request):
        request.wfile.write(f"HTTP/1.0 {head}\r\n\r\n".encode())
        for _ in range(times):
            request.wfile.write(body)

    return answer


@pytest.mark.parametrize(
    ("page", "problem"),
    [
        (answer_with("200 OK", bytes(4096), 1000), "larger than the limit of 64 KiB"),
        (answer_with("200 OK\r\nContent-Length: 99999999999"), "larger than the limit"),
        (answer_with("302 Found\r\nLocation: ftp://127.0.0.1/a"), "unknown url type"),
        (answer_with("302 Found\r\nLocation: /a"), "302"),
        (answer_with("nonsense"), "nonsense"),
    ],
    ids=["long", "promised", "ftp", "loop", "garbled"],
)
def test_download_has_limits(site, page, problem):
    site.web.pages["/a"] = page
    with pytest.raises(ValueError, match=problem):
        download.Downloader().fetch(f"{site.web.url}/a", 64 << 10)


def test_silent_server_is_given_up_once(site, monkeypatch):
    monkeypatch.setattr(download, "SECONDS", 0.2)
    over = threading.Event()
    site.web.pages["/a"] = lambda _: over.wait(60) and None
    urls = (f"{site.web.url}/a", f"{site.web.url}/b")
    assert site.refresh(crl_urls=urls).count("no complete answer within 0.2 s") == 2
    over.set()
    assert "/b" not in site.web.asked
