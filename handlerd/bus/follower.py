"""Following the daemon's state, across its restarts, believing nobody else."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from dbus_next.message import Message

from handlerd.bus import NAME, PATH, PROPERTIES
from handlerd.bus.client import get_all, plain
from handlerd.bus.connection import BusError, Connection, bus_method, new_owner, owner_rule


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
    """One of the three broadcast signals."""

    signal: str
    user: str
    reader: str
    reason: str = ""


News = Attached | Absent | Changed | Transition
_TRANSITIONS = ("Authenticated", "Unauthenticated", "CardPresented")


async def follow(connection: Connection, tell: Callable[[News], None]) -> None:
    """Subscribe. From then on `tell` is called in the order in which things happened."""
    owner: str | None = None

    def set_owner(name: str) -> None:
        nonlocal owner
        previous, owner = owner, name
        if name == previous:
            return
        if previous or not name:
            tell(Absent())

        def on_properties(result: list[Any] | BusError) -> None:
            if owner == name and not isinstance(result, BusError):
                tell(Attached(name, plain(result[0])))

        if name:
            connection.request(get_all(name), on_properties)

    def on_signal(signal: Message) -> None:
        if change := new_owner(signal):
            if change[0] == NAME:
                set_owner(change[1])
        elif (signal.sender, signal.path) != (owner, PATH):
            return
        elif signal.interface == NAME and signal.member in _TRANSITIONS:
            tell(Transition(signal.member, *signal.body))
        elif (signal.interface, signal.member) == (PROPERTIES, "PropertiesChanged"):
            tell(Changed(plain(signal.body[1])))

    connection.on_signal.append(on_signal)
    for rule in (owner_rule(NAME), f"type='signal',sender='{NAME}',path='{PATH}'"):
        await connection.call(bus_method("AddMatch", "s", rule))
    connection.request(
        bus_method("GetNameOwner", "s", NAME),
        lambda result: set_owner("" if isinstance(result, BusError) else result[0]),
    )
