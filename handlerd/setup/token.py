"""The facts about a token that decide how it is set up."""

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime

from handlerd.cards.card import Card, Found, Pad
from handlerd.cards.piv import SECRETS
from handlerd.cards.survey import Survey
from handlerd.config import Config
from handlerd.errors import Refusal
from handlerd.setup import ykman
from handlerd.trust import certificates, explanation
from handlerd.trust.accounts import lookup, owners
from handlerd.trust.accounts.enrolling import accept
from handlerd.trust.keyring.copies import Copies

Opener = Callable[[Card], AbstractContextManager[tuple[Card, Pad | None]]]


@dataclass
class Token:
    survey: Survey
    key: Found | None = None  # the one to log in with
    logs_in: bool = False  # that key is this person's already
    locks: bool = False
    others: list[str] = field(default_factory=list)  # the other accounts that it belongs to
    problems: list[str] = field(default_factory=list)  # why keys cannot be used
    tries_left: int | None = None
    has_password: bool = False  # for the keyring
    works_with_ykman: bool = False
    has_ykman: bool = False  # and that is installed
    empty_slot: str = ""
    to_renew: Found | None = None
    ends: str = ""  # the last day of that key's certificate
    unchanged: list[str] = field(default_factory=list)  # its factory secrets
    secrets_are_known: bool = True  # if not, any of them may have been changed


def belongs_to(survey: Survey, config: Config) -> list[str]:
    return lookup.look_up(survey.found, config).users if survey.found else []


def examine(survey: Survey, opened: Opener, user: str, uses_gpg: bool, config: Config) -> Token:
    users = belongs_to(survey, config)
    token = Token(survey, locks=user in users, others=[name for name in users if name != user])
    _choose_key(token, user, uses_gpg, config)
    applet, key = survey.applet, token.key
    if applet and applet.slot and (not key or key.card.slot):
        with opened(applet):
            _ask_about_secrets(token, applet)
        # A key that is there may be the company's, and only its CA is missing here.
        if token.works_with_ykman and all(k.card.place != applet.place for k in survey.keys):
            token.empty_slot = applet.place
    if token.works_with_ykman:
        _look_for_renewal(token)
    if (card := key.card if key else applet) and card.shows_certificate:
        with opened(card) as (card, _):
            token.tries_left = card.tries_left()
    with suppress(Refusal):  # a damaged copy is replaced
        copy = key and Copies(user, config).get(certificates.fingerprint(key.der or b""))
        token.has_password = bool(copy and copy.sealed)
    return token


def _choose_key(token: Token, user: str, uses_gpg: bool, config: Config) -> None:
    """A key that logs this person in already, or else the first that can be enrolled. Someone who
    uses gpg gets its key, since a login with another applet makes gpg ask for its PIN."""

    def is_theirs(key: Found) -> bool:
        if not key.der:
            return False
        found = explanation.explain(certificates.parse(key.der), config, key.card.may_map)
        return found.trusted and user in found.users

    if own := next(filter(is_theirs, token.survey.keys), None):
        token.key, token.logs_in = own, True
        return
    for key in sorted(token.survey.keys, key=lambda key: not (uses_gpg and key.card.used_by_gpg)):
        try:
            if key.der:
                pinned = certificates.is_self_signed(certificates.parse(key.der))
                accept(key.der, key.card.keys, user, pinned, config, remember=False)
        except Refusal as refusal:
            token.problems.append(f"The key in {key.card.place} cannot be used. {refusal}")
        else:
            token.key = key
            return


def _ask_about_secrets(token: Token, applet: Card) -> None:
    token.works_with_ykman = applet.works_with_ykman()
    token.has_ykman = token.works_with_ykman and ykman.is_installed()
    token.unchanged = applet.factory_secrets("")
    if token.works_with_ykman and not applet.tells_of_secrets():
        token.unchanged, token.secrets_are_known = [*SECRETS.values()], False


def _look_for_renewal(token: Token) -> None:
    for key in [token.key] if token.key else token.survey.keys:
        if not (key.der and key.card.slot):
            continue
        certificate = certificates.parse(key.der)
        end = certificate.not_valid_after_utc
        is_own = certificates.is_self_signed(certificate)
        ends_soon = end - datetime.now(UTC) < 2 * owners.EXPIRY_WARNING
        if is_own and ends_soon and certificates.key_type(certificate) in key.card.keys:
            token.to_renew, token.ends = key, f"{end:%Y-%m-%d}"
            return
