"""Which of a card's keys counts, and whose it is: for the daemon, `explain` and `doctor`."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from cryptography import x509

from handlerd.cards.card import Found
from handlerd.config import Config
from handlerd.errors import Refusal
from handlerd.trust import certificates
from handlerd.trust.accounts import owners


@dataclass(frozen=True)
class Answer:
    key: Found
    certificate: x509.Certificate | None = None  # None if it is hidden or damaged
    found: owners.Owners = field(default_factory=owners.Owners)
    failure: Refusal | None = None  # why the owner cannot be told just now

    @property
    def rank(self) -> int:
        """The lowest counts. With 0, the card's other keys need not be read."""
        users = self.found.users
        reasons = (
            self.key.der is None or (users and self.key.card.comes_first),
            self.found.enrolled and self.key.card.keys,  # and it can log in
            users,
            self.failure,
            self.found.missing,
            self.certificate,
        )
        return next((rank for rank, holds in enumerate(reasons) if holds), len(reasons))


def look_up(keys: Sequence[Found], config: Config) -> Answer:
    """`keys` are in the order of the survey. Of two with the same rank, the earlier counts."""
    answers = []
    for key in keys:
        answers.append(answer := _answer(key, config))
        if answer.rank <= 1:
            break
    return min(answers, key=lambda answer: answer.rank)


def key_that_counts(keys: Sequence[Found], config: Config) -> Found:
    return look_up(keys, config).key


def _answer(key: Found, config: Config) -> Answer:
    if key.der is None:
        return Answer(key)
    try:
        certificate = certificates.parse(key.der)
    except Refusal as damaged:  # only the main key's is worth trying again for
        return Answer(key, failure=damaged if key.card.comes_first else None)
    try:
        return Answer(key, certificate, owners.look_up(certificate, config, key.card.may_map))
    except Refusal as refusal:
        return Answer(key, certificate, failure=refusal)
