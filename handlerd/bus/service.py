"""The D-Bus face of the daemon: checks each call and its caller, and publishes state."""

import asyncio
import itertools
import os
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from importlib import resources
from typing import Any, Protocol

from dbus_next import introspection
from dbus_next.constants import NameFlag, RequestNameReply
from dbus_next.message import Message
from dbus_next.signature import Variant

from handlerd import accounts
from handlerd.bus import ERROR_PREFIX, NAME, PATH, PROPERTIES
from handlerd.bus.connection import BUS, BusError, Connection, bus_method, new_owner, owner_rule
from handlerd.bus.handlers import Handlers
from handlerd.errors import Failure, Refusal, bad_setup, cancelled, internal_error
from handlerd.logs import audit, log
from handlerd.machine import events
from handlerd.machine.effects import Ask, Prompt
from handlerd.mechanism import Ladder, Mechanism

MAX_ATTEMPTS = 8  # for each user id
MAX_PENDING = 64  # calls of one connection
MAX_PROMPTS = 50  # of one attempt
MAX_PIN = 64

_NUMBERS = itertools.count(1)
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


class Backend(Protocol):
    ready: asyncio.Event

    def post(self, event: events.Event) -> None: ...
    def is_authenticated(self, user: str) -> bool: ...
    def level(self, user: str) -> int: ...
    def ladder(self) -> Ladder: ...
    def properties(self) -> dict[str, Any]: ...
    async def refresh_enrollments(self) -> None: ...
    async def reload(self) -> None: ...
    async def log_in(
        self, begin: events.Begin, uid: int, prompt: Callable[[Prompt], None]
    ) -> None: ...


class _StandardError(Exception):
    """(the last part of an org.freedesktop.DBus.Error name, its text)"""


@dataclass
class _Attempt:
    number: int
    task: asyncio.Task[Any] | None = None
    uid: int | None = None
    asked: Ask | None = None
    prompts: int = 0


