"""Outside handlers: which bus connection is registered for which mechanism."""

import asyncio
from collections.abc import Callable

from dbus_next.message import Message

from handlerd import accounts
from handlerd.bus.connection import BUS, BusError, Connection, bus_method, owner_rule
from handlerd.errors import Failure, Refusal
from handlerd.machine import events
from handlerd.mechanism import Ladder, Mechanism
from handlerd.text import printable

_PING_SECONDS = 5.0
_MAX_TEXT = 200


class Handlers:
    def __init__(
        self,
        connection: Connection,
        ladder: Callable[[], Ladder],
        post: Callable[[events.Event], None],
    ) -> None:
        self._connection = connection
        self._ladder = ladder
        self._post = post
        self._registered: dict[Mechanism, str] = {}  # their unique names
        self._followed: dict[str, asyncio.Task[None]] = {}

    def speaker(self, mechanism: Mechanism) -> str | None:
        return self._registered.get(mechanism)

    async def register(self, sender: str, uid: int, name: str) -> None:
        mechanism = self._listed(name)
        if (
            not mechanism
            or (await asyncio.to_thread(accounts.find, mechanism.account)).pw_uid != uid
        ):
            raise _denied()
        if sender not in self._followed:
            self._followed[sender] = asyncio.create_task(self._watch(sender))
            self._connection.send(bus_method("AddMatch", "s", owner_rule(sender)))
            if not (await self._connection.call(bus_method("NameHasOwner", "s", sender)))[0]:
                self.left(sender)
        if sender in self._followed and self._registered.setdefault(mechanism, sender) != sender:
            raise Refusal(Failure.NOT_EXPECTED, "Another connection has this mechanism.")

    def report(self, sender: str, name: str, user: str, success: bool) -> None:
        """It waits for nothing, so reports count in the order in which they were sent."""
        self._post(events.Reported(self._spoken_for(sender, name, user), user, success))

    def say(self, sender: str, name: str, user: str, text: str, is_question: bool) -> None:
        mechanism = self._spoken_for(sender, name, user)
        if len(text) > _MAX_TEXT:
            raise Refusal(Failure.LIMIT_EXCEEDED, f"A text has at most {_MAX_TEXT} characters.")
        self._post(events.HandlerSpoke(mechanism, user, printable(text), is_question))

    def _spoken_for(self, sender: str, name: str, user: str) -> Mechanism:
        if not (mechanism := self._listed(name)) or self._registered.get(mechanism) != sender:
            raise _denied()
        if not 0 < len(user) <= accounts.MAX_NAME:
            raise Refusal(Failure.UNKNOWN_USER, "A report is about one account.")
        return mechanism

    def left(self, sender: str) -> None:
        if sender in self._followed:
            self._followed.pop(sender).cancel()
            self._connection.send(bus_method("RemoveMatch", "s", owner_rule(sender)))
            for mechanism in [m for m, name in self._registered.items() if name == sender]:
                del self._registered[mechanism]
                self._post(events.HandlerLeft(mechanism))

    async def _watch(self, sender: str) -> None:
        """If the handler hangs, its earlier reports stop counting."""
        while not self._connection.closed.is_set():
            await asyncio.sleep(_PING_SECONDS)
            try:
                await self._connection.call(
                    Message(sender, "/", f"{BUS}.Peer", "Ping"), _PING_SECONDS
                )
            except BusError as error:
                for mechanism, name in list(self._registered.items()):
                    if name == sender and not error.name:  # even an error is an answer
                        self._post(events.HandlerLeft(mechanism))

    def _listed(self, name: str) -> Mechanism | None:
        return next(
            (m for own in self._ladder() for m in own if m.name == name and m.account), None
        )


def _denied() -> Refusal:
    return Refusal(Failure.PERMISSION_DENIED, "The caller is not this mechanism's handler.")
