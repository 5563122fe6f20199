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
_WIDER_NAME = r"(?P<user>[A-Za-z0-9_][A-Za-z0-9._'-]*)"


@dataclass
class Verdict:
    user: str = ""  # the first of `users`
    reasons: list[str] = field(default_factory=list)  # one for each rule that was tried
    missing: str = ""  # an account that the rule names, if the name service does not find it
    users: list[str] = field(default_factory=list)
    matched: bool = False


def account_for(
    certificate: x509.Certificate,
    rules: Sequence[Mapping],
    find: Callable[[str], pwd.struct_passwd] = accounts.find,
) -> Verdict:
    """The first rule that matches decides, even if it names no account that may be used.

    A match letter for letter comes before one that needs another case or an apostrophe.
    """
    exact = _apply(certificate, rules, find, exactly=True)
    return exact if exact.matched else _apply(certificate, rules, find, exactly=False)


def _apply(
    certificate: x509.Certificate,
    rules: Sequence[Mapping],
    find: Callable[[str], pwd.struct_passwd],
    exactly: bool,
) -> Verdict:
    verdict = Verdict()
    for rule in rules:
        if certificates.spell(certificate.issuer) != rule.issuer:
            verdict.reasons.append(f"it is for another issuer, {rule.issuer}")
            continue
        values, pattern = values_of(certificate, rule.field), _pattern(rule, exactly)
        matches = filter(None, (re.fullmatch(pattern, value) for value in values))
        names = {match.groupdict().get("user", "") for match in matches}
        found = f"{rule.field} {', '.join(values)}" if values else f"no {rule.field}"
        if not names:
            verdict.reasons.append(f"{found} does not match {rule.match}" if values else found)
            continue
        name, *others = {name.lower() for name in names} if rule.lowercase else names
        outcomes = ["but names several accounts"] * bool(others) or [
            _add(verdict, account, name, find) for account in rule.accounts
        ]
        verdict.reasons.append(f"{found} matches {rule.match}, {', '.join(outcomes)}")
        verdict.user, verdict.matched = next(iter(verdict.users), ""), True
        break
    return verdict


def _pattern(rule: Mapping, exactly: bool) -> str:
    """Case does not count in the fixed parts of a UPN, nor in the domain of an address."""
    if exactly:
        return _NAME.join(map(re.escape, rule.match.split(USER)))
    start = {"upn": 0, "email": rule.match.rfind("@")}.get(rule.field, -1)
    parts = []
    for part in re.finditer(rf"{re.escape(USER)}|.", rule.match, re.DOTALL):
        # Not re.IGNORECASE, for which the Kelvin sign is a k.
        cases = (
            {part[0], part[0].lower(), part[0].upper()} if 0 <= start <= part.start() else part[0]
        )
        letter = f"[{''.join(re.escape(case) for case in sorted(cases) if len(case) == 1)}]"
        parts.append(_WIDER_NAME if part[0] == USER else letter)
    return "".join(parts)


def may_map_to(user: str, rules: Sequence[Mapping]) -> bool:
    """False if no certificate at all could be mapped to this account."""
    named = [account for rule in rules for account in rule.accounts]
    implicit = any(USER in account for account in named)
    return (implicit and not accounts.is_system(accounts.find(user))) or user in named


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
    return [certificates.other_name_text(e) for e in others if e.type_id == certificates.UPN]


def _attributes(certificate: x509.Certificate, oid: x509.ObjectIdentifier) -> list[str]:
    return [str(entry.value) for entry in certificate.subject.get_attributes_for_oid(oid)]


def _add(
    verdict: Verdict, template: str, name: str, find: Callable[[str], pwd.struct_passwd]
) -> str:
    """Put the account into the verdict, and say how that went."""
    name = template.replace(USER, name)
    try:
        account = find(name)
    except Refusal:
        verdict.missing = verdict.missing or name
        return f"but there is no account {name}"
    if USER in template and accounts.is_system(account):
        return f"but {account.pw_name} is a system account"
    verdict.users += {account.pw_name}.difference(verdict.users)
    return f"which gives the account {account.pw_name}"
