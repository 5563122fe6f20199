"""Revocation and name constraints as Microsoft's CA publishes them."""

import threading
from dataclasses import replace

import pytest
from asn1crypto.core import UTF8String
from cryptography import x509

from handlerd.doctor import fleet
from handlerd.errors import Failure
from handlerd.trust.certificates import UPN
from handlerd.trust.revocation import indexer
from handlerd.trust.revocation.refresh import Refresh
from handlerd.virtual.issuer import Issuer
from tests.support.cards import CA, refused
from tests.support.pki import crl, crl_at, upn
from tests.unit.test_revocation import HOLD, KEY, STRICT
from tests.unit.test_validation import limited

LDAP = "ldap:///CN=Test%20CA,CN=CDP,DC=example,DC=com?certificateRevocationList"
PER_KEY = x509.UnrecognizedExtension(x509.ObjectIdentifier("1.3.6.1.4.1.311.21.1"), b"\x02\x01\x00")


def base(*urls):
    points = [point for url in urls for point in crl_at(url)]
    return crl(CA, age=1, more=[x509.CRLNumber(5), x509.FreshestCRL(points)])


def delta(*revoked, adds_to=5, **options):
    return crl(CA, *revoked, more=[x509.CRLNumber(9), x509.DeltaCRLIndicator(adds_to)], **options)


@pytest.mark.parametrize("configured", [False, True])
def test_delta_is_fetched_from_the_address_in_the_complete_list(site, configured):
    web = site.web
    card = site.issue() if configured else site.issue(crl_at(f"{web.url}/ca.crl"))
    web.pages |= {"/ca.crl": base(LDAP, f"{web.url}/ca+.crl"), "/ca+.crl": delta()}
    if configured:
        site.put(web.pages["/ca.crl"])
    assert (site.refresh(), site.accepts(card, **STRICT)) == ("", True)
    web.pages["/ca+.crl"] = delta(card)
    site.refresh()
    with refused(Failure.REVOKED):
        site.accepts(card)


@pytest.mark.parametrize(
    "given", [None, delta(age=3), delta(adds_to=6)], ids=["no", "old", "ahead"]
)
def test_complete_list_is_stale_without_its_delta(site, given):
    card = site.issue()
    site.put(base(f"{site.web.url}/ca+.crl") + (given or b""))
    assert site.accepts(card)
    with refused(Failure.UNTRUSTED, "stale"):
        site.accepts(card, **STRICT)


def test_address_in_a_forged_list_is_not_asked(site):
    site.issue()
    site.put(crl(Issuer("Test CA"), more=[x509.FreshestCRL([*crl_at(f"{site.web.url}/x")])]))
    site.refresh()
    assert site.web.asked == []


@pytest.fixture
def new_key(site):
    renewed = Issuer("Test CA")
    renewed.certificate = CA.issue("Test CA", renewed.key, x509.BasicConstraints(True, None))
    (site.directory / "ca.pem").write_bytes(CA.pem + renewed.pem)
    return renewed


def test_only_the_key_that_placed_a_hold_lifts_it_by_silence(site, new_key):
    card = site.issue(crl_at(f"{site.web.url}/ca.crl"))
    for served in (crl(CA, card, reason=HOLD, age=1), crl(new_key)):  # at one address
        site.web.pages["/ca.crl"] = served
        assert site.refresh() == ""
        with refused(Failure.REVOKED, "on hold"):
            site.accepts(card)
    site.web.pages["/ca.crl"] = crl(CA)
    assert (site.refresh(), site.accepts(card)) == ("", True)


def test_list_of_the_new_key_does_not_vouch_for_cards_of_the_old(site, new_key):
    card = site.issue()
    site.put(crl(new_key, more=[PER_KEY]), "new.crl")
    with refused(Failure.UNTRUSTED, "missing"):
        site.accepts(card, **STRICT)
    site.put(crl(new_key), "new.crl")
    site.put(crl(CA, age=9))
    with refused(Failure.UNTRUSTED, "stale"):
        site.accepts(card, **STRICT)


def warnings(config):
    found = [r.detail for r in Refresh(config).run() if r.kind == "warning"]
    assert found == [f"{f.detail.partition(': ')[2]} {f.fix}" for f in fleet.revocation("", config)]
    return found


def test_ldap_only_is_warned_of_until_the_fix_is_made(site):
    site.issue(crl_at(LDAP))
    (warning,) = warnings(site.config)
    assert warning.endswith("Add an HTTP address of the CRL to [trust] crl_urls.")
    site.web.pages |= {"/ca.crl": base(LDAP), "/ca+.crl": delta()}
    urls = f"{site.web.url}/ca.crl", f"{site.web.url}/ca+.crl"
    assert "of the delta CRL" in warnings(replace(site.config, crl_urls=urls[:1]))[0]
    assert warnings(replace(site.config, crl_urls=urls)) == []


def test_login_waits_for_a_large_new_list_only_if_it_may_be_on_it(site, monkeypatch):
    good, held = site.issue(), site.issue()
    site.put(crl(CA, filler=5000, age=1))
    assert site.accepts(held, **STRICT)
    indexed, index = threading.Event(), indexer._Process.index
    monkeypatch.setattr(indexer._Process, "index", lambda *job: indexed.wait(60) and index(*job))
    site.put(crl(CA, held, filler=5000, reason=HOLD))
    assert site.accepts(good, **STRICT)
    indexed.set()
    with refused(Failure.REVOKED, "on hold"):
        site.accepts(held)


def upns(*texts):
    return [x509.OtherName(UPN, UTF8String(text).dump()) for text in texts]


@pytest.mark.parametrize("above", [CA.pem, b""], ids=["intermediate", "anchor"])
@pytest.mark.parametrize(
    ("name", "allowed"),
    [
        ("alice@example.com", True),
        ("alice@EXAMPLE.com", True),
        ("alice@eu.example.com", True),
        ("boss@example.com", False),
        ("alice@evilexample.com", False),
        ("alice@example.com@evil.test", False),
        ("example.com", False),
    ],
)
def test_name_constraints_on_upns(site, above, name, allowed):
    everything_else = [x509.RFC822Name("@example.com"), x509.DNSName("")]
    permitted = [*upns("@example.com", ".example.com"), *everything_else]
    ca = limited(x509.NameConstraints(permitted, upns("Boss@example.com")))
    (site.directory / "ca.pem").write_bytes(above + ca.pem)
    card_number = x509.OtherName(x509.ObjectIdentifier("2.16.840.1.101.3.6.6"), b"\x04\x00")
    others = [card_number, x509.RFC822Name("alice@example.com"), x509.DNSName("any.test")]
    card = ca.issue("alice", KEY, x509.SubjectAlternativeName([*upn(name), *others]))
    if allowed:
        assert site.accepts(card)
    else:
        with refused(Failure.UNTRUSTED, "outside the name constraints of CN=Limited CA"):
            site.accepts(card)


def test_certificate_with_an_ldap_address_is_valid_at_any_length(site):
    for size in range(256):
        assert site.accepts(CA.issue("alice", KEY, crl_at(LDAP + "x" * size)))
