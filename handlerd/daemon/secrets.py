"""What the daemon knows of an account's PINs and password when a login begins."""

import secrets
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from handlerd.cards.profiles import KINDS
from handlerd.logs import log
from handlerd.machine.events import Begin, Identity
from handlerd.machine.login.entry import Password, Pin
from handlerd.trust.accounts.pin_kinds import PinKinds, Secret
from handlerd.trust.accounts.store import Store


def pin_of(card: Identity, state_dir: Path) -> Pin:
    kind = KINDS.get(card.profile)
    shape = PinKinds(state_dir).of_token(card.token, card.fingerprint).shape
    return Pin(shape, may_be_long=not kind or kind.takes_long_pins)


def note_token(token: str, secret: Secret, state_dir: Path) -> None:
    try:
        PinKinds(state_dir).note_token(token, secret)
    except OSError as error:
        log.warning("cannot note what the PIN looks like", error=error.strerror)


class Passwords:
    """Its methods read or write files, so they run on a thread."""

    def __init__(self) -> None:
        self.typed: dict[str, Password] = {}  # by user: it is the password if the login completes
        self._known: dict[str, Password] = {}
        self._key = secrets.token_bytes(32)

    def add_to(self, begin: Begin, seen: Iterable[Identity], state_dir: Path) -> Begin:
        """`seen` are the user's cards that have been here."""
        cards = list(seen)
        for enrolment in Store(state_dir).entries(begin.user)[0]:
            tokens = enrolment.names.keys() - {""}
            if not tokens and all(card.fingerprint != enrolment.fingerprint for card in cards):
                tokens = {""}
            cards += [Identity(enrolment.profile, enrolment.fingerprint, token=t) for t in tokens]
        saved = PinKinds(state_dir).of_password(begin.user)
        return replace(
            begin,
            pins={card.token or card.fingerprint: pin_of(card, state_dir) for card in cards},
            password=self._known.get(begin.user)
            or Password(saved.shape, saved.rejected, self._key),
        )

    def note_completed(self, user: str, password: Password, state_dir: Path) -> None:
        self._known[user] = password
        try:
            PinKinds(state_dir).note_password(user, Secret(password.shape, None, password.rejected))
        except OSError as error:
            log.warning("cannot note what the password looks like", error=error.strerror)
