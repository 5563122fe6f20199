"""The part of systemd-logind that handlerd uses."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import Any

from dbus_next.message import Message

from handlerd.bus import PROPERTIES
from handlerd.bus.client import plain
from handlerd.bus.connection import BUS, BusError, Connection
from handlerd.machine.lock.facts import Session
from handlerd.state_file import now

NAME = "org.freedesktop.login1"
PATH = "/org/freedesktop/login1"
SESSION = f"{NAME}.Session"
_POLL_SECONDS = 0.1
_GNOME_INHIBITOR = "GNOME handling keypresses"  # gsd-media-keys does not translate it


async def local_sessions(
    connection: Connection, wanted: Callable[[str], bool], seat: str | None = None
) -> list[Session]:
    """The wanted people's logins at this machine, or at one seat of it."""
    (listing,) = await _manager(connection, "ListSessions")
    paths = [path for _, _, user, at, path in listing if wanted(user) and seat in (None, at)]
    found = [await _read(connection, path) for path in paths]
    return [session for session in found if session]


def local(path: str, properties: dict[str, Any]) -> Session | None:
    """None for a remote login, a greeter, a background job, or a session that has ended."""
    graphical, seat = properties["Type"] in ("x11", "wayland", "mir"), properties["Seat"][0]
    at_the_machine = not properties["Remote"] and (graphical or seat)
    is_login = properties["Class"].startswith("user") and properties["State"] != "closing"
    if not (at_the_machine and is_login):
        return None
    # A suspend stops one clock, and the other can be set. The greater age is the safer one.
    age = max(
        time.monotonic_ns() // 1000 - properties["TimestampMonotonic"],
        time.time_ns() // 1000 - properties["Timestamp"],
    )
    return Session(
        properties["Id"],
        path,
        properties["Name"],
        graphical,
        properties["Active"],
        seat,
        started=max(now() - age, 0),
        locked=properties["LockedHint"],
        desktop=properties["Desktop"],
    )


def runs_gnome(uid: int, inhibitors: list[Any]) -> bool:
    """gdm gives logind no name for the desktop. But GNOME's settings daemon takes an inhibitor."""
    return any((why, who) == (_GNOME_INHIBITOR, uid) for _, _, why, _, who, _ in inhibitors)


def has_ended(error: BusError) -> bool:
    """Whether a call failed only because its session no longer exists."""
    return error.name in (f"{BUS}.Error.UnknownObject", f"{NAME}.NoSuchSession")


def lock(connection: Connection, session: Session) -> Awaitable[object]:
    """Sent at once. It succeeds even if nothing in the session listens."""
    return _manager(connection, "LockSession", "s", session.id)


def terminate(connection: Connection, session: Session) -> Awaitable[object]:
    return _manager(connection, "TerminateSession", "s", session.id)


async def not_locked(
    connection: Connection, sessions: list[Session], within: float
) -> list[Session]:
    """Those that neither set LockedHint nor end within this many seconds."""
    deadline = asyncio.get_running_loop().time() + within
    while True:
        states = [await _read(connection, session.path) for session in sessions]
        sessions = [session for session in states if session and not session.locked]
        if not sessions or asyncio.get_running_loop().time() >= deadline:
            return sessions
        await asyncio.sleep(_POLL_SECONDS)


async def delay_sleep(connection: Connection, why: str) -> int:
    """A file descriptor; sleep waits a few seconds for it to be closed."""
    (descriptor,) = await _manager(connection, "Inhibit", "ssss", "sleep", "handlerd", why, "delay")
    return int(descriptor)


def session_properties(path: str) -> Message:
    return Message(NAME, path, PROPERTIES, "GetAll", signature="s", body=[SESSION])


def manager_method(member: str, signature: str = "", *body: object) -> Message:
    return Message(NAME, PATH, f"{NAME}.Manager", member, signature=signature, body=list(body))


async def _read(connection: Connection, path: str) -> Session | None:
    try:
        return local(path, plain((await connection.call(session_properties(path)))[0]))
    except BusError as error:
        if has_ended(error):
            return None
        raise


def _manager(
    connection: Connection, member: str, signature: str = "", *body: object
) -> Awaitable[list[Any]]:
    return connection.start_call(manager_method(member, signature, *body))
