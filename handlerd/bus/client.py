"""Calling the daemon."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from dbus_next.message import Message
from dbus_next.signature import Variant

from handlerd.bus import ERROR_PREFIX, NAME, PATH, PROPERTIES
from handlerd.bus.connection import BUS, TIMEOUT, BusError, Connection, bus_method
from handlerd.errors import Failure, Refusal

if TYPE_CHECKING:  # `status` and `session` start faster and smaller without the machine
    from handlerd.machine.login.entry import Shape


@dataclass(frozen=True)
class Question:
    kind: str
    text: str
    tries_left: int | None


def get_all(owner: str) -> Message:
    return Message(owner, PATH, PROPERTIES, "GetAll", signature="s", body=[NAME])


def plain(variants: dict[str, Variant]) -> dict[str, Any]:
    return {name: variant.value for name, variant in variants.items()}


class Client:
    """Talks only to the daemon process that runs now, so a PIN never goes to a later one."""

    def __init__(self, connection: Connection, owner: str) -> None:
        self._connection = connection
        self._owner = owner

    @classmethod
    async def find(cls, connection: Connection) -> "Client":
        try:
            (owner,) = await connection.call(bus_method("GetNameOwner", "s", NAME))
        except BusError as error:
            if error.name == f"{BUS}.Error.NameHasNoOwner":
                raise BusError(
                    "The daemon is not running; start handlerd.service or `handlerd run`."
                ) from None
            raise
        return cls(connection, owner)

    async def properties(self) -> dict[str, Any]:
        (values,) = await self._connection.call(get_all(self._owner))
        return plain(values)

    async def refresh_enrollments(self) -> None:
        await self._call("RefreshEnrollments", timeout=60)  # it may have a large CRL to read

    async def pin_changed(self, reader: str, shape: "Shape | None" = None) -> None:
        if shape:
            await self._call("PinChangedTo", "sbu", reader, shape.letters, shape.length)
        else:
            await self._call("PinChanged", "s", reader)

    async def pause(self, user: str, seconds: int) -> None:
        await self._call("Pause", "su", user, seconds, timeout=None)  # polkit may ask the person

    async def resume(self, user: str) -> None:
        await self._call("Resume", "s", user)

    async def token_names(self, user: str) -> list[str]:
        return list((await self._call("GetTokenNames", "s", user))[0])

    async def authenticate(self, user: str, pin: str) -> None:
        await self._call("Authenticate", "ss", user, pin, timeout=None)

    async def login(
        self,
        user: str,
        wait: bool,
        answer: Callable[[Question], Awaitable[str | None]],
        level: int = 0,
    ) -> None:
        """`answer` shows each prompt. It returns the person's reply, or None to cancel."""
        questions: asyncio.Queue[Question] = asyncio.Queue()

        def on_signal(signal: Message) -> None:
            if (signal.sender, signal.interface, signal.member) == (self._owner, NAME, "Prompt"):
                kind, text, tries = signal.body
                questions.put_nowait(Question(kind, text, None if tries < 0 else tries))

        async def converse() -> None:
            while True:
                question = await questions.get()
                reply = await answer(question)
                if question.kind not in ("enter-pin", "last-try"):
                    continue
                with suppress(Refusal):  # if the attempt is over, its own reply says why
                    if reply is None:
                        await self._call("Cancel")
                    elif question.kind == "enter-pin":
                        await self._call("EnterPin", "s", reply)
                    else:
                        await self._call("ConfirmLastTry")

        self._connection.on_signal.append(on_signal)
        options = {"wait": Variant("b", wait), "level": Variant("u", level)}
        options |= dict.fromkeys(("late-notices", "pin-only", "keys"), Variant("b", True))
        tasks = [
            asyncio.create_task(self._call("Login", "sa{sv}", user, options, timeout=None)),
            asyncio.create_task(converse()),
        ]
        try:
            await next(asyncio.as_completed(tasks))
        finally:
            self._connection.on_signal.remove(on_signal)
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)

    async def _call(
        self, member: str, signature: str = "", *body: object, timeout: float | None = TIMEOUT
    ) -> list[Any]:
        message = Message(self._owner, PATH, NAME, member, signature=signature, body=list(body))
        try:
            return await self._connection.call(message, timeout)
        except BusError as error:
            failure = error.name.removeprefix(ERROR_PREFIX)
            if failure in set(Failure):
                raise Refusal(Failure(failure), str(error)) from None
            raise


def describe_card(properties: dict[str, Any], reader: str) -> str:
    """Why the card in this reader is not watched as usual, or needs attention. Empty if neither."""
    card = properties.get("Cards", {}).get(reader)
    if not card or (card["ownership"] == "known" and not card["problem"]):
        return ""
    users = " and ".join(properties["Owners"][reader])
    watched = {
        "known": f"locks for {users}.",
        "presumed": f"is only presumed to belong to {users}, and locks for them.",
        "unread": "has no known owner yet, so it locks for nobody.",
    }.get(card["ownership"], "belongs to no account, so it locks for nobody.")
    return f"The card in {reader} {watched} {card['problem']}".strip()


def other_token(properties: dict[str, Any], user: str, pulled: str = "") -> str:
    """The name of a token that keeps this person's screen open. Empty if levels decide that."""
    owners = {} if properties.get("Levels") else properties.get("Owners", {})
    for reader in owners.keys() - {pulled}:
        if owners[reader].get(user):
            return str(properties["Cards"][reader].get("name", reader))
    return ""


async def fetch_properties() -> dict[str, Any]:
    """The daemon's properties, read over a new connection."""
    connection = await Connection.open()
    try:
        return await (await Client.find(connection)).properties()
    finally:
        connection.close()
