"""The part of systemd's manager that handlerd uses."""

from typing import Any

from dbus_next.message import Message

from handlerd.bus.connection import Connection

_NAME, _PATH = "org.freedesktop.systemd1", "/org/freedesktop/systemd1"


async def wanted(connection: Connection, pattern: str) -> dict[str, bool]:
    """The loaded units with such a name, and whether each is active or starting."""
    (listing,) = await _call(connection, "ListUnitsByPatterns", "asas", [], [pattern])
    return {unit[0]: unit[8] == "start" if unit[8] else unit[3] == "active" for unit in listing}


async def switch(connection: Connection, unit: str, on: bool) -> None:
    """Queues the job, and does not wait for it."""
    await _call(connection, "StartUnit" if on else "StopUnit", "ss", unit, "replace")


async def _call(connection: Connection, member: str, signature: str, *body: object) -> list[Any]:
    return await connection.call(
        Message(_NAME, _PATH, f"{_NAME}.Manager", member, signature=signature, body=list(body))
    )
