"""Other names, and constraints as Microsoft's CA writes them. The path validator knows neither."""

from typing import Any

from cryptography import x509

from handlerd.text import printable
from handlerd.trust import certificates
from handlerd.trust.certificates import UPN, untrusted
from handlerd.trust.reading import asn1


def for_validator(certificate: x509.Certificate) -> Any:
    """As an asn1crypto object that shows only the names and constraints the validator can check.
    It fails on a Kerberos principal, for one. The others are left to `check_other_names`."""
    from asn1crypto.x509 import Certificate, GeneralNames, NameConstraints

    parsed = asn1.certificate(certificate)
    original, names = parsed.name_constraints_value, parsed.subject_alt_name_value
    if names is not None:
        names = GeneralNames([name for name in names if name.name != "other_name"])
    kept = {}
    for kind in ("permitted_subtrees", "excluded_subtrees") if original is not None else ():
        trees = [tree.copy() for tree in original[kind] or ()]
        bases = [tree["base"] for tree in trees]
        # Microsoft permits every name of a type by an empty one.
        free = {b.name for b in bases if kind == "permitted_subtrees" and not b.chosen.contents}
        trees = [_usual(tree) for tree in trees if tree["base"].name not in {"other_name", *free}]
        if trees:
            kept[kind] = trees

    class Shown(Certificate):  # type: ignore[misc]
        name_constraints_value = NameConstraints(kept) if kept else None
        subject_alt_name_value = names

    return asn1.certificate(certificate, Shown)


def check_other_names(path: list[x509.Certificate]) -> None:
    """Hold each UPN on the path to the constraints of the CAs above it."""
    for place, ca in enumerate(path[:-1]):
        if not (limits := certificates.extension(ca, x509.NameConstraints)):
            continue
        for link in path[place + 1 :]:
            names = certificates.extension(link, x509.SubjectAlternativeName) or ()
            for name in (name for name in names if isinstance(name, x509.OtherName)):
                if not _is_allowed(name, limits):
                    what = certificates.other_name_text(name) if name.type_id == UPN else "a name"
                    whose = certificates.subject(ca)
                    raise untrusted(f"{printable(what)} is outside the name constraints of {whose}")


def _usual(tree: Any) -> Any:
    """Microsoft writes "@example.com" for the addresses at one host."""
    if tree["base"].name == "rfc822_name" and tree["base"].chosen.contents.startswith(b"@"):
        from asn1crypto.x509 import GeneralName

        return {"base": GeneralName("rfc822_name", tree["base"].chosen.contents[1:].decode())}
    return tree


def _is_allowed(name: x509.OtherName, limits: x509.NameConstraints) -> bool:
    permitted, excluded = (
        [t for t in trees or () if isinstance(t, x509.OtherName) and t.type_id == name.type_id]
        for trees in (limits.permitted_subtrees, limits.excluded_subtrees)
    )
    if name.type_id != UPN:  # RFC 5280: what cannot be checked is refused
        return not (permitted or excluded)
    upn = certificates.other_name_text(name)
    inside = [
        any(_contains(certificates.other_name_text(tree), upn) for tree in trees)
        for trees in (permitted, excluded)
    ]
    return (inside[0] or not permitted) and not inside[1]


def _contains(constraint: str, upn: str) -> bool:
    """One UPN, "@domain" or "domain" for a domain, ".domain" for those below it, or "" for all."""
    wanted, given = constraint.encode().lower(), upn.encode().lower()  # ASCII letters only
    _, at, domain = given.rpartition(b"@")
    if wanted.startswith(b"."):
        return bool(at) and domain.endswith(wanted)
    return wanted in (b"", given) or (bool(at) and wanted in (domain, b"@" + domain))