class Service:
    def __init__(self, connection: Connection, backend: Backend) -> None:
        self._connection = connection
        self._backend = backend
        self._attempts: dict[str, _Attempt] = {}  # by the caller's unique name
        self._tasks: set[asyncio.Task[None]] = set()
        self._pending: Counter[str] = Counter()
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
            "Deauthenticate": self._deauthenticate,
            "RefreshEnrollments": self._refresh_enrollments,
            "Reload": self._reload,
            "RegisterHandler": self._register_handler,
            "Report": self._report,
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

    def publish(self) -> None:
        """Announce the properties that have changed."""
        now, before = self._backend.properties(), self._published
        self._published = now
        if changed := {name: value for name, value in now.items() if before[name] != value}:
            if "Levels" in changed:  # they are of use only together
                changed["UserLevels"] = now["UserLevels"]
            self._signal(PROPERTIES, "PropertiesChanged", "sa{sv}as", [NAME, _typed(changed), []])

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
                if (attempt := self._attempts.get(name)) and attempt.task:
                    attempt.task.cancel()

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

    async def _uid(self, call: Message) -> int:
        (uid,) = await self._connection.call(bus_method("GetConnectionUnixUser", "s", call.sender))
        return int(uid)

    async def _check_administrator(self, call: Message, also: str = "") -> None:
        allowed, uid = {0, os.geteuid()}, await self._uid(call)
        if also and uid not in allowed:
            with suppress(Refusal):
                allowed.add((await asyncio.to_thread(accounts.find, also)).pw_uid)
        if uid not in allowed:
            raise Refusal(Failure.PERMISSION_DENIED, "Only root may tell the daemon to do this.")

    # Attempts.

    async def _authenticate(self, call: Message, user: str, pin: str) -> None:
        await self._attempt(call, user, pin)

    async def _login(self, call: Message, user: str, options: dict[str, Variant]) -> None:
        wait = options.pop("wait", Variant("b", False))
        level = options.pop("level", Variant("u", 0))
        if options or wait.signature != "b" or level.signature != "u":
            raise _StandardError("InvalidArgs", "The options are wait (b) and level (u).")
        await self._attempt(call, user, None, wait.value, level.value or None)

    async def _attempt(
        self,
        call: Message,
        user: str,
        pin: str | None,
        wait: bool = False,
        level: int | None = None,
    ) -> None:
        if call.sender in self._attempts:
            raise Refusal(Failure.NOT_EXPECTED, "This connection has an attempt open already.")
        attempt = _Attempt(next(_NUMBERS), asyncio.current_task())
        self._attempts[call.sender] = attempt
        # If the caller left before this rule is in place, asking for its user id fails.
        self._connection.send(bus_method("AddMatch", "s", owner_rule(call.sender)))

        def prompt(effect: Prompt) -> None:
            attempt.asked, attempt.prompts = effect.ask, attempt.prompts + 1
            if attempt.prompts > MAX_PROMPTS:
                too_many = Refusal(Failure.LIMIT_EXCEEDED, "The attempt has gone on for too long.")
                self._backend.post(events.Cancelled(attempt.number, too_many))
                return
            tries = -1 if effect.tries_left is None else effect.tries_left
            self.emit("Prompt", effect.ask, effect.text, tries, to=call.sender)

        account = ""  # what was given as a name may be a PIN, so only a real one is logged
        try:
            attempt.uid = await self._uid(call)
            if pin and len(pin) > MAX_PIN:
                raise _too_long()
            if sum(other.uid == attempt.uid for other in self._attempts.values()) > MAX_ATTEMPTS:
                raise Refusal(Failure.LIMIT_EXCEEDED, "Too many attempts are open; try later.")
            found = await asyncio.to_thread(accounts.find, user)
            account = found.pw_name
            _check_may_act(attempt.uid, found.pw_uid)
            begin = events.Begin(attempt.number, account, pin, wait, level)
            await self._backend.log_in(begin, attempt.uid, prompt)
        except (Refusal, asyncio.CancelledError) as error:
            refusal = error if isinstance(error, Refusal) else cancelled()
            audit.warning(
                "refused",
                user=account,
                reason=refusal.failure,
                detail=str(refusal) if account else "",
                caller_uid=attempt.uid,
            )
            raise refusal from None
        finally:
            del self._attempts[call.sender]
            self._connection.send(bus_method("RemoveMatch", "s", owner_rule(call.sender)))

    def _answering(self, call: Message, ask: Ask) -> int:
        attempt = self._attempts.get(call.sender)
        if not attempt or attempt.asked is not ask:
            raise Refusal(Failure.NOT_EXPECTED, f"This connection has no {ask} prompt open.")
        attempt.asked = None
        return attempt.number

    async def _enter_pin(self, call: Message, pin: str) -> None:
        attempt = self._answering(call, Ask.ENTER_PIN)
        fits = len(pin) <= MAX_PIN
        self._backend.post(
            events.PinEntered(attempt, pin) if fits else events.Cancelled(attempt, _too_long())
        )

    async def _confirm_last_try(self, call: Message) -> None:
        self._backend.post(events.Confirmed(self._answering(call, Ask.LAST_TRY)))

    async def _cancel(self, call: Message) -> None:
        if not (attempt := self._attempts.get(call.sender)) or not attempt.task:
            raise Refusal(Failure.NOT_EXPECTED, "This connection has no attempt open.")
        attempt.task.cancel()

    # State.

    async def _is_authenticated(self, _: Message, user: str) -> bool:
        return self._backend.is_authenticated(user)

    async def _get_level(self, _: Message, user: str) -> int:
        return self._backend.level(user)

    async def _deauthenticate(self, call: Message, user: str) -> None:
        account = await asyncio.to_thread(accounts.find, user)
        _check_may_act(await self._uid(call), account.pw_uid)
        self._backend.post(events.Deauthenticate(account.pw_name))

    async def _refresh_enrollments(self, call: Message) -> None:
        await self._check_administrator(call, also="handlerd-refresh")
        await self._backend.refresh_enrollments()

    async def _reload(self, call: Message) -> None:
        await self._check_administrator(call)
        await self._backend.reload()

    # Outside handlers.

    async def _register_handler(self, call: Message, mechanism: str) -> None:
        await self._outside.register(call.sender, await self._uid(call), mechanism)

    async def _report(self, call: Message, mechanism: str, user: str, success: bool) -> None:
        self._outside.report(call.sender, mechanism, user, success)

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


def _too_long() -> Refusal:
    return Refusal(Failure.INVALID_PIN, f"No PIN has more than {MAX_PIN} characters.")


def _check_may_act(caller: int, owner: int) -> None:
    if caller not in (0, owner):
        raise Refusal(Failure.PERMISSION_DENIED, "Only root may act for another account.")


def _typed(values: dict[str, Any]) -> dict[str, Variant]:
    return {name: Variant(_PROPERTIES[name], value) for name, value in values.items()}
