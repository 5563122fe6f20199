"""Pairing through BlueZ. Both people compare a number, which makes the link's key authenticated."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any

from dbus_next.message import Message
from dbus_next.signature import Variant

from handlerd.bus import PROPERTIES
from handlerd.bus.connection import BusError, Connection, bus_method
from handlerd.errors import Failure, Refusal

_NAME, _AGENT = "org.bluez", "/org/handlerd/PairingAgent"
_ADAPTER, _DEVICE = f"{_NAME}.Adapter1", f"{_NAME}.Device1"
_AGENTS = "/org/bluez", f"{_NAME}.AgentManager1"
_CLASSIC = {"Transport": Variant("s", "bredr")}
_POLL = 0.2
SECONDS = 120

Compare = Callable[[str, int], Awaitable[bool]]  # the other's address, and the number


async def pair_with_token(adapter: str, address: str, compare: Compare) -> str:
    """Returns the address of our own adapter."""
    async with _pairing(adapter, compare) as bluez:
        await bluez.call(bluez.adapter, _ADAPTER, "SetDiscoveryFilter", "a{sv}", _CLASSIC)
        device = f"{bluez.adapter}/dev_{address.replace(':', '_')}"
        with suppress(BusError):  # an old key may not be an authenticated one
            await bluez.call(bluez.adapter, _ADAPTER, "RemoveDevice", "o", device)
        await bluez.call(bluez.adapter, _ADAPTER, "StartDiscovery")
        while device not in await bluez.objects():
            await asyncio.sleep(_POLL)
        await bluez.call(bluez.adapter, _ADAPTER, "StopDiscovery")
        await bluez.call(device, _DEVICE, "Pair")
        if device not in bluez.confirmed:
            await bluez.call(bluez.adapter, _ADAPTER, "RemoveDevice", "o", device)
            raise Refusal(Failure.UNTRUSTED, "That device pairs without showing a number.")
        return await bluez.own_address()


async def pair_with_host(adapter: str, waiting: Callable[[str], None], compare: Compare) -> str:
    """The host's address. `waiting` is told our own. Afterwards we are undiscoverable."""
    async with _pairing(adapter, compare) as bluez:
        await bluez.call(*_AGENTS, "RequestDefaultAgent", "o", _AGENT)
        try:
            await bluez.set("Discoverable", True)
            waiting(await bluez.own_address())
            while True:
                for path, interfaces in (await bluez.objects()).items():
                    if path in bluez.confirmed and interfaces[_DEVICE]["Paired"].value:
                        return str(interfaces[_DEVICE]["Address"].value)
                await asyncio.sleep(_POLL)
        finally:
            await bluez.set("Discoverable", False)
            # A separate property in newer BlueZ.
            await bluez.set("Connectable", True, optional=True)


class _BlueZ:
    """Also the agent that BlueZ asks, which accepts nothing but a comparison of numbers."""

    def __init__(self, connection: Connection, owner: str, compare: Compare) -> None:
        self.adapter = ""
        self.confirmed: set[str] = set()
        self._connection = connection
        self._owner = owner
        self._compare = compare
        self._asking: asyncio.Task[None] | None = None
        connection.on_call = self._on_call

    async def call(self, path: str, interface: str, member: str, *signature_and_body: Any) -> Any:
        signature, *body = signature_and_body or ("",)
        message = Message(self._owner, path, interface, member, signature=signature, body=body)
        return await self._connection.call(message, SECONDS)

    async def objects(self) -> Any:
        return (await self.call("/", "org.freedesktop.DBus.ObjectManager", "GetManagedObjects"))[0]

    async def own_address(self) -> str:
        return str((await self.objects())[self.adapter][_ADAPTER]["Address"].value)

    async def set(self, name: str, value: bool, optional: bool = False) -> None:
        with suppress(*[BusError] * optional):
            await self.call(
                self.adapter, PROPERTIES, "Set", "ssv", _ADAPTER, name, Variant("b", value)
            )

    def _on_call(self, call: Message) -> None:
        if call.sender != self._owner:
            self._connection.answer_peer(call)
        elif call.member == "RequestConfirmation" and not (
            self._asking and not self._asking.done()
        ):
            self._asking = asyncio.create_task(self._confirm(call, *call.body))
        elif call.member in ("Cancel", "Release"):
            if self._asking:
                self._asking.cancel()
            self._connection.reply(call)
        else:
            self._reject(call)

    async def _confirm(self, call: Message, device: str, number: int) -> None:
        if await self._compare(device.rpartition("dev_")[2].replace("_", ":"), number):
            self.confirmed.add(device)
            self._connection.reply(call)
        else:
            self._reject(call)

    def _reject(self, call: Message) -> None:
        self._connection.reply_error(call, f"{_NAME}.Error.Rejected", "Rejected.")


@asynccontextmanager
async def _pairing(adapter: str, compare: Compare) -> AsyncIterator[_BlueZ]:
    connection = await Connection.open()
    try:
        try:
            (owner,) = await connection.call(bus_method("GetNameOwner", "s", _NAME))
        except BusError:
            raise BusError("BlueZ is not running; start bluetooth.service.") from None
        bluez = _BlueZ(connection, owner, compare)
        adapters = [path for path, has in (await bluez.objects()).items() if _ADAPTER in has]
        bluez.adapter = min((path for path in adapters if path.endswith(adapter)), default="")
        if not bluez.adapter:
            raise BusError(f"There is no Bluetooth adapter {adapter}".strip() + ".")
        await bluez.set("Powered", True)
        await bluez.call(*_AGENTS, "RegisterAgent", "os", _AGENT, "DisplayYesNo")
        async with asyncio.timeout(SECONDS):
            yield bluez
    except TimeoutError:
        raise Refusal(Failure.TIMEOUT, f"The pairing did not finish within {SECONDS} s.") from None
    except BusError as error:
        if not error.name.startswith(_NAME):
            raise
        raise Refusal(Failure.CANCELLED, f"The pairing failed: {error}.") from None
    finally:
        connection.close()
