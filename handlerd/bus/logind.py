"""The part of systemd-logind that handlerd uses."""

from dataclasses import dataclass
from typing import Any

from dbus_next.message import Message

from handlerd.bus import PROPERTIES
from handlerd.bus.client import plain
from handlerd.bus.connection import BUS, BusError, Connection

_NAME = "org.freedesktop.login1"


@dataclass(frozen=True)
class Session:
    id: str
    kind: str
    seat: str


async def local_sessions(connection: Connection, user: str) -> list[Session]:
    """The person's own logins at this machine: no remote ones, greeters or background jobs."""
    (listing,) = await _manager(connection, "ListSessions")
    sessions = []
    for session_id, _, name, seat, path in listing:
        if name != user:
            continue
        request = Message(
            _NAME, path, PROPERTIES, "GetAll", signature="s", body=[f"{_NAME}.Session"]
        )
        try:
            details = plain((await connection.call(request))[0])
        except BusError as error:
            if error.name == f"{BUS}.Error.UnknownObject":  # it has just ended
                continue
            raise
        if details["Class"].startswith("user") and not details["Remote"]:
            sessions.append(Session(session_id, details["Type"], seat))
    return sessions


async def lock(connection: Connection, session: Session) -> None:
    await _manager(connection, "LockSession", "s", session.id)


async def _manager(
    connection: Connection, member: str, signature: str = "", *body: object
) -> list[Any]:
    path, interface = "/org/freedesktop/login1", f"{_NAME}.Manager"
    return await connection.call(
        Message(_NAME, path, interface, member, signature=signature, body=list(body))
    )
