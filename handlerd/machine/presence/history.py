"""The cards that have been here before. A presumed owner comes from this history (rule 8)."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from handlerd.machine.events import Identity, Watched

MAX_CARDS = 100
# pcscd names a reader "Model [interface] (serial number) 00 00".
_SERIAL_AND_NUMBERS = re.compile(r"( \([^()]*\))?( [0-9A-F]{2} [0-9A-F]{2})?$")


@dataclass(frozen=True)
class Seen:
    """A card with a known owner, and how it looks to pcscd without being read."""

    model: str
    atr: bytes
    identity: Identity


def model_of(reader: str) -> str:
    return _SERIAL_AND_NUMBERS.sub("", reader, count=1)


class History:
    def __init__(self, cards: Iterable[Seen] = ()) -> None:
        self.cards = list(cards)  # the latest last; the daemon keeps them across reboots
        self._given_up: dict[str, Watched] = {}  # by reader: cards that may well still be in

    def users(self) -> set[str]:
        return {user for seen in self.cards for user in seen.identity.users}

    def note_card(self, reader: str, atr: bytes, identity: Identity) -> None:
        """This card has been read and looked up."""
        latest = Seen(model_of(reader), atr, identity)
        self._update(lambda old: identity if old.fingerprint == identity.fingerprint else old)
        if identity.user:
            self.cards = [*(seen for seen in self.cards if seen != latest), latest][-MAX_CARDS:]

    def note_given_up(self, reader: str, card: Watched) -> None:
        self._given_up[reader] = card

    def forget(self, users: Iterable[str]) -> None:
        def without(old: Identity) -> Identity:
            return old.owned_by(user for user in old.users if user not in users)

        self._update(without)
        for reader, card in self._given_up.items():
            self._given_up[reader] = replace(card, identity=without(card.identity))

    def presume(self, reader: str, counter: int, atr: bytes) -> Identity:
        """The owner of a card that has not been read yet.

        The result has a fingerprint if this is probably the very card that was given up here.
        A USB token always has the counter 0, and so has any card after a restart of pcscd.
        """
        before = self._given_up.pop(reader, Watched(0, Identity()))
        same = counter == before.counter if counter else before.atr in (atr, b"")
        if same and before.identity.user:
            return before.identity
        alike = [seen for seen in self.cards if (seen.model, seen.atr) == (model_of(reader), atr)]
        return Identity().owned_by(alike[-1].identity.users if alike else ())

    def recall(self, fingerprint: str) -> Identity:
        """Whose this very card was."""
        same = (seen.identity for seen in self.cards if seen.identity.fingerprint == fingerprint)
        return next(same, Identity())

    def _update(self, change: Callable[[Identity], Identity]) -> None:
        changed = (replace(seen, identity=change(seen.identity)) for seen in self.cards)
        self.cards = [seen for seen in changed if seen.identity.user]
