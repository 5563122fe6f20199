"""What the daemon leaves for its next start: the cards it watched, and the losses it saw."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from handlerd.machine.effects import Unauthenticated
from handlerd.machine.events import Identity, Watched
from handlerd.state_file import Record, now

_Losses = dict[str, tuple[int, str, str]]


class Memory:
    def __init__(self, runtime_dir: Path) -> None:
        self._record = Record(runtime_dir / "daemon.json")
        # `failed_channels` has, by reader, the marks of the keys that its card has refused.
        self.watched, self.losses, self.failed_channels = self._record.load(_parse) or ({}, {}, {})
        self.logins = self._record.load(_parse_logins) or {}
        self.tries_by_user: dict[str, int | None] = {}  # not saved

    def note_loss(self, loss: Unauthenticated) -> None:
        self.losses[loss.user] = (now(), loss.reader, loss.reason)

    def note_login(self, user: str, granted: bool) -> None:
        """A login has begun, or has been granted. A flood of attempts is noted twice a second."""
        time, was_granted = self.logins.get(user, (0, True))
        if granted or was_granted or now() - time > 500_000:
            self.logins[user] = (now(), granted)

    def save(self, watched: dict[str, Watched]) -> None:
        cards = {reader: asdict(card) for reader, card in watched.items()}
        channels = self.failed_channels.copy()  # the cards' threads add to it
        self._record.save(
            {"watched": cards, "losses": self.losses, "channels": channels, "logins": self.logins}
        )

    def close(self) -> None:
        self._record.close()


def _parse(content: dict[str, Any]) -> tuple[dict[str, Watched], _Losses, dict[str, list[str]]]:
    watched = {
        reader: Watched(
            int(card["counter"]), Identity(**{k: str(v) for k, v in card["identity"].items()})
        )
        for reader, card in content["watched"].items()
    }
    losses = {
        user: (int(time), str(reader), str(reason))
        for user, (time, reader, reason) in content["losses"].items()
    }
    channels = {name: list(map(str, marks)) for name, marks in content["channels"].items()}
    return watched, losses, channels


def _parse_logins(content: dict[str, Any]) -> dict[str, tuple[int, bool]]:
    logins = content.get("logins", {})
    return {user: (int(time), bool(granted)) for user, (time, granted) in logins.items()}
