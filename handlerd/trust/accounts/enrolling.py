"""Enrolling a card: the same examination as a login, with the binding still to be made."""

from collections.abc import Collection
from pathlib import Path

from cryptography import x509

from handlerd.cards.card import Card, Key
from handlerd.config import Config
from handlerd.errors import Failure, Refusal, bad_setup
from handlerd.trust import certificates, validation
from handlerd.trust.accounts.store import Store
from handlerd.trust.proof import Examination
from handlerd.trust.reading import bundles


def examine(card: Card, user: str, pinned: bool, config: Config) -> Examination:
    return Examination(card, lambda der: accept(der, card.keys, user, pinned, config))


def accept(
    der: bytes,
    keys: Collection[Key],
    user: str,
    pinned: bool,
    config: Config,
    remember: bool = True,
) -> x509.Certificate:
    """The certificate, if it may be enrolled."""
    certificate = certificates.parse(der)
    self_signed = certificates.is_self_signed(certificate)
    if certificates.is_stand_in(certificate) and not pinned:
        problem = "The card's key has no certificate. To trust this very key, add"
        raise Refusal(Failure.UNTRUSTED, f"{problem} --trust-self-signed.")
    if self_signed and not pinned:
        raise Refusal(
            Failure.UNTRUSTED,
            "The card's certificate is self-signed. To trust this very certificate, "
            "add --trust-self-signed.",
        )
    if pinned and not self_signed:
        raise Refusal(
            Failure.UNTRUSTED,
            "The card's certificate is not self-signed. Add its CA to [trust] ca_files, "
            "and leave out --trust-self-signed.",
        )
    validation.validate(certificate, keys, config, pinned, remember)
    Store(config.state_dir).check_free(user, certificates.fingerprint(der))
    return certificate


def from_file(path: Path) -> x509.Certificate:
    """The one card's certificate in a file that may also hold its CAs."""
    found = [*dict.fromkeys(bundles.load_certificates(path))]
    issuers = {link.issuer for link in found if not certificates.is_self_signed(link)}
    ends = [link for link in found if link.subject not in issuers]
    if len(ends) != 1:
        raise bad_setup(f"{path}: holds {len(ends)} certificates of cards; give a file with one")
    basic = certificates.extension(ends[0], x509.BasicConstraints)
    if basic and basic.ca and not certificates.is_self_signed(ends[0]):
        raise bad_setup(f"{path}: this is the certificate of a CA, not of a card")
    return ends[0]
