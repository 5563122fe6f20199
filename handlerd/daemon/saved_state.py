"""What the daemon leaves for its next start: the cards it watched, its losses and its logins."""

from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from handlerd.machine.events import Watched
from handlerd.machine.lock.journal import Journal
from handlerd.machine.presence.history import Seen
from handlerd.state_file import Record, build


@dataclass
class _Content(Journal):
    watched: dict[str, Watched] = field(default_factory=dict)
    channels: dict[str, list[str]] = field(default_factory=dict)


class Memory:
    """State that survives a restart of the daemon, but not a reboot."""

    def __init__(self, runtime_dir: Path) -> None:
        self._record = Record(runtime_dir / "daemon.json")
        saved = self._record.load(partial(build, _Content)) or _Content()
        self.journal: Journal = saved
        self.watched = saved.watched
        self.failed_channels = saved.channels  # by reader: the keys that its card refused

    def save(self, watched: dict[str, Watched]) -> None:
        channels = self.failed_channels.copy()  # the cards' threads add to it
        self._record.save(vars(self.journal) | {"watched": watched, "channels": channels})

    def close(self) -> None:
        self._record.close()


class SavedHistory:
    """The cards that had an owner here. It outlasts a reboot."""

    def __init__(self, state_dir: Path) -> None:
        self._record = Record(state_dir / "history/cards.json", lasting=True)
        self._saved: list[Seen] = []

    def load(self) -> list[Seen]:
        self._saved = self._record.load(lambda content: build(list[Seen], content["cards"])) or []
        return self._saved

    def save(self, cards: list[Seen]) -> None:
        if cards != self._saved:
            self._saved = list(cards)
            self._record.save({"cards": cards})

    def close(self) -> None:
        self._record.close()
