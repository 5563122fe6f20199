"""Which account a certificate names."""

import pwd

import pytest
from cryptography import x509

from handlerd import accounts
from handlerd.cards.card import Key
from handlerd.config.values import Mapping
from handlerd.trust import mapping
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
        "alice@EXAMPLE.COM",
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
