"""Enrolling a card: the same examination as a login, with the binding still to be made."""

from cryptography import x509

from handlerd.cards.card import Card
from handlerd.config import Config
from handlerd.errors import Failure, Refusal
from handlerd.trust import certificates, validation
from handlerd.trust.proof import Examination
from handlerd.trust.store import Store


def examine(card: Card, user: str, pinned: bool, config: Config) -> Examination:
    def accept(der: bytes) -> x509.Certificate:
        certificate = certificates.parse(der)
        self_signed = certificates.is_self_signed(certificate)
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
        validation.validate(certificate, card.keys, config, pinned, remember=True)
        Store(config.state_dir).check_free(user, certificates.fingerprint(der))
        return certificate

    return Examination(card, accept)
