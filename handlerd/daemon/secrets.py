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

_REPORTS_FAILURES = "swaylock"  # it calls pam_setcred after a wrong password too (its pam.c)


def pin_of(card: Identity, state_dir: Path) -> Pin:
    kind = KINDS.get(card.profile)
    shape = PinKinds(state_dir).of_token(card.token, card.fingerprint).shape
    return Pin(shape, may_be_long=not kind or kind.takes_long_pins)


def note_token(token: str, secret: Secret, state_dir: Path, used_by: str = "") -> None:
    try:
        PinKinds(state_dir).note_token(token, secret)
        if used_by:
            PinKinds(state_dir).note_used(used_by, token)
    except OSError as error:
        log.warning("cannot note what the PIN looks like", error=error.strerror)


class Passwords:
    """`add_to` and `note_completed` read or write files, so they run on a thread."""

    def __init__(self) -> None:
        # By user, with the PAM service. It is the password if that login completes.
        self._typed: dict[str, tuple[str | None, Password]] = {}
        self._passed_on: dict[str, bytes] = {}
        self._known: dict[str, Password] = {}
        self._key = secrets.token_bytes(32)

    def add_to(self, begin: Begin, seen: Iterable[Identity], state_dir: Path) -> Begin:
        """`seen` are the user's cards that have been here."""
        self._typed.pop(begin.user, None)
        cards = list(seen)
        for enrolment in Store(state_dir).entries(begin.user)[0]:
            tokens = enrolment.names.keys() - {""}
            if not tokens and all(card.fingerprint != enrolment.fingerprint for card in cards):
                tokens = {""}
            cards += [Identity(enrolment.profile, enrolment.fingerprint, token=t) for t in tokens]
        saved = PinKinds(state_dir).of_password(begin.user)
        password = self._known.get(begin.user) or Password(saved.shape, saved.rejected, self._key)
        return replace(
            begin,
            pins={card.token or card.fingerprint: pin_of(card, state_dir) for card in cards},
            password=replace(password, passed_on=self._passed_on.get(begin.user, b"")),
            last_used=PinKinds(state_dir).last_used(begin.user),
        )

    def note_typed(self, user: str, service: str | None, password: Password) -> None:
        self._typed[user] = service, password
        if password.rejected:
            self._passed_on[user] = password.tag

    def note_completed(self, user: str, service: str, state_dir: Path) -> None:
        typed_at, password = self._typed.pop(user, (None, Password()))
        if typed_at != service or service == _REPORTS_FAILURES:
            return
        self._known[user] = password
        try:
            PinKinds(state_dir).note_password(user, Secret(password.shape, None, password.rejected))
        except OSError as error:
            log.warning("cannot note what the password looks like", error=error.strerror)
