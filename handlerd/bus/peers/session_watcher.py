"""Follows logind's local sessions, so that a lock needs no lookup."""

import asyncio
from collections.abc import Callable
from functools import partial
from typing import Any

from dbus_next.message import Message

from handlerd.bus.client import plain
from handlerd.bus.connection import TIMEOUT, BusError, Connection
from handlerd.bus.follower import watch_owner
from handlerd.bus.peers import logind
from handlerd.machine.lock.events import Ended, Listed, Seen
from handlerd.state_file import now

_RETRY_SECONDS = 5.0
# The bus allows a connection 128 open calls, and a lock waits in logind behind those before it.
_READS_AT_ONCE = 4


class SessionWatcher:
    """A signal only says which session to read again. A signal may have been on its way for long,
    but an answer is at least as new as its question."""

    def __init__(
        self, connection: Connection, tell: Callable[[Seen | Ended | Listed], None]
    ) -> None:
        self._connection = connection
        self._tell = tell
        self._remote: set[str] = set()  # these never become local
        self._queue: dict[str, None] = {}  # an ordered set
        self._reading: set[str] = set()
        self._listing: set[str] | None = None  # until `_with_seat` have all been read
        self._with_seat: set[str] = set()

    async def start(self) -> None:
        self._connection.on_close.append(partial(self._on_owner, ""))
        match = f"path_namespace='{logind.PATH}'"
        await watch_owner(self._connection, logind.NAME, match, self._on_owner, self._on_signal)

    async def find(self) -> None:
        """List the sessions. This starts logind if necessary."""
        answered: asyncio.Future[list[Any] | BusError] = asyncio.Future()
        self._list(answered.set_result)
        if not (await asyncio.wait([answered], timeout=TIMEOUT))[0]:
            raise BusError("logind did not answer in time.")
        if isinstance(error := answered.result(), BusError):
            raise error

    def read(self, path: str) -> None:
        """Before any other session that is waiting to be read."""
        self._queue = {path: None} | self._queue
        self._go_on()

    def _on_owner(self, owner: str) -> None:
        self._listing = None
        self._tell(Listed(None))
        if owner:
            self._list()

    def _on_signal(self, signal: Message) -> None:
        if signal.member == "SessionNew":
            self.read(signal.body[1])
        elif signal.member == "SessionRemoved":
            self._remote.discard(signal.body[1])
            self._tell(Ended(signal.body[1]))
        elif signal.member == "PropertiesChanged" and signal.body[0] == logind.SESSION:
            only_idleness = all(n.startswith("Idle") for n in [*signal.body[1], *signal.body[2]])
            if not only_idleness and signal.path not in self._remote:
                self.read(signal.path)

    def _list(self, then: Callable[[list[Any] | BusError], None] = lambda _: None) -> None:
        def on_listing(result: list[Any] | BusError) -> None:
            if not isinstance(result, BusError):
                self._listing = {path for *_, path in result[0]}
                self._with_seat = {path for *_, seat, path in result[0] if seat}
                self._remote &= self._listing
                others = self._listing - self._remote
                self._queue = dict.fromkeys([*self._with_seat, *self._queue, *others])
                self._go_on()
            then(result)

        self._connection.request(logind.manager_method("ListSessions"), on_listing)

    def _go_on(self) -> None:
        if self._listing is not None and not self._with_seat:
            paths, self._listing = self._listing, None
            self._tell(Listed(paths))
        while len(self._reading) < _READS_AT_ONCE and not self._connection.closed.is_set():
            if not (path := next((path for path in self._queue if path not in self._reading), "")):
                return
            del self._queue[path]
            self._reading.add(path)
            self._connection.request(
                logind.session_properties(path), partial(self._on_properties, path, now())
            )

    def _on_properties(self, path: str, asked: int, result: list[Any] | BusError) -> None:
        if isinstance(result, BusError) and not logind.has_ended(result):
            self._reading.discard(path)
            asyncio.get_running_loop().call_later(_RETRY_SECONDS, self.read, path)
            self._go_on()
            return
        properties = {} if isinstance(result, BusError) else plain(result[0])
        if properties.get("LockedHint") and not properties["Desktop"]:
            then = partial(self._on_inhibitors, path, asked, properties)
            self._connection.request(logind.manager_method("ListInhibitors"), then)
        else:
            self._report(path, asked, properties)

    def _on_inhibitors(
        self, path: str, asked: int, properties: dict[str, Any], result: list[Any] | BusError
    ) -> None:
        gnome = not isinstance(result, BusError) and logind.runs_gnome(
            properties["User"][0], result[0]
        )
        self._report(path, asked, properties | {"Desktop": "gnome" if gnome else ""})

    def _report(self, path: str, asked: int, properties: dict[str, Any]) -> None:
        self._reading.discard(path)
        self._with_seat.discard(path)
        if session := properties and logind.local(path, properties):
            if self._listing is not None:  # it may be newer than the listing
                self._listing.add(path)
            self._tell(Seen(session, asked))
        elif properties.get("Remote"):
            self._remote.add(path)
        else:
            self._tell(Ended(path))
        self._go_on()
