"""Asks logind where a caller is."""

from typing import Any

from dbus_next.message import Message

from handlerd.bus import PROPERTIES
from handlerd.bus.connection import BUS, BusError, Connection, bus_method
from handlerd.bus.peers import logind

_SECONDS = 1.0  # a prompt waits for these answers
_NO_LOGIND = (f"{BUS}.Error.ServiceUnknown", f"{BUS}.Error.NameHasNoOwner")


async def is_remote(connection: Connection, caller: str) -> bool:
    """False also if logind does not say, so that its failure locks nobody out."""
    try:
        (pid,) = await connection.call(bus_method("GetConnectionUnixProcessID", "s", caller))
        (path,) = await connection.call(
            logind.manager_method("GetSessionByPID", "u", pid), _SECONDS
        )
        return bool(await _get(connection, path, logind.SESSION, "Remote"))
    except BusError:
        return False


async def has_active_seat(connection: Connection, uid: int) -> bool | None:
    """None on a machine without logind."""
    try:
        (seats,) = await connection.call(logind.manager_method("ListSeats"), _SECONDS)
        for _, seat in seats:
            name, session = await _get(connection, seat, f"{logind.NAME}.Seat", "ActiveSession")
            if name and (await _get(connection, session, logind.SESSION, "User"))[0] == uid:
                return True
    except BusError as error:
        return None if error.name in _NO_LOGIND else False
    return False


async def _get(connection: Connection, path: str, interface: str, name: str) -> Any:
    call = Message(logind.NAME, path, PROPERTIES, "Get", signature="ss", body=[interface, name])
    return (await connection.call(call, _SECONDS))[0].value
