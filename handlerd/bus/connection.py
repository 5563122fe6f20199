"""A connection to a bus, with workarounds for the faults of dbus-next 0.2.3."""

import asyncio
import os
import socket
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Any, Self

from dbus_next._private.constants import HeaderField
from dbus_next._private.unmarshaller import Unmarshaller
from dbus_next.aio.message_bus import MessageBus
from dbus_next.constants import BusType, MessageFlag, MessageType
from dbus_next.errors import AuthError, DBusError, InvalidAddressError
from dbus_next.message import Message

from handlerd.errors import Failure, Refusal

BUS = "org.freedesktop.DBus"
BUS_PATH = "/org/freedesktop/DBus"
TIMEOUT = 10.0
MAX_MESSAGE = 4096  # bytes, for a call or a signal sent directly to us
_READ_AT_ONCE = 16


class BusError(Refusal):
    """An error reply, or no reply at all."""

    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(Failure.UNAVAILABLE, message)
        self.name = name


class _FullSocketGuard:
    """dbus-next closes the connection on BlockingIOError. It waits if told that 0 bytes were
    sent."""

    def __init__(self, sock: socket.socket) -> None:
        self._sock = sock

    def send(self, data: memoryview) -> int:
        try:
            return self._sock.send(data)
        except BlockingIOError:
            return 0

    def sendmsg(self, *_: object) -> int:
        raise NotImplementedError("handlerd sends no file descriptors")


class _Unmarshaller(Unmarshaller):
    """Parsing a huge call or signal would take seconds, so its arguments all read as None."""

    _in_header = True
    _skipping = False

    def read_argument(self, type_: Any) -> Any:
        if self._skipping:
            return None
        if not self._in_header:
            return super().read_argument(type_)
        self._in_header = False
        fields = super().read_argument(type_)
        to_us = any(code == HeaderField.DESTINATION.value for code, _ in fields)
        is_reply = self.buf[1] in (MessageType.METHOD_RETURN.value, MessageType.ERROR.value)
        self._skipping = len(self.buf) > MAX_MESSAGE and to_us and not is_reply
        return fields


class _Bus(MessageBus):
    def __init__(
        self,
        receive: Callable[[Message], None],
        closed: Callable[[], None],
        descriptors: bool,
        kind: BusType,
    ) -> None:
        super().__init__(bus_type=kind, negotiate_unix_fd=descriptors)
        self._writer.sock = _FullSocketGuard(self._sock)
        self._receive = receive
        self._closed = closed

    def write(self, message: Message) -> None:
        """Send now rather than on the loop's next turn."""
        if self.connected:
            message.serial = message.serial or self.next_serial()
            self._writer.buffer_message(message)
            self._writer.write_callback()
            if self._writer.buf is not None:
                self._writer.schedule_write()

    def close(self) -> None:
        self._finalize()

    def _create_unmarshaller(self) -> Unmarshaller:
        return _Unmarshaller(self._stream, self._sock if self._negotiate_unix_fd else None)

    async def _auth_readline(self) -> str:
        line = b""
        while not line.endswith(b"\r\n"):
            if not (byte := await self._loop.sock_recv(self._sock, 1)):
                raise EOFError  # the library would spin here for ever
            line += byte
        return line[:-2].decode()

    def _message_reader(self) -> None:
        """Read a few messages and yield, so that a flood cannot keep a removal waiting."""
        for _ in range(_READ_AT_ONCE):
            try:
                if self._disconnected or not (message := self._unmarshaller.unmarshall()):
                    return
            except (EOFError, OSError):
                self.close()
                return
            except Exception as error:  # noqa: BLE001 - the following messages are still intact
                _log().warning("skipping a D-Bus message", error=type(error).__name__)
                message = None
            self._unmarshaller = self._create_unmarshaller()
            if message:
                (self._receive if self.unique_name else self._on_message)(message)
                if message.member == "Unauthenticated":
                    break  # so that the lock starts before anything more is parsed
        self._loop.remove_reader(self._fd)
        self._loop.call_soon(self._resume_reading)

    def _resume_reading(self) -> None:
        if not self._disconnected:
            self._loop.add_reader(self._fd, self._message_reader)
            self._message_reader()  # the stream may have buffered more

    def _finalize(self, err: Exception | None = None) -> None:
        if not self._disconnected:
            self._user_disconnect = True  # or the error goes to a future that nobody reads
            super()._finalize(err or EOFError())
            with suppress(OSError):
                self._stream.close()
            self._sock.close()
            self._closed()


