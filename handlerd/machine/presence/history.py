"""The cards that have been here before. A presumed owner comes from this history (rule 8)."""

import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace

from handlerd.machine.events import Identity, Slot, Watched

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

    def forget(self, users: Collection[str]) -> None:
        self._update(lambda old: old.without(users))
        for reader, card in self._given_up.items():
            self._given_up[reader] = replace(card, identity=card.identity.without(users))

    def take_given_up(self, reader: str, slot: Slot) -> Identity:
        """The card that was given up here, if this is probably that very card.

        A USB token always has the counter 0, and so has any card after a restart of pcscd.
        """
        before = self._given_up.pop(reader, Watched(0, Identity()))
        same = slot.counter == before.counter if slot.counter else before.atr in (slot.atr, b"")
        return before.identity if same else Identity()

    def owners_of_kind(self, reader: str, atr: bytes) -> list[str]:
        """Everyone who has had a card with this ATR in a reader of this model, the latest first."""
        kind = model_of(reader), atr
        alike = (seen for seen in reversed(self.cards) if (seen.model, seen.atr) == kind)
        return [user for seen in alike for user in seen.identity.users]

    def recall(self, fingerprint: str) -> Identity:
        """Whose this very card was."""
        same = (seen.identity for seen in self.cards if seen.identity.fingerprint == fingerprint)
        return next(same, Identity())

    def _update(self, change: Callable[[Identity], Identity]) -> None:
        changed = (replace(seen, identity=change(seen.identity)) for seen in self.cards)
        self.cards = [seen for seen in changed if seen.identity.user]
