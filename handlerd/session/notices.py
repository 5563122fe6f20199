"""Chooses the inserted cards that are worth a notification."""

from typing import Any

from handlerd.bus.client import describe_card, other_token
from handlerd.state_file import now

_DAY = 24 * 3600 * 1_000_000


class Notices:
    def __init__(self, user: str) -> None:
        self._user = user
        self._shown: dict[str, int] = {}  # when each text was last shown

    def own_card_is_in(self, properties: dict[str, Any]) -> bool:
        return any(self._user in owners for owners in properties.get("Owners", {}).values())

    def other_token(self, properties: dict[str, Any], pulled: str) -> str:
        """Why the pull from this reader locks nothing. Empty if it locks, or levels decide that."""
        name = other_token(properties, self._user, pulled)
        return name and f"{name} is still in, and has had your PIN. Pull it too to lock."

    def take(self, properties: dict[str, Any], reader: str) -> tuple[str, str] | None:
        """The title and the text for the card in this reader, unless there is nothing new.

        Someone who uses a card is reminded daily. Anyone else is told once.
        """
        if not (text := describe_card(properties, reader)):
            return None
        uses_a_card = self.own_card_is_in(properties) or self._user in properties.get("Losses", {})
        title = self._title(properties, reader, uses_a_card)
        if not title or (
            text in self._shown and not (uses_a_card and now() - self._shown[text] > _DAY)
        ):
            return None
        self._shown[text] = now()
        return title, text

    def _title(self, properties: dict[str, Any], reader: str, uses_a_card: bool) -> str:
        ownership, owners = properties["Cards"][reader]["ownership"], properties["Owners"][reader]
        if ownership == "known" and self._user in owners:
            return "Your smart card needs attention"
        if owners or self.own_card_is_in(properties):
            return ""
        # A card without a profile is a SIM or a bank card, unless it could not be read.
        if properties["Readers"][reader]["profile"] or (ownership == "unread" and uses_a_card):
            return "This card will not lock the screen"
        return ""
