"""Which of a card's keys count, and whose they are: for the daemon, `explain` and `doctor`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from cryptography import x509

from handlerd.cards.card import Found
from handlerd.config import Config
from handlerd.errors import Refusal
from handlerd.trust import certificates, explanation
from handlerd.trust.accounts import owners


@dataclass(frozen=True)
class Answer:
    key: Found
    certificate: x509.Certificate | None = None  # None if it is hidden or damaged
    found: owners.Owners = field(default_factory=owners.Owners)
    failure: Refusal | None = None  # why the owner cannot be told just now
    # The card's other keys that have an owner, or may have one, and take the same PIN.
    others: tuple["Answer", ...] = ()

    @property
    def all(self) -> tuple["Answer", ...]:
        return (self, *self.others)

    @property
    def users(self) -> list[str]:
        return [*dict.fromkeys(user for each in self.all for user in each.found.users)]

    def best_for(self, user: str, is_valid: Callable[["Answer"], bool]) -> "Answer":
        """The account's first valid key, or else its first. An empty name stands for anyone."""
        own = [each for each in self.all if user in ("", *each.found.users)] or [self]
        return next(filter(is_valid, own), own[0]) if own[1:] else own[0]

    @property
    def rank(self) -> int:
        """The lowest counts. With 0, the card's other keys are rarely needed."""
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
    answers: list[Answer] = []
    for key in keys:
        first = min(answers, key=_rank, default=None)
        if not first or first.rank > 1 or _share_a_pin(first.key, key):
            answers.append(_answer(key, config))
    best = min(answers, key=_rank)
    others = (a for a in answers if a is not best and _share_a_pin(best.key, a.key))
    return replace(best, others=tuple(a for a in others if a.found.users or a.failure))


def key_that_counts(keys: Sequence[Found], config: Config, user: str = "") -> Found:
    """The key that would log this account in."""

    def is_trusted(answer: Answer) -> bool:
        certificate, may_map = answer.certificate, answer.key.card.may_map
        return bool(certificate and explanation.explain(certificate, config, may_map).trusted)

    return look_up(keys, config).best_for(user, is_trusted).key


def _rank(answer: Answer) -> int:
    return answer.rank


def _share_a_pin(first: Found, second: Found) -> bool:
    return first.card.profile == second.card.profile and bool(first.card.keys and second.card.keys)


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
