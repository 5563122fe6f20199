"""Finds the losses, from the daemon's news and from what the agent knew before."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from handlerd.bus.follower import Absent, Attached, Changed, LevelChanged, News, Transition
from handlerd.machine.events import DELIBERATE

DAEMON_LOST = "daemon-lost"


@dataclass(frozen=True)
class Lock:
    user: str  # empty for a card that was not identified
    reader: str
    reason: str

    @property
    def deliberate(self) -> bool:
        return self.reason in DELIBERATE


@dataclass
class Ledger:
    """Saved between runs, so that what happens while the agent is down is not lost."""

    since: int  # the agent's first start; older losses are not its business
    daemon: str = ""
    readers: dict[str, dict[str, str]] = field(default_factory=dict)
    locked_at: dict[str, int] = field(default_factory=dict)
    owed: dict[str, list[str]] = field(default_factory=dict)  # user -> reader, reason
    levels: dict[str, int] | None = None  # None unless the daemon has levels configured

    @classmethod
    def parse(cls, content: dict[str, Any]) -> "Ledger":
        return cls(
            int(content["since"]),
            str(content["daemon"]),
            {
                name: {"state": str(reader["state"]), "user": str(reader["user"])}
                for name, reader in content["readers"].items()
            },
            {user: int(time) for user, time in content["locked_at"].items()},
            {user: [str(reader), str(why)] for user, (reader, why) in content["owed"].items()},
            content["levels"] and {user: int(level) for user, level in content["levels"].items()},
        )

    def take(self, news: News) -> list[Lock]:
        return list(self._update(news))

    def at_stake(self, reason: str) -> list[Lock]:
        """A lock for each level that is held, and for each card that is being watched."""
        inserted = {name: card for name, card in self.readers.items() if card["state"] != "empty"}
        locks = [Lock(user, "", reason) for user, level in (self.levels or {}).items() if level]
        return locks + [Lock(card["user"], name, reason) for name, card in inserted.items()]

    def give_up(self, reason: str) -> list[Lock]:
        locks, self.readers = self.at_stake(reason), {}
        self.levels = self.levels and {}
        return locks

    def level(self, user: str) -> int:
        if self.levels is not None:
            return self.levels.get(user, 0)
        return any(
            (reader["state"], reader["user"]) == ("authenticated", user)
            for reader in self.readers.values()
        )

    def _note(self, properties: dict[str, Any]) -> None:
        self.readers = properties.get("Readers", self.readers)
        if "Levels" in properties:
            self.levels = {} if properties["Levels"] else None
        if self.levels is not None:
            self.levels = properties.get("UserLevels", self.levels)

    def _update(self, news: News) -> Iterator[Lock]:
        match news:
            case Transition("Unauthenticated", user, reader, reason):
                self.readers.pop(reader, None)
                yield Lock(user, reader, reason)
            case Transition(signal, user, reader):
                state = "authenticated" if signal == "Authenticated" else "present"
                self.readers[reader] = {"state": state, "user": user}
            case Changed(properties):
                self._note(properties)
            case LevelChanged(user, level) if self.levels is not None:
                self.levels[user] = level
            case Absent():
                self.daemon = ""
                yield from self.give_up(DAEMON_LOST)
            case Attached(daemon, properties):
                if self.daemon not in ("", daemon):  # it was replaced while the agent was down
                    yield from self.give_up(DAEMON_LOST)
                self.daemon = daemon
                self._note(properties)
                for user, (time, reader, reason) in properties["Losses"].items():
                    if time > self.locked_at.get(user, self.since):
                        yield Lock(user, reader, reason)
