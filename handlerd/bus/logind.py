"""The part of systemd-logind that handlerd uses."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from dbus_next.message import Message

from handlerd.bus import PROPERTIES
from handlerd.bus.client import plain
from handlerd.bus.connection import BUS, BusError, Connection

NAME = "org.freedesktop.login1"
PATH = "/org/freedesktop/login1"
_POLL_SECONDS = 0.1


@dataclass(frozen=True)
class Session:
    id: str
    path: str
    user: str
    graphical: bool
    active: bool
    seat: str


async def local_sessions(connection: Connection, wanted: Callable[[str], bool]) -> list[Session]:
    """The wanted people's logins at this machine: no remote ones, greeters or background jobs."""
    (listing,) = await _manager(connection, "ListSessions")
    sessions = []
    for session_id, _, user, seat, path in listing:
        if not wanted(user) or not (details := await _details(connection, path)):
            continue
        graphical = details["Type"] in ("x11", "wayland", "mir")
        at_the_machine = not details["Remote"] and (graphical or seat)
        if at_the_machine and details["Class"].startswith("user"):
            sessions.append(Session(session_id, path, user, graphical, details["Active"], seat))
    return sessions


def lockable(sessions: list[Session]) -> list[Session]:
    """The graphical ones. For someone who has none, the consoles: `startx` looks like one."""
    at_a_desktop = {session.user for session in sessions if session.graphical}
    return [s for s in sessions if s.graphical or s.user not in at_a_desktop]


async def lock(connection: Connection, session: Session) -> None:
    """Succeeds even if nothing in the session listens."""
    await _manager(connection, "LockSession", "s", session.id)


async def terminate(connection: Connection, session: Session) -> None:
    await _manager(connection, "TerminateSession", "s", session.id)


async def not_locked(
    connection: Connection, sessions: list[Session], within: float
) -> list[Session]:
    """Those that neither set LockedHint nor end within this many seconds."""
    deadline = asyncio.get_running_loop().time() + within
    while True:
        states = [await _details(connection, session.path) for session in sessions]
        sessions = [
            s for s, now in zip(sessions, states, strict=True) if now and not now["LockedHint"]
        ]
        if not sessions or asyncio.get_running_loop().time() >= deadline:
            return sessions
        await asyncio.sleep(_POLL_SECONDS)


async def delay_sleep(connection: Connection, why: str) -> int:
    """A file descriptor; sleep waits a few seconds for it to be closed."""
    (descriptor,) = await _manager(connection, "Inhibit", "ssss", "sleep", "handlerd", why, "delay")
    return int(descriptor)


async def _details(connection: Connection, path: str) -> dict[str, Any] | None:
    """None for a session that has ended, even if some of its processes linger."""
    request = Message(NAME, path, PROPERTIES, "GetAll", signature="s", body=[f"{NAME}.Session"])
    try:
        details = plain((await connection.call(request))[0])
    except BusError as error:
        if error.name == f"{BUS}.Error.UnknownObject":
            return None
        raise
    return None if details["State"] == "closing" else details


async def _manager(
    connection: Connection, member: str, signature: str = "", *body: object
) -> list[Any]:
    return await connection.call(
        Message(NAME, PATH, f"{NAME}.Manager", member, signature=signature, body=list(body))
    )
