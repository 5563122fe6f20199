"""The daemon's D-Bus service: checks each call and its caller, and publishes state."""

import asyncio
import os
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import suppress
from importlib import resources
from typing import Any, Protocol

from dbus_next import introspection
from dbus_next.constants import NameFlag, RequestNameReply
from dbus_next.message import Message
from dbus_next.signature import Variant

from handlerd import accounts
from handlerd.bus import ERROR_PREFIX, NAME, PATH, PROPERTIES, attempts
from handlerd.bus.attempts import Attempts, check_may_act
from handlerd.bus.connection import BUS, BusError, Connection, bus_method, new_owner
from handlerd.bus.handlers import Handlers
from handlerd.bus.peers import polkit
from handlerd.errors import Failure, Refusal, bad_setup, internal_error
from handlerd.logs import log
from handlerd.machine import events
from handlerd.machine.effects import Prompt
from handlerd.machine.lock.journal import check_pause
from handlerd.machine.login.entry import Shape
from handlerd.mechanism import Ladder, Mechanism

MAX_PENDING = 64  # calls of one connection
_MAY_PAUSE = "org.handlerd.pause"
_LOGIN_OPTIONS = {"level": "u", "for-uid": "u", "service": "s", "language": "s"} | dict.fromkeys(
    ("wait", "or-password", "pin-only", "late-notices", "pinpad", "keyring", "ticket", "keys"), "b"
)

_XML = resources.files(__package__).joinpath(f"{NAME}.xml").read_text()
_INTERFACE = introspection.Node.parse(_XML).interfaces[0]
_SIGNALS = {signal.name: signal.signature for signal in _INTERFACE.signals}
_PROPERTIES = {entry.name: entry.signature for entry in _INTERFACE.properties}
_STANDARD = introspection.Node.default().interfaces[:3]  # Introspectable, Peer, Properties
_METHODS = {
    (interface.name, method.name): method
    for interface in (_INTERFACE, *_STANDARD)
    for method in interface.methods
}


class Pauses(Protocol):
    def start(self, user: str, seconds: int, caller_uid: int) -> None: ...
    def end(self, user: str, reason: str) -> None: ...


class Backend(attempts.Backend, Protocol):
    ready: asyncio.Event

    @property
    def pauses(self) -> Pauses: ...

    def is_authenticated(self, user: str) -> bool: ...
    def level(self, user: str) -> int: ...
    def ladder(self) -> Ladder: ...
    def properties(self) -> dict[str, Any]: ...
    async def refresh_enrollments(self) -> None: ...
    async def reload(self) -> None: ...
    async def pin_changed(self, reader: str, uid: int, shape: Shape | None) -> None: ...
    async def login_completed(self, user: str, service: str, by_card: bool) -> None: ...
    async def token_names(self, user: str) -> list[str]: ...
    async def card_owners(self) -> list[str]: ...
    async def may_log_in(self, user: str) -> bool: ...
    async def store_password(self, user: str, password: bytes) -> None: ...
    async def sign_for_ticket(self, grant: str, digest: bytes, uid: int) -> bytes: ...


class _StandardError(Exception):
    """(the last part of an org.freedesktop.DBus.Error name, its text)"""


