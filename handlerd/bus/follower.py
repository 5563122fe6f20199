"""Follows the daemon's state across its restarts. Signals from other senders are ignored."""

import asyncio
from collections.abc import AsyncIterator, Callable
from typing import Any

from dbus_next.message import Message

from handlerd.bus import NAME, PATH, PROPERTIES
from handlerd.bus.client import get_all, plain
from handlerd.bus.connection import BusError, Connection, bus_method, new_owner, owner_rule
from handlerd.machine.news import (
    Absent,
    Attached,
    Changed,
    LevelChanged,
    News,
    OpenPgpInterrupted,
    Transition,
)

_TRANSITIONS = ("Authenticated", "Unauthenticated", "CardPresented")


async def follow(connection: Connection, tell: Callable[[News], None]) -> None:
    """Subscribe. From then on `tell` is called in the order in which things happened."""
    daemon = ""

    def on_owner(owner: str) -> None:
        nonlocal daemon
        previous, daemon = daemon, owner
        if previous or not owner:
            tell(Absent())
        if owner:
            attach(owner)

    def attach(owner: str) -> None:
        def on_properties(result: list[Any] | BusError) -> None:
            if owner != daemon or connection.closed.is_set():
                return
            if isinstance(result, BusError):
                asyncio.get_running_loop().call_later(1, attach, owner)
            else:
                tell(Attached(owner, plain(result[0])))

        connection.request(get_all(owner), on_properties)

    def on_signal(signal: Message) -> None:
        if signal.interface == NAME and signal.member in _TRANSITIONS:
            tell(Transition(signal.member, *signal.body))
        elif (signal.interface, signal.member) == (NAME, "LevelChanged"):
            tell(LevelChanged(*signal.body))
        elif (signal.interface, signal.member) == (NAME, "OpenPgpInterrupted"):
            tell(OpenPgpInterrupted(*signal.body))
        elif (signal.interface, signal.member) == (PROPERTIES, "PropertiesChanged"):
            tell(Changed(plain(signal.body[1])))

    await watch_owner(connection, NAME, f"path='{PATH}'", on_owner, on_signal)


async def news(connection: Connection) -> AsyncIterator[News]:
    """Raises once the bus has gone."""
    queue: asyncio.Queue[News | None] = asyncio.Queue()
    connection.on_close.append(lambda: queue.put_nowait(None))
    await follow(connection, queue.put_nowait)
    while item := await queue.get():
        yield item
    raise BusError("The system bus has gone.")


async def states(connection: Connection) -> AsyncIterator[dict[str, Any]]:
    """All the properties, after each change. Empty while the daemon is away."""
    properties: dict[str, Any] = {}
    async for item in news(connection):
        match item:
            case Attached():
                yield (properties := item.properties)
            case Changed() if properties:
                yield (properties := properties | item.properties)
            case Absent():
                yield (properties := {})


async def watch_owner(
    connection: Connection,
    name: str,
    match: str,
    on_owner: Callable[[str], None],
    on_signal: Callable[[Message], None] = lambda _: None,
) -> None:
    """Report who owns the name ("" for nobody) now and at each change.

    With a `match`, also report the signals of that owner that it selects.
    """
    owner: str | None = None

    def set_owner(current: str) -> None:
        nonlocal owner
        if current != owner:
            owner = current
            on_owner(current)

    def filter_signal(signal: Message) -> None:
        if (change := new_owner(signal)) and change[0] == name:
            set_owner(change[1])
        elif signal.sender == owner:
            on_signal(signal)

    connection.on_signal.append(filter_signal)
    await connection.call(bus_method("AddMatch", "s", owner_rule(name)))
    if match:
        await connection.call(bus_method("AddMatch", "s", f"type='signal',sender='{name}',{match}"))
    connection.request(
        bus_method("GetNameOwner", "s", name),
        lambda result: set_owner("" if isinstance(result, BusError) else result[0]),
    )
