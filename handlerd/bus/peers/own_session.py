"""The logind session in which this process runs."""

from collections.abc import Callable
from typing import Any, Self

from dbus_next.message import Message

from handlerd.bus.client import plain
from handlerd.bus.connection import BusError, Connection
from handlerd.bus.follower import watch_owner
from handlerd.bus.peers import logind


class OwnSession:
    def __init__(self, connection: Connection, path: str, properties: dict[str, Any]) -> None:
        self.properties = properties
        self._connection = connection
        self._path = path

    @classmethod
    async def find(cls, connection: Connection) -> Self:
        """For a process of the user's service manager, logind picks the graphical session."""
        try:
            (found,) = await connection.call(
                logind.session_properties(f"{logind.PATH}/session/auto")
            )
            (path,) = await connection.call(
                logind.manager_method("GetSession", "s", found["Id"].value)
            )
        except BusError as error:
            raise BusError(f"Run this inside a desktop session. logind says: {error}") from None
        return cls(connection, path, plain(found))

    async def follow(self, on_lock: Callable[[], None], on_change: Callable[[], None]) -> None:
        """Keep `properties` up to date, and report each Lock signal."""

        def on_properties(result: list[Any] | BusError) -> None:
            if not isinstance(result, BusError):
                self.properties = plain(result[0])
                on_change()

        def on_owner(owner: str) -> None:
            if owner:
                self._connection.request(logind.session_properties(self._path), on_properties)

        def on_signal(signal: Message) -> None:
            if signal.member == "Lock":
                on_lock()
            elif signal.member == "PropertiesChanged":
                self.properties |= plain(signal.body[1])
                on_change()

        match = f"path='{self._path}'"
        await watch_owner(self._connection, logind.NAME, match, on_owner, on_signal)

    def set_locked_hint(self, locked: bool) -> None:
        self._connection.send(
            Message(
                logind.NAME,
                self._path,
                logind.SESSION,
                "SetLockedHint",
                signature="b",
                body=[locked],
            )
        )
