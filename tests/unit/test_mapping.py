"""Which account a certificate names."""

import pwd
from dataclasses import replace

import pytest
from cryptography import x509

from handlerd import accounts
from handlerd.cards.card import Key
from handlerd.config.values import Mapping
from handlerd.trust.accounts import mapping
from handlerd.virtual.issuer import Issuer
from tests.support.cards import CA, key_for
from tests.support.pki import upn

KEY = key_for(Key.P_256)
BY_UPN = Mapping("CN=Test CA", "upn", "{user}@example.com")
BY_NAME = Mapping("CN=Test CA", "subject.CN", "{user}")


def account(*extensions, rules=(BY_UPN,), name="someone", issuer=CA):
    return mapping.account_for(issuer.issue(name, KEY, *extensions), rules).user


@pytest.mark.parametrize(
    "text",
    [
        "alice@example.com.evil.test",
        "alice@example.com\n",
        "alice@example.com\0.evil.test",
        "alice@exampleXcom",
        "alice@evil.test@example.com",
        " alice@example.com",
        "Alice@example.com",
        "\N{CYRILLIC SMALL LETTER A}lice@example.com",
        "@example.com",
        "carol@example.com",
        "root@example.com",
    ],
)
def test_near_miss_maps_to_nobody(text):
    assert account(upn("alice@example.com")) == "alice"
    assert account(upn(text)) == ""


def test_issuer_has_to_be_the_rules_own():
    assert account(upn("alice@example.com"), issuer=Issuer("Test CA 2")) == ""


def test_each_field():
    email = x509.SubjectAlternativeName([x509.RFC822Name("bob@example.com")])
    by_email = Mapping("CN=Test CA", "email", "{user}@example.com")
    assert account(email, rules=[BY_UPN, by_email]) == "bob"
    assert account(upn("bob@example.com"), rules=[by_email]) == ""
    assert account(name="alice", rules=[BY_NAME]) == "alice"


def test_certificate_that_names_two_accounts_maps_to_neither():
    assert account(upn("alice@example.com", "bob@elsewhere.test")) == "alice"
    both = upn("alice@example.com", "bob@example.com")
    assert account(both, name="alice", rules=[BY_UPN, BY_NAME]) == ""


def test_root_is_mapped_only_by_a_rule_that_spells_it_out():
    explicit = Mapping("CN=Test CA", "upn", "admin@example.com", "root")
    assert account(upn("admin@example.com"), rules=[explicit]) == "root"
    assert mapping.may_map_to("root", [explicit])
    assert not mapping.may_map_to("root", [BY_UPN])
    assert mapping.may_map_to("alice", [BY_UPN])
    assert not mapping.may_map_to("alice", [explicit])


def entry(name, uid):
    return pwd.struct_passwd((name, "x", uid, uid, "", "/", "/bin/sh"))


@pytest.mark.parametrize(
    ("uid", "system"), [(0, True), (33, True), (61184, True), (65534, True), (1_500_000_001, False)]
)
def test_system_accounts(uid, system):
    assert accounts.is_system(entry("someone", uid)) is system


def test_directory_decides_the_spelling():
    rule = Mapping("CN=Test CA", "upn", "{user}@example.com", "{user}@ad.example.com")
    directory = {"Carol@ad.example.com": entry("carol@ad.example.com", 1_500_000_001)}
    certificate = CA.issue("Carol", KEY, upn("Carol@example.com"))
    assert mapping.account_for(certificate, [rule], directory.get).user == "carol@ad.example.com"


def mapped(value, *rules, kind=upn):
    """Every name is an account."""
    certificate = CA.issue("someone", KEY, kind(*value.split()))
    return mapping.account_for(certificate, rules, lambda name: entry(name, 5000)).users


def email(address):
    return x509.SubjectAlternativeName([x509.RFC822Name(address)])


def test_case_of_a_domain_or_a_spelt_out_upn_never_counts():
    assert mapped("Alice@EXAMPLE.com", BY_UPN) == ["Alice"]
    assert mapped("Alice@EXAMPLE.com", replace(BY_UPN, lowercase=True)) == ["alice"]
    spelt = Mapping("CN=Test CA", "upn", "Kärl@example.com", "karl")
    assert mapped("KÄRL@Example.COM", spelt) == ["karl"]
    assert mapped("\N{KELVIN SIGN}ärl@example.com", spelt) == []
    address = Mapping("CN=Test CA", "email", "karl@example.com", "karl")
    assert mapped("karl@EXAMPLE.COM", address, kind=email) == ["karl"]
    assert mapped("Karl@example.com", address, kind=email) == []


def test_rules_that_tell_cases_apart_give_the_accounts_that_they_did():
    loud = Mapping("CN=Test CA", "upn", "{user}@EXAMPLE.COM", "{user}@ad")
    assert mapped("alice@EXAMPLE.COM", BY_UPN, loud) == ["alice@ad"]
    assert mapped("alice@example.com bob@EXAMPLE.COM", BY_UPN) == ["alice"]


def test_name_with_an_apostrophe():
    assert mapped("o'brien@example.com", BY_UPN) == ["o'brien"]
    assert mapped("'brien@example.com", BY_UPN) == []


def test_rule_with_several_accounts_gives_those_that_exist():
    both = replace(BY_UPN, more_accounts=("{user}-admin",))
    assert mapped("alice@example.com", both) == ["alice", "alice-admin"]
    assert account(upn("alice@example.com"), rules=[both]) == "alice"
