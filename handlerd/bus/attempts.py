"""The logins under way, one for each connection: who may start one, its limits, its prompts."""

import asyncio
import itertools
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

from handlerd import accounts, translation
from handlerd.bus.connection import Connection, bus_method, owner_rule
from handlerd.bus.peers import callers
from handlerd.errors import Failure, Refusal, cancelled
from handlerd.logs import audit
from handlerd.machine import events
from handlerd.machine.effects import Ask, Prompt
from handlerd.machine.login.access import Caller, with_its_rights

MAX_ATTEMPTS = 8  # for each user id
MAX_PROMPTS = 50  # of one attempt
MAX_PIN = 131  # an OpenPGP card allows 127, and " yes" may follow

_FOR_PROGRAMS = (Ask.VERDICT, Ask.PASSWORD, Ask.TICKET)
_NUMBERS = itertools.count(1)


@dataclass
class _Attempt:
    number: int
    task: asyncio.Task[Any] | None
    uid: int | None = None
    counted_for: int | None = None
    asked: Ask | None = None
    prompts: int = 0
    displaced: bool = False
    translate: Callable[[str], str] = str


class Backend(Protocol):
    def post(self, event: events.Event) -> None: ...
    async def restrict(
        self, begin: events.Begin, locate: Callable[[bool], Awaitable[Caller]]
    ) -> events.Begin: ...
    async def log_in(
        self, begin: events.Begin, uid: int, prompt: Callable[[Prompt], None]
    ) -> None: ...


class Attempts:
    """Each caller is identified by its unique name on the bus."""

    def __init__(
        self,
        connection: Connection,
        backend: Backend,
        show: Callable[[str, Prompt], None],
    ) -> None:
        self._connection = connection
        self._post = backend.post
        self._backend = backend
        self._show = show
        self._open: dict[str, _Attempt] = {}

    async def run(
        self,
        caller: str,
        user: str,
        pin: str | None,
        wait: bool = False,
        level: int | None = None,
        **options: Any,
    ) -> None:
        if caller in self._open:
            raise Refusal(Failure.NOT_EXPECTED, "This connection has an attempt open already.")
        attempt = self._open[caller] = _Attempt(next(_NUMBERS), asyncio.current_task())
        # If the caller left before this rule is in place, asking for its user id fails.
        self._connection.send(bus_method("AddMatch", "s", owner_rule(caller)))
        account = ""  # what was given as a name may be a PIN, so only a real one is logged
        try:
            attempt.uid = await self._connection.uid_of(caller)
            if pin and len(pin) > MAX_PIN:
                raise _too_long()
            # su and sudo connect as root, and must not use up the greeter's attempts.
            for_uid = options.pop("for_uid", 0)
            whose = attempt.counted_for = attempt.uid or for_uid
            theirs = [other for other in self._open.values() if other.counted_for == whose]
            if len(theirs) > MAX_ATTEMPTS and (oldest := theirs[0]).task:
                oldest.counted_for, oldest.displaced = None, True
                oldest.task.cancel()
            if language := options.pop("language", ""):
                attempt.translate = await asyncio.to_thread(translation.into, language)
            found = await asyncio.to_thread(accounts.find, user)
            account = found.pw_name
            check_may_act(attempt.uid, found.pw_uid)
            begin = events.Begin(attempt.number, account, pin, wait, level, **options)
            begin = with_its_rights(begin, whose)
            if whose:
                begin = await self._backend.restrict(
                    begin, partial(self._locate, caller, whose, whose == found.pw_uid)
                )
            await self._backend.log_in(begin, attempt.uid, partial(self._prompt, caller, attempt))
        except (Refusal, asyncio.CancelledError) as error:
            refusal = error if isinstance(error, Refusal) else cancelled()
            if attempt.displaced:
                refusal = Refusal(Failure.LIMIT_EXCEEDED, "A newer prompt has replaced this one.")
            audit.warning(
                "refused",
                user=account,
                reason=refusal.failure,
                detail=str(refusal) if account else "",
                caller_uid=attempt.uid,
            )
            raise refusal from None
        finally:
            del self._open[caller]
            self._connection.send(bus_method("RemoveMatch", "s", owner_rule(caller)))

    def enter_pin(self, caller: str, pin: str) -> None:
        number, fits = self._answering(caller, Ask.ENTER_PIN), len(pin) <= MAX_PIN
        self._post(
            events.PinEntered(number, pin) if fits else events.Cancelled(number, _too_long())
        )

    def confirm(self, caller: str) -> None:
        self._post(events.Confirmed(self._answering(caller, Ask.LAST_TRY)))

    def cancel(self, caller: str) -> bool:
        """False if the caller has no attempt open."""
        if (attempt := self._open.get(caller)) and attempt.task:
            attempt.task.cancel()
        return bool(attempt)

    async def _locate(self, caller: str, uid: int, own_account: bool, seat_matters: bool) -> Caller:
        remote, at_seat = await callers.is_remote(self._connection, caller), None
        if seat_matters or not own_account:
            at_seat = await callers.has_active_seat(self._connection, uid)
        return Caller(own_account, remote, at_seat)

    def _prompt(self, caller: str, attempt: _Attempt, prompt: Prompt) -> None:
        if prompt.ask is Ask.KEYS:  # which is no question, and has no limit
            self._show(caller, prompt)
            return
        attempt.asked, attempt.prompts = prompt.ask, attempt.prompts + 1
        if attempt.prompts <= MAX_PROMPTS or prompt.ask in _FOR_PROGRAMS:
            self._show(caller, _translated(prompt, attempt.translate))
        else:
            too_many = Refusal(Failure.LIMIT_EXCEEDED, "The attempt has gone on for too long.")
            self._post(events.Cancelled(attempt.number, too_many))

    def _answering(self, caller: str, ask: Ask) -> int:
        attempt = self._open.get(caller)
        if not attempt or attempt.asked is not ask:
            raise Refusal(Failure.NOT_EXPECTED, f"This connection has no {ask} prompt open.")
        attempt.asked = None
        return attempt.number


def check_may_act(caller: int, owner: int) -> None:
    if caller not in (0, owner):
        raise Refusal(Failure.PERMISSION_DENIED, "Only root may act for another account.")


def _translated(prompt: Prompt, translate: Callable[[str], str]) -> Prompt:
    if prompt.is_quote or prompt.ask in _FOR_PROGRAMS:
        return prompt
    if prompt.ask is Ask.ENTER_PIN:
        return replace(prompt, text=translation.fitting(prompt.text, translate))
    return replace(prompt, text=translate(prompt.text))


def _too_long() -> Refusal:
    return Refusal(Failure.INVALID_PIN, f"No PIN has more than {MAX_PIN} characters.")
