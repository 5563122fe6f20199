"""What a login would make of a certificate, step by step."""

from contextlib import suppress
from dataclasses import dataclass, field

from cryptography import x509

from handlerd.cards.profiles import usable_keys
from handlerd.config import Config
from handlerd.errors import Failure, Refusal
from handlerd.trust import authorities, certificates, validation
from handlerd.trust.accounts import owners
from handlerd.trust.accounts.store import Store
from handlerd.trust.revocation.standing import Revocation


@dataclass
class Explanation:
    subject: str
    issuer: str
    card: str
    trusted: bool = True
    problem: str = ""
    path: list[dict[str, str]] = field(default_factory=list)  # from the anchor down
    user: str = ""
    why: list[str] = field(default_factory=list)
    users: list[str] = field(default_factory=list)  # `user` is the first of them
    warnings: list[str] = field(default_factory=list)


def explain(certificate: x509.Certificate, config: Config, may_map: bool = True) -> Explanation:
    card = certificates.fingerprint(certificates.to_der(certificate))
    names = certificates.subject(certificate), certificates.spell(certificate.issuer)
    found, store, pinned = Explanation(*names, card), Store(config.state_dir), False
    try:
        owned = owners.look_up(certificate, config, may_map)
    except Refusal as refusal:
        if refusal.failure is not Failure.DIRECTORY:
            raise
        owned = owners.Owners(why=[str(refusal)])
    found.users, found.why = owned.enrolled + owned.mapped, owned.why
    found.user = next(iter(found.users), "")
    for owner in owned.enrolled:
        pinned = store.get(owner, card).pinned
        found.why.append(f"it is enrolled{' and pinned' * pinned} for {owner}")
    try:
        if certificates.only_locks(certificate):
            raise Refusal(Failure.UNTRUSTED, "The card has no key, so it can only lock.")
        validation.validate(certificate, usable_keys(config), config, pinned)
    except Refusal as refusal:
        if refusal.failure is Failure.BAD_SETUP:
            raise
        found.trusted, found.problem = False, str(refusal)
    revocation = Revocation(config, cas := authorities.load(config))
    found.warnings = cas.errors + cas.notes + revocation.notes
    with suppress(Refusal):  # the validation has said why there is none
        path, standings = validation.best_path(certificate, config, cas, revocation)
        found.warnings += [f"{certificates.subject(c)}: {why}" for c, why in revocation.gaps(path)]
        found.path = [
            {"subject": certificates.subject(link), "revocation": standings.get(link, "anchor")}
            for link in path
        ]
    return found
