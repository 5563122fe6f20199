"""What the daemon leaves for its next start: the cards it watched, its losses and its logins."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from handlerd.machine.effects import Unauthenticated
from handlerd.machine.events import Identity, Watched
from handlerd.machine.presence.history import Seen
from handlerd.state_file import Record, now

_LOGIN_INTERVAL = 500_000  # microseconds; a flood of attempts is noted no more often


class Memory:
    """State that survives a restart of the daemon, but not a reboot."""

    def __init__(self, runtime_dir: Path) -> None:
        self.watched: dict[str, Watched] = {}
        self.losses: dict[str, tuple[int, str, str]] = {}
        self.logins: dict[str, tuple[int, bool]] = {}
        self.failed_channels: dict[str, list[str]] = {}  # by reader: the keys that its card refused
        self.tries_by_user: dict[str, int | None] = {}  # not saved
        self._record = Record(runtime_dir / "daemon.json")
        self._record.load(self._parse)

    def note_loss(self, loss: Unauthenticated) -> None:
        self.losses[loss.user] = (now(), loss.reader, loss.reason)

    def note_login(self, user: str, granted: bool) -> None:
        """A login has begun, or has been granted."""
        time, was_granted = self.logins.get(user, (0, True))
        if granted or was_granted or now() - time > _LOGIN_INTERVAL:
            self.logins[user] = (now(), granted)

    def save(self, watched: dict[str, Watched]) -> None:
        self._record.save(
            {
                "watched": {reader: _as_json(card) for reader, card in watched.items()},
                "losses": self.losses,
                "logins": self.logins,
                "channels": self.failed_channels.copy(),  # the cards' threads add to it
            }
        )

    def close(self) -> None:
        self._record.close()

    def _parse(self, content: dict[str, Any]) -> None:
        for reader, card in content["watched"].items():
            identity, atr = _identity(**card["identity"]), bytes.fromhex(card.get("atr", ""))
            presumed = bool(card.get("presumed"))
            self.watched[reader] = Watched(int(card["counter"]), identity, atr, presumed)
        for user, (time, reader, reason) in content["losses"].items():
            self.losses[user] = (int(time), str(reader), str(reason))
        for user, (time, granted) in content.get("logins", {}).items():
            self.logins[user] = (int(time), bool(granted))
        for reader, marks in content["channels"].items():
            self.failed_channels[reader] = list(map(str, marks))


class SavedHistory:
    """The cards that had an owner here. It outlasts a reboot."""

    def __init__(self, state_dir: Path) -> None:
        self._record = Record(state_dir / "history/cards.json", lasting=True)
        self._saved: list[Seen] = []

    def load(self) -> list[Seen]:
        def parse(content: dict[str, Any]) -> list[Seen]:
            return [
                Seen(str(card["model"]), bytes.fromhex(card["atr"]), _identity(**card["identity"]))
                for card in content["cards"]
            ]

        self._saved = self._record.load(parse) or []
        return self._saved

    def save(self, cards: list[Seen]) -> None:
        if cards != self._saved:
            self._saved = list(cards)
            self._record.save({"cards": [_as_json(card) for card in cards]})

    def close(self) -> None:
        self._record.close()


def _as_json(card: Watched | Seen) -> dict[str, Any]:
    return asdict(card) | {"atr": card.atr.hex()}


def _identity(profile: str, fingerprint: str, user: str, other_users: Any = ()) -> Identity:
    return Identity(str(profile), str(fingerprint), str(user), tuple(map(str, other_users)))
