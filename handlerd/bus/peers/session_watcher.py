"""Caches logind's local sessions, so that a lock needs no lookup."""

import asyncio
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from dbus_next.message import Message

from handlerd.bus.client import plain
from handlerd.bus.connection import TIMEOUT, BusError, Connection
from handlerd.bus.follower import watch_owner
from handlerd.bus.peers import logind
from handlerd.machine.lock.events import Session

_RETRY_SECONDS = 5.0


class SessionWatcher:
    """`tell` gets all the sessions after each change, or None while they are not known.

    Replies are handled in callbacks, so that none can overwrite what a later signal has said.
    """

    def __init__(
        self, connection: Connection, tell: Callable[[tuple[Session, ...] | None], None]
    ) -> None:
        self._connection = connection
        self._tell = tell
        self._sessions: dict[str, Session] = {}  # by path
        self._logind = ""
        self._known = False
        self._listed = False
        self._unanswered = 0
        self._retry: asyncio.TimerHandle | None = None
        self._waiting: list[asyncio.Future[BusError | None]] = []

    async def start(self) -> None:
        self._connection.on_close.append(partial(self._on_owner, ""))
        match = f"path_namespace='{logind.PATH}'"
        await watch_owner(self._connection, logind.NAME, match, self._on_owner, self._on_signal)

    def refresh(self) -> None:
        """logind sends no signal for a session that has ended but whose processes linger."""
        self._ask(logind.manager_method("ListSessions"), self._on_listing)

    async def find(self) -> None:
        """Returns once `tell` has been given the sessions. This starts logind if necessary."""
        self._waiting.append(result := asyncio.get_running_loop().create_future())
        self.refresh()
        await asyncio.wait([result], timeout=TIMEOUT)
        if (
            error := result.result()
            if result.done()
            else BusError("logind did not answer in time.")
        ):
            raise error

    def _on_owner(self, owner: str) -> None:
        self._logind = owner
        self._forget()
        if owner:
            self.refresh()

    def _on_signal(self, signal: Message) -> None:
        if signal.member in ("SessionNew", "SessionRemoved"):
            self._read(signal.body[1])
        elif signal.member == "PropertiesChanged" and signal.body[0] == logind.SESSION:
            changed = plain(signal.body[1])
            if "LockedHint" in changed and (session := self._sessions.get(signal.path)):
                self._sessions[signal.path] = replace(session, locked=changed["LockedHint"])
                self._publish()
            elif not all(name.startswith("Idle") for name in [*changed, *signal.body[2]]):
                self._read(signal.path)

    def _on_listing(self, result: list[Any] | BusError) -> None:
        if isinstance(result, BusError):
            self._fail(result)
            return
        self._listed = True
        for path in dict.fromkeys([*self._sessions, *(row[-1] for row in result[0])]):
            self._read(path)

    def _read(self, path: str) -> None:
        self._ask(logind.session_properties(path), partial(self._on_properties, path))

    def _on_properties(self, path: str, result: list[Any] | BusError) -> None:
        if not isinstance(result, BusError) and (session := logind.local(path, plain(result[0]))):
            started = self._sessions.get(path, session).started  # each conversion differs a little
            self._sessions[path] = replace(session, started=started)
        elif isinstance(result, BusError) and not logind.has_ended(result):
            self._fail(result)
        else:
            self._sessions.pop(path, None)

    def _ask(self, message: Message, then: Callable[[list[Any] | BusError], None]) -> None:
        def on_reply(result: list[Any] | BusError) -> None:
            self._unanswered -= 1
            then(result)
            if self._listed and not self._unanswered:
                self._known = True
            self._publish()

        self._unanswered += 1
        self._connection.request(message, on_reply)

    def _publish(self) -> None:
        if self._known:
            self._tell(tuple(self._sessions.values()))
            self._wake(None)

    def _forget(self) -> None:
        self._known = self._listed = False
        self._tell(None)

    def _fail(self, error: BusError) -> None:
        if self._logind and not self._retry:
            self._retry = asyncio.get_running_loop().call_later(_RETRY_SECONDS, self._try_again)
        self._forget()
        self._wake(error)

    def _try_again(self) -> None:
        self._retry = None
        if self._logind and not self._known:
            self.refresh()

    def _wake(self, error: BusError | None) -> None:
        while self._waiting:
            self._waiting.pop().set_result(error)
