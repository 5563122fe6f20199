"""Finds the losses, from the daemon's news and from what the agent knew before."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from handlerd.bus.follower import Absent, Attached, Changed, News, Transition
from handlerd.machine.events import Reason

DAEMON_LOST = "daemon-lost"


@dataclass(frozen=True)
class Lock:
    user: str  # empty for a card that was not identified
    reader: str
    reason: str

    @property
    def deliberate(self) -> bool:
        """Whether the card was seen to be taken away, rather than given up by handlerd."""
        return self.reason in (Reason.REMOVED, Reason.REINSERTED, Reason.READER_LOST)


@dataclass
class Ledger:
    """Saved between runs, so that what happens while the agent is down is not lost."""

    since: int  # the agent's first start; older losses are not its business
    daemon: str = ""
    readers: dict[str, dict[str, str]] = field(default_factory=dict)
    locked_at: dict[str, int] = field(default_factory=dict)
    owed: dict[str, list[str]] = field(default_factory=dict)  # user -> reader, reason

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
        )

    def take(self, news: News) -> list[Lock]:
        return list(self._update(news))

    def cards(self, reason: str) -> list[Lock]:
        """A lock for each card that is being watched."""
        inserted = {name: card for name, card in self.readers.items() if card["state"] != "empty"}
        return [Lock(card["user"], name, reason) for name, card in inserted.items()]

    def give_up(self, reason: str) -> list[Lock]:
        locks, self.readers = self.cards(reason), {}
        return locks

    def is_authenticated(self, user: str) -> bool:
        return any(
            (reader["state"], reader["user"]) == ("authenticated", user)
            for reader in self.readers.values()
        )

    def _update(self, news: News) -> Iterator[Lock]:
        match news:
            case Transition("Unauthenticated", user, reader, reason):
                self.readers.pop(reader, None)
                yield Lock(user, reader, reason)
            case Transition(signal, user, reader):
                state = "authenticated" if signal == "Authenticated" else "present"
                self.readers[reader] = {"state": state, "user": user}
            case Changed(properties):
                self.readers = properties.get("Readers", self.readers)
            case Absent():
                self.daemon = ""
                yield from self.give_up(DAEMON_LOST)
            case Attached(daemon, properties):
                if self.daemon not in ("", daemon):  # it was replaced while the agent was down
                    yield from self.give_up(DAEMON_LOST)
                self.daemon, self.readers = daemon, properties["Readers"]
                for user, (time, reader, reason) in properties["Losses"].items():
                    if time > self.locked_at.get(user, self.since):
                        yield Lock(user, reader, reason)