class Service:
    def __init__(self, connection: Connection, backend: Backend) -> None:
        self._connection = connection
        self._backend = backend
        self._attempts = Attempts(connection, backend, self._show)
        self._tasks: set[asyncio.Task[None]] = set()
        self._pending: Counter[str] = Counter()
        self._asking_polkit: set[int] = set()  # user ids; the bus allows us only 128 open calls
        self._outside = Handlers(connection, backend.ladder, backend.post)
        self._published = backend.properties()
        self._handlers: dict[str, Callable[..., Awaitable[Any]]] = {
            "IsAuthenticated": self._is_authenticated,
            "GetLevel": self._get_level,
            "Authenticate": self._authenticate,
            "Login": self._login,
            "EnterPin": self._enter_pin,
            "ConfirmLastTry": self._confirm_last_try,
            "Cancel": self._cancel,
            "LoginCompleted": self._login_completed,
            "PinChanged": self._pin_changed,
            "PinChangedTo": self._pin_changed_to,
            "GetTokenNames": self._get_token_names,
            "GetCardOwners": lambda _: backend.card_owners(),
            "WantsPassword": self._wants_password,
            "StorePassword": self._store_password,
            "SignForTicket": self._sign_for_ticket,
            "Pause": self._pause,
            "Resume": self._resume,
            "Deauthenticate": self._deauthenticate,
            "RefreshEnrollments": self._refresh_enrollments,
            "Reload": self._reload,
            "RegisterHandler": self._register_handler,
            "Report": self._report,
            "Say": self._say,
            "Introspect": self._introspect,
            "Get": self._get,
            "GetAll": self._get_all,
            "Set": self._set,
        }
        connection.on_call = self._on_call
        connection.on_signal.append(self._on_signal)

    async def claim_name(self) -> None:
        request = bus_method("RequestName", "su", NAME, int(NameFlag.DO_NOT_QUEUE))
        try:
            (answer,) = await self._connection.call(request)
        except BusError as error:
            if error.name != f"{BUS}.Error.AccessDenied":
                raise
            raise bad_setup(
                f"The bus does not let this account own {NAME}; install the D-Bus policy "
                f"(etc/dbus/{NAME}.conf) and use the account that it names."
            ) from None
        if answer != RequestNameReply.PRIMARY_OWNER.value:
            raise bad_setup(f"Another handlerd already owns {NAME}; stop it first.")

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        self._connection.close()

    def emit(self, member: str, *body: object, to: str | None = None) -> None:
        self._signal(NAME, member, _SIGNALS[member], list(body), to)

    def ask_handler(self, mechanism: Mechanism, user: str) -> bool:
        """False if there is none."""
        if speaker := self._outside.speaker(mechanism):
            self.emit("HandlerAsked", mechanism.name, user, to=speaker)
        return bool(speaker)

    def answer_handler(self, mechanism: Mechanism, user: str, text: str) -> None:
        if speaker := self._outside.speaker(mechanism):
            self.emit("HandlerAnswered", mechanism.name, user, text, to=speaker)

    def publish(self) -> dict[str, Any]:
        """Announce the properties that have changed, and return them."""
        now, before = self._backend.properties(), self._published
        self._published = now
        if changed := {name: value for name, value in now.items() if before[name] != value}:
            if "Levels" in changed:  # a client needs both
                changed["UserLevels"] = now["UserLevels"]
            if "Watching" in changed:
                changed["Cards"] = now["Cards"]
            self._signal(PROPERTIES, "PropertiesChanged", "sa{sv}as", [NAME, _typed(changed), []])
        return changed

    def _signal(
        self, interface: str, member: str, signature: str, body: list[Any], to: str | None = None
    ) -> None:
        message = Message.new_signal(PATH, interface, member, signature, body)
        if to:
            message.destination = to
        self._connection.send(message)

    def _on_signal(self, signal: Message) -> None:
        match new_owner(signal):
            case (name, ""):
                self._outside.left(name)
                self._attempts.cancel(name)

    def _on_call(self, call: Message) -> None:
        method = _METHODS.get((call.interface or NAME, call.member))
        if not method or call.member not in self._handlers:
            self._connection.answer_peer(call)
            return
        if self._pending[call.sender] >= MAX_PENDING:
            problem = f"This connection has {MAX_PENDING} calls under way already."
            self._connection.reply_error(call, ERROR_PREFIX + Failure.LIMIT_EXCEEDED, problem)
            return
        self._pending[call.sender] += 1
        task = asyncio.create_task(self._answer(call, method))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _answer(self, call: Message, method: introspection.Method) -> None:
        try:
            if call.path != PATH and call.member != "Introspect":
                raise _StandardError("UnknownObject", f"The only object here is {PATH}.")
            if call.signature != method.in_signature:
                raise _StandardError("InvalidArgs", f"Expected ({method.in_signature}).")
            await self._backend.ready.wait()
            result = await self._handlers[call.member](call, *call.body)
            self._connection.reply(call, method.out_signature, [] if result is None else [result])
        except _StandardError as error:
            self._connection.reply_error(call, f"{BUS}.Error.{error.args[0]}", error.args[1])
        except Exception as error:  # noqa: BLE001 - a caller gets a name, never a traceback
            if not isinstance(error, Refusal):
                log.exception("a D-Bus method failed", method=call.member)
            refusal = error if isinstance(error, Refusal) else internal_error()
            self._connection.reply_error(call, ERROR_PREFIX + refusal.failure, str(refusal))
        finally:
            self._pending[call.sender] -= 1
            if not self._pending[call.sender]:
                del self._pending[call.sender]

    # Who is calling.

    async def _check_administrator(self, call: Message, also: str = "") -> None:
        allowed, uid = {0, os.geteuid()}, await self._connection.uid_of(call.sender)
        if also and uid not in allowed:
            with suppress(Refusal):
                allowed.add((await asyncio.to_thread(accounts.find, also)).pw_uid)
        if uid not in allowed:
            raise Refusal(Failure.PERMISSION_DENIED, "Only root may tell the daemon to do this.")

    async def _acting_for(self, call: Message, user: str) -> str:
        """The account's name, if the caller is that account or root."""
        account = await asyncio.to_thread(accounts.find, user)
        check_may_act(await self._connection.uid_of(call.sender), account.pw_uid)
        return account.pw_name

    # Attempts.

    async def _authenticate(self, call: Message, user: str, pin: str) -> None:
        await self._attempts.run(call.sender, user, pin)

    async def _login(self, call: Message, user: str, options: dict[str, Variant]) -> None:
        if any(_LOGIN_OPTIONS.get(name) != value.signature for name, value in options.items()):
            known = ", ".join(f"{name} ({kind})" for name, kind in _LOGIN_OPTIONS.items())
            raise _StandardError("InvalidArgs", f"The options are {known}.")
        given = {name.replace("-", "_"): value.value for name, value in options.items()}
        wait, level = given.pop("wait", False), given.pop("level", 0)
        await self._attempts.run(call.sender, user, None, wait, level or None, **given)

    def _show(self, caller: str, prompt: Prompt) -> None:
        tries = -1 if prompt.tries_left is None else prompt.tries_left
        self.emit("Prompt", prompt.ask, prompt.text, tries, to=caller)

    async def _enter_pin(self, call: Message, pin: str) -> None:
        self._attempts.enter_pin(call.sender, pin)

    async def _confirm_last_try(self, call: Message) -> None:
        self._attempts.confirm(call.sender)

    async def _cancel(self, call: Message) -> None:
        if not self._attempts.cancel(call.sender):
            raise Refusal(Failure.NOT_EXPECTED, "This connection has no attempt open.")

    # State.

    async def _is_authenticated(self, _: Message, user: str) -> bool:
        return self._backend.is_authenticated(user)

    async def _get_level(self, _: Message, user: str) -> int:
        return self._backend.level(user)

    async def _deauthenticate(self, call: Message, user: str) -> None:
        self._backend.post(events.Deauthenticate(await self._acting_for(call, user)))

    async def _pause(self, call: Message, user: str, seconds: int) -> None:
        user, uid = await self._acting_for(call, user), await self._connection.uid_of(call.sender)
        check_pause(seconds)
        if uid in self._asking_polkit:
            raise Refusal(Failure.LIMIT_EXCEEDED, "Answer the earlier request for a pause first.")
        if uid:
            self._asking_polkit.add(uid)
            try:
                await polkit.check(self._connection, call.sender, _MAY_PAUSE)
            finally:
                self._asking_polkit.discard(uid)
        self._backend.pauses.start(user, seconds, uid)

    async def _resume(self, call: Message, user: str) -> None:
        self._backend.pauses.end(await self._acting_for(call, user), "resumed")

    async def _login_completed(self, call: Message, user: str, service: str, card: bool) -> None:
        await self._backend.login_completed(await self._acting_for(call, user), service, card)

    async def _pin_changed(self, call: Message, reader: str, shape: Shape | None = None) -> None:
        await self._backend.pin_changed(reader, await self._connection.uid_of(call.sender), shape)

    async def _pin_changed_to(self, call: Message, reader: str, letters: bool, size: int) -> None:
        await self._pin_changed(call, reader, Shape(letters, min(size, attempts.MAX_PIN)))

    async def _get_token_names(self, call: Message, user: str) -> list[str]:
        return await self._backend.token_names(await self._acting_for(call, user))

    async def _wants_password(self, call: Message, user: str) -> bool:
        return await self._backend.may_log_in(await self._acting_for(call, user))

    async def _store_password(self, call: Message, user: str, password: bytes) -> None:
        if await self._connection.uid_of(call.sender):
            raise Refusal(Failure.PERMISSION_DENIED, "Only root may store a password.")
        await self._backend.store_password(await self._acting_for(call, user), password)

    async def _sign_for_ticket(self, call: Message, grant: str, digest: bytes) -> bytes:
        uid = await self._connection.uid_of(call.sender)
        return await self._backend.sign_for_ticket(grant, digest, uid)

    async def _refresh_enrollments(self, call: Message) -> None:
        await self._check_administrator(call, also="handlerd-refresh")
        await self._backend.refresh_enrollments()

    async def _reload(self, call: Message) -> None:
        await self._check_administrator(call)
        await self._backend.reload()

    # Outside handlers.

    async def _register_handler(self, call: Message, mechanism: str) -> None:
        await self._outside.register(
            call.sender, await self._connection.uid_of(call.sender), mechanism
        )

    async def _report(self, call: Message, mechanism: str, user: str, success: bool) -> None:
        self._outside.report(call.sender, mechanism, user, success)

    async def _say(self, call: Message, name: str, user: str, text: str, question: bool) -> None:
        self._outside.say(call.sender, name, user, text, question)

    # The standard interfaces.

    async def _introspect(self, call: Message) -> str:
        node = introspection.Node()
        parent = call.path.rstrip("/") + "/"
        if call.path == PATH:
            node.interfaces = [*_STANDARD, _INTERFACE]
        elif PATH.startswith(parent):
            child = PATH.removeprefix(parent).partition("/")[0]
            node.nodes = [introspection.Node(child, is_root=False)]
        return node.tostring()

    async def _get_all(self, _: Message, interface: str) -> dict[str, Variant]:
        return _typed(self._published) if interface in (NAME, "") else {}

    async def _get(self, call: Message, interface: str, name: str) -> Variant:
        if (value := (await self._get_all(call, interface)).get(name)) is None:
            raise _StandardError("UnknownProperty", "There is no such property.")
        return value

    async def _set(self, *_: object) -> None:
        raise _StandardError("PropertyReadOnly", "Every property here is read-only.")


def _typed(values: dict[str, Any]) -> dict[str, Variant]:
    return {name: Variant(_PROPERTIES[name], value) for name, value in values.items()}
