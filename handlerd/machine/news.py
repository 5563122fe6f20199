"""What a client hears from the daemon."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Attached:
    """The daemon with this unique name runs, and these are all its properties."""

    owner: str
    properties: dict[str, Any]


@dataclass(frozen=True)
class Absent:
    """No daemon runs: none did at the start, or it has just gone."""


@dataclass(frozen=True)
class Changed:
    properties: dict[str, Any]


@dataclass(frozen=True)
class Transition:
    """One of the three signals about a card."""

    signal: str
    user: str
    reader: str
    reason: str = ""


@dataclass(frozen=True)
class LevelChanged:
    user: str
    level: int


@dataclass(frozen=True)
class OpenPgpInterrupted:
    reader: str


News = Attached | Absent | Changed | Transition | LevelChanged | OpenPgpInterrupted