class Connection:
    """Messages are handled strictly in the order in which they arrive."""

    def __init__(self, descriptors: bool, kind: BusType) -> None:
        self._gone = f"The {kind.name.lower()} bus has gone."
        self.on_call: Callable[[Message], None] = self.answer_peer
        self.on_signal: list[Callable[[Message], None]] = []
        self.on_close: list[Callable[[], object]] = []
        self.closed = asyncio.Event()
        self._pending: dict[int, tuple[str, Callable[[list[Any] | BusError], None]]] = {}
        self._bus = _Bus(self._receive, self._on_closed, descriptors, kind)

    @classmethod
    async def open(cls, descriptors: bool = False, session_bus: bool = False) -> Self:
        """With `descriptors`, a reply that is one file descriptor is the caller's to close."""
        kind = BusType.SESSION if session_bus else BusType.SYSTEM
        try:
            connection = cls(descriptors, kind)
            try:
                await asyncio.wait_for(connection._bus.connect(), TIMEOUT)
            except BaseException:
                connection.close()
                raise
        except (OSError, EOFError, AuthError, DBusError, InvalidAddressError) as error:
            where = os.environ.get(f"DBUS_{kind.name}_BUS_ADDRESS", "its usual address")
            raise BusError(
                f"Cannot reach the {kind.name.lower()} bus at {where} "
                f"({str(error) or 'no answer'}); check that D-Bus is running."
            ) from None
        return connection

    @classmethod
    async def reopen(cls, descriptors: bool = False) -> Self:
        """Keep trying until the bus is back."""
        delay = 0.05
        while True:
            await asyncio.sleep(delay)
            with suppress(BusError):
                return await cls.open(descriptors)
            delay = min(delay * 2, 2)

    def close(self) -> None:
        self._bus.close()

    def send(self, message: Message) -> None:
        self._bus.write(message)

    def reply(self, call: Message, signature: str = "", body: Sequence[Any] = ()) -> None:
        if not call.flags & MessageFlag.NO_REPLY_EXPECTED:
            self.send(Message.new_method_return(call, signature, list(body)))

    def reply_error(self, call: Message, name: str, text: str) -> None:
        if not call.flags & MessageFlag.NO_REPLY_EXPECTED:
            self.send(Message.new_error(call, name, text))

    def answer_peer(self, call: Message) -> None:
        """What every connection answers: Ping, and an error to anything else."""
        if (call.interface, call.member) == (f"{BUS}.Peer", "Ping"):
            self.reply(call)
        else:
            self.reply_error(call, f"{BUS}.Error.UnknownMethod", "There is no such method here.")

    def request(self, message: Message, then: Callable[[list[Any] | BusError], None]) -> None:
        """Call a method; `then` runs before any message that follows the reply is handled."""
        if self.closed.is_set():
            then(BusError(self._gone))
            return
        message.serial = self._bus.next_serial()
        self._pending[message.serial] = (message.destination, then)
        self.send(message)

    async def call(self, message: Message, timeout: float | None = TIMEOUT) -> list[Any]:
        return await self.start_call(message, timeout)

    def start_call(self, message: Message, timeout: float | None = TIMEOUT) -> Awaitable[list[Any]]:
        """Like `call`, but the message is sent now, not when the result is awaited."""
        future: asyncio.Future[list[Any] | BusError] = asyncio.get_running_loop().create_future()
        self.request(message, lambda result: None if future.done() else future.set_result(result))
        return self._result(message, future, timeout)

    async def _result(
        self, message: Message, future: Awaitable[list[Any] | BusError], timeout: float | None
    ) -> list[Any]:
        try:
            async with asyncio.timeout(timeout):
                result = await future
        except TimeoutError:
            raise BusError(f"{message.interface} did not answer in time.") from None
        finally:
            self._pending.pop(message.serial, None)
        if isinstance(result, BusError):
            raise result
        return result

    async def uid_of(self, unique_name: str) -> int:
        return int((await self.call(bus_method("GetConnectionUnixUser", "s", unique_name)))[0])

    def _receive(self, message: Message) -> None:
        try:
            if None in message.body:
                if message.message_type is MessageType.METHOD_CALL:
                    problem = f"The call is larger than {MAX_MESSAGE} bytes."
                    self.reply_error(message, f"{BUS}.Error.LimitsExceeded", problem)
            elif message.message_type is MessageType.SIGNAL:
                for handler in self.on_signal:
                    handler(message)
            elif message.message_type is MessageType.METHOD_CALL:
                self.on_call(message)
            else:
                self._on_reply(message)
        except Exception:  # noqa: BLE001 - one message must not end the connection
            _log().exception("cannot handle a D-Bus message", member=message.member)
        for descriptor in message.unix_fds:
            os.close(descriptor)

    def _on_reply(self, reply: Message) -> None:
        if reply.reply_serial not in self._pending:
            return
        asked, then = self._pending[reply.reply_serial]
        failed = reply.message_type is MessageType.ERROR
        # Who owns a well-known name is not known here; the bus policy checks those replies.
        if reply.sender not in (asked, BUS) and (asked == BUS or asked.startswith(":")):
            return
        del self._pending[reply.reply_serial]
        if reply.signature == "h":
            reply.body = [reply.unix_fds.pop(reply.body[0])]
            os.set_inheritable(reply.body[0], False)  # a locker must not hold our sleep inhibitor
        text = reply.body[0] if reply.signature.startswith("s") else reply.error_name
        then(BusError(text, reply.error_name) if failed else reply.body)

    def _on_closed(self) -> None:
        self.closed.set()
        for handler in self.on_close:
            handler()
        while self._pending:
            _, (_, then) = self._pending.popitem()
            then(BusError(self._gone))


def _log() -> Any:
    """Importing structlog takes as long as all the rest of `handlerd status`."""
    from handlerd.logs import log

    return log


def bus_method(member: str, signature: str = "", *body: Any) -> Message:
    """A call to the bus itself."""
    return Message(BUS, BUS_PATH, BUS, member, signature=signature, body=list(body))


def owner_rule(name: str) -> str:
    """The match rule for changes of this name's owner."""
    return f"type='signal',sender='{BUS}',member='NameOwnerChanged',arg0='{name}'"


def new_owner(signal: Message) -> tuple[str, str] | None:
    """(name, its owner or "") if this is the bus itself announcing a change."""
    if (signal.sender, signal.member) == (BUS, "NameOwnerChanged"):
        return signal.body[0], signal.body[2]
    return None
