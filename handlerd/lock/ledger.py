"""Works out which cards were lost, from the daemon's signals and the agent's saved state."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from handlerd.machine.lock.events import Lock, Lost, Origin
from handlerd.machine.news import Absent, Attached, Changed, LevelChanged, News, Transition
from handlerd.state_file import now

DAEMON_LOST = "daemon-lost"


@dataclass
class Ledger:
    """Saved between runs, so that what happens while the agent is down is not lost."""

    since: int  # the agent's first start
    daemon: str = ""
    owners: dict[str, dict[str, bool]] = field(default_factory=dict)  # the daemon's Owners
    locked_at: dict[str, int] = field(default_factory=dict)
    levels: dict[str, int] | None = None  # None unless the daemon has levels configured
    _has_owners: bool = field(default=False, init=False)

    @classmethod
    def parse(cls, content: dict[str, Any]) -> "Ledger":
        owners = {} if "cards" in content else _owners_of(content["readers"])
        for card in content.get("cards", ()):
            of_reader = owners.setdefault(str(card["reader"]), {})
            of_reader[str(card["user"])] = card["state"] == "authenticated"
        return cls(
            int(content["since"]),
            str(content["daemon"]),
            owners,
            {user: int(time) for user, time in content["locked_at"].items()},
            content["levels"] and {user: int(level) for user, level in content["levels"].items()},
        )

    def dump(self) -> dict[str, Any]:
        return {
            "since": self.since,
            "daemon": self.daemon,
            "cards": [
                {"reader": reader, "user": user, "state": "authenticated" if proved else "present"}
                for reader, user, proved in self._cards()
            ],
            "locked_at": self.locked_at,
            "levels": self.levels,
        }

    def take(self, news: News) -> list[Lost]:
        return self._noted(list(self._update(news)))

    def at_stake(self, reason: str) -> list[Lock]:
        """A lock for each level that is held, and for each card that is being watched."""
        locks = [Lock(user, "", reason) for user, level in (self.levels or {}).items() if level]
        return locks + [Lock(user, reader, reason) for reader, user, _ in self._cards()]

    def give_up(self, reason: str) -> list[Lost]:
        locks, self.owners = self.at_stake(reason), {}
        self.levels = self.levels and {}
        return self._noted([Lost(lock, now()) for lock in locks])

    def at_level(self, level: int) -> frozenset[str]:
        """The accounts that hold at least this level."""
        held = self.levels
        if held is None:
            held = {user: 1 for _, user, proved in self._cards() if proved}
        return frozenset(user for user in held if held[user] >= level)

    def _cards(self) -> Iterator[tuple[str, str, bool]]:
        for reader, owners in self.owners.items():
            for user, proved in (owners or {"": False}).items():
                yield reader, user, proved

    def _noted(self, losses: list[Lost]) -> list[Lost]:
        self.locked_at |= {lost.lock.user: now() for lost in losses}
        return losses

    def _note(self, properties: dict[str, Any]) -> None:
        if "Owners" in properties:
            self.owners = properties["Owners"]
        if "Levels" in properties:
            self.levels = {} if properties["Levels"] else None
        if self.levels is not None:
            self.levels = properties.get("UserLevels", self.levels)

    def _update(self, news: News) -> Iterator[Lost]:
        match news:
            case Transition("Unauthenticated", user, reader, reason):
                # Whether the card is still watched follows in the properties.
                if user in self.owners.get(reader, {}):
                    self.owners[reader][user] = False
                yield Lost(Lock(user, reader, reason), now())
            case Transition(signal, user, reader):
                owners = self.owners.setdefault(reader, {})
                if user:
                    owners[user] = owners.get(user, False) or signal == "Authenticated"
            case Changed(properties):
                self._note(self._with_owners(properties))
            case LevelChanged(user, level) if self.levels is not None:
                self.levels[user] = level
            case Absent():
                self.daemon = ""
                yield from self.give_up(DAEMON_LOST)
            case Attached(daemon, properties):
                handled = self.locked_at.copy()
                if self.daemon not in ("", daemon):  # it was replaced while the agent was down
                    yield from self.give_up(DAEMON_LOST)
                self.daemon, self._has_owners = daemon, "Owners" in properties
                self._note(self._with_owners(properties))
                for user, (time, reader, reason) in properties["Losses"].items():
                    if time > handled.get(user, 0):
                        origin = Origin.MISSED if time > self.since else Origin.EARLY
                        yield Lost(Lock(user, reader, reason), time, origin)

    def _with_owners(self, properties: dict[str, Any]) -> dict[str, Any]:
        """During an upgrade, the daemon may be one that publishes only Readers."""
        if self._has_owners or "Readers" not in properties:
            return properties
        return {"Owners": _owners_of(properties["Readers"])} | properties


def _owners_of(readers: dict[str, dict[str, str]]) -> dict[str, dict[str, bool]]:
    return {
        name: {str(card["user"]): card["state"] == "authenticated"} if card["user"] else {}
        for name, card in readers.items()
        if card["state"] != "empty"
    }
