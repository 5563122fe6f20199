"""Whose card is this, by the rules in [[trust.mappings]]? That says nothing of trusting it."""

import pwd
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from cryptography import x509

from handlerd import accounts
from handlerd.config.values import USER, Mapping
from handlerd.errors import Refusal
from handlerd.trust import certificates

_NAME = r"(?P<user>[A-Za-z0-9_][A-Za-z0-9._-]*)"


@dataclass
class Verdict:
    user: str = ""
    reasons: list[str] = field(default_factory=list)  # one for each rule that was tried
    missing: str = ""  # the account that the rule names, if the name service does not find it


def account_for(
    certificate: x509.Certificate,
    rules: Sequence[Mapping],
    find: Callable[[str], pwd.struct_passwd] = accounts.find,
) -> Verdict:
    """The first rule that matches decides, even if it names no account that may be used."""
    verdict = Verdict()
    for rule in rules:
        if certificates.spell(certificate.issuer) != rule.issuer:
            verdict.reasons.append(f"it is for another issuer, {rule.issuer}")
            continue
        values = values_of(certificate, rule.field)
        pattern = _NAME.join(map(re.escape, rule.match.split(USER)))
        names = {
            rule.account.replace(USER, match.groupdict().get("user", ""))
            for value in values
            if (match := re.fullmatch(pattern, value))
        }
        found = f"{rule.field} {', '.join(values)}" if values else f"no {rule.field}"
        if not names:
            verdict.reasons.append(f"{found} does not match {rule.match}" if values else found)
            continue
        outcome = _choose(verdict, names, rule, find)
        verdict.reasons.append(f"{found} matches {rule.match}, {outcome}")
        break
    return verdict


def may_map_to(user: str, rules: Sequence[Mapping]) -> bool:
    """False if no certificate at all could be mapped to this account."""
    implicit = any(USER in rule.account for rule in rules)
    if implicit and not accounts.is_system(accounts.find(user)):
        return True
    return any(rule.account == user for rule in rules)


def values_of(certificate: x509.Certificate, name: str) -> list[str]:
    if name.startswith("subject."):
        label = name.removeprefix("subject.")
        (sample,) = x509.Name.from_rfc4514_string(f"{label}=x", certificates.ATTRIBUTES)
        return _attributes(certificate, sample.oid)
    try:
        names = certificates.extension(certificate, x509.SubjectAlternativeName) or ()
    except Refusal:
        return []
    if name == "email":
        found = [str(entry.value) for entry in names if isinstance(entry, x509.RFC822Name)]
        # With any other name beside it, an address in the subject escapes name constraints.
        return found if names else _attributes(certificate, x509.NameOID.EMAIL_ADDRESS)
    others = [entry for entry in names if isinstance(entry, x509.OtherName)]
    return [_utf8(entry.value) for entry in others if entry.type_id == certificates.UPN]


def _attributes(certificate: x509.Certificate, oid: x509.ObjectIdentifier) -> list[str]:
    return [str(entry.value) for entry in certificate.subject.get_attributes_for_oid(oid)]


def _utf8(der: bytes) -> str:
    from asn1crypto.core import UTF8String

    try:
        return str(UTF8String.load(der, strict=True).native)
    except ValueError:
        return "(not text)"


def _choose(
    verdict: Verdict, names: set[str], rule: Mapping, find: Callable[[str], pwd.struct_passwd]
) -> str:
    """Put the account into the verdict, and say how that went."""
    if len(names) > 1:
        return "but names several accounts"
    (name,) = names
    try:
        account = find(name)
    except Refusal:
        verdict.missing = name
        return f"but there is no account {name}"
    if USER in rule.account and accounts.is_system(account):
        return f"but {account.pw_name} is a system account"
    verdict.user = account.pw_name
    return f"which gives the account {account.pw_name}"
