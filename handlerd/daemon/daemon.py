"""The one queue that drives the machine, and the wiring around it."""

import asyncio
import shlex
import signal
import time
from collections import deque
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import filterfalse
from typing import Any

from handlerd import accounts, systemd
from handlerd.bus.attempts import check_may_act
from handlerd.bus.connection import BusError, Connection
from handlerd.bus.peers.sleep import guard_sleep
from handlerd.bus.service import Service
from handlerd.config import Config
from handlerd.daemon import keyring, properties, trust_files
from handlerd.daemon.insertion import Insertion
from handlerd.daemon.pauses import Pauses
from handlerd.daemon.saved_state import Memory, SavedHistory
from handlerd.daemon.secrets import Passwords, note_token
from handlerd.daemon.tickets import Touches
from handlerd.errors import Failure, Refusal, internal_error
from handlerd.logs import audit, log
from handlerd.machine import effects, events
from handlerd.machine.core import Core
from handlerd.machine.events import Reason
from handlerd.machine.login.access import Caller, owners_of, restricted
from handlerd.machine.login.entry import Shape
from handlerd.machine.login.wording import GNOME
from handlerd.machine.presence.reader import Reader
from handlerd.mechanism import Ladder
from handlerd.pcsc.forwarded import forwarded_readers
from handlerd.pcsc.selection import Filter
from handlerd.pcsc.watcher import Watcher
from handlerd.state_file import now
from handlerd.trust.accounts.owners import may_have_card, may_log_in
from handlerd.trust.accounts.pin_kinds import Secret
from handlerd.trust.accounts.store import Store
from handlerd.trust.setup import load_checked

_RECOVERY_SECONDS = 1.0
_HANDLER_SECONDS = 30.0
_READING_SECONDS = 1.5  # less than the PAM module waits for an answer
# After signalling a loss, we leave the processors to the bus, the agent, logind and polkit. On two
# cores, our bookkeeping would otherwise run in turn with them and delay the lock by a tenth.
_PAUSE_AFTER_LOSS = 0.01


@dataclass
class _Caller:
    uid: int
    begin: events.Begin
    prompt: Callable[[effects.Prompt], None]
    result: asyncio.Future[Refusal | None]
    work: asyncio.Task[None] | None = None
    timer: asyncio.TimerHandle | None = None

    def show_keys(self, count: int) -> None:
        if self.begin.keys and not self.result.done():
            self.prompt(effects.Prompt(self.begin.attempt, effects.Ask.KEYS, "*" * count))


class Daemon:
    _service: Service
    _watcher: Watcher

    def __init__(self, config: Config) -> None:
        self.ready = asyncio.Event()  # set once pcscd has answered, or has failed to
        self._config = config
        self._broken = self._asleep = False
        self._hangup, self._changed = asyncio.Event(), asyncio.Event()
        self._memory = Memory(config.runtime_dir)
        self._journal = self._memory.journal
        self._history = SavedHistory(config.state_dir)
        self._core = Core(self._memory.watched, self._history.load())
        self._core.handle(events.Configured(config.ladder, config.lock_below_level))
        self._filter = Filter(lambda: self._watcher.repeat_after(0))
        self._queue: deque[events.Event] = deque()
        self._insertions: dict[int, Insertion] = {}
        self._callers: dict[int, _Caller] = {}
        self._passwords = Passwords()
        self._lists = trust_files.Lists(self.refresh_enrollments)
        self.pauses = Pauses(self._journal, self._publish)
        self._touches = Touches(self._publish)
        self._last_failures: dict[str, Refusal] = {}  # by user, for GNOME's next prompt

    async def run(self) -> None:
        """Serve until cancelled."""
        connection = await Connection.open()
        await self._serve_on(connection)
        self._watcher = Watcher(self._on_readers)
        self.pauses.continue_saved()
        loop = asyncio.get_running_loop()
        loop.add_signal_handler(signal.SIGCONT, self.post, events.Stalled())
        loop.add_signal_handler(signal.SIGHUP, self._hangup.set)
        why = "End the smart card authentication first"
        helpers = [
            asyncio.create_task(guard_sleep(why, self._prepare_for_sleep, self._wake)),
            asyncio.create_task(self._reload_on_hangup()),
            asyncio.create_task(self._forget_former_owners()),
        ]
        systemd.notify_ready()
        log.info("serving")
        try:
            while True:
                await connection.closed.wait()
                if self._broken:
                    raise internal_error()
                log.error("the system bus has gone; waiting for it")
                self._watcher.pause()
                self.post(events.Blinded(Reason.BUS_LOST))
                self._service.close()
                connection = await self._reconnect()
                self._watcher.resume()
                log.info("serving")
        finally:
            for helper in helpers:
                helper.cancel()
            # The record is closed first, so that the next start knows what was being watched.
            self._watcher.pause()
            self._memory.close()
            self._history.close()
            self.post(events.Blinded(Reason.STOPPED))

    async def _serve_on(self, connection: Connection) -> None:
        self._service = Service(connection, self)
        await self._service.claim_name()

    async def _reconnect(self) -> Connection:
        while True:
            connection = await Connection.reopen()
            try:
                await self._serve_on(connection)
            except BusError:
                connection.close()
            else:
                return connection

    async def _prepare_for_sleep(self) -> None:
        self._asleep = True
        self._watcher.pause()
        self._on_readers(events.Blinded(Reason.SLEEP))

    def _wake(self) -> None:
        self._asleep = False
        self._watcher.resume()

    async def _reload_on_hangup(self) -> None:
        while await self._hangup.wait():
            self._hangup.clear()
            with suppress(Refusal):
                await self.reload()

    # What the service asks for.

    async def reload(self) -> None:
        try:
            config = await asyncio.to_thread(load_checked)
        except Refusal as refusal:
            log.error("keeping the old configuration", problem=str(refusal))
            raise
        if config.runtime_dir != self._config.runtime_dir:
            log.warning("a new runtime_dir needs a restart")
        self._config = config
        self.post(events.Configured(config.ladder, config.lock_below_level))
        for insertion in self._insertions.values():
            insertion.configure(config)
        self._watcher.repeat_after(0)  # for the lists of readers
        await self.refresh_enrollments()
        await asyncio.to_thread(trust_files.log_notes, config)
        log.info("reloaded")

    def is_authenticated(self, user: str) -> bool:
        return self._core.is_authenticated(user)

    def level(self, user: str) -> int:
        return self._core.levels.of(user)

    def ladder(self) -> Ladder:
        return self._core.levels.configured

    def properties(self) -> dict[str, Any]:
        return properties.of(self._core, self._touches.readers) | self._journal.properties()

    async def refresh_enrollments(self) -> None:
        await asyncio.gather(*map(self._refresh_owner, self._core.readers.values()))
        await self._forget_former_owners()
        await self._lists.read(self._config)  # now, so that no login waits for a large one

    async def _refresh_owner(self, reader: Reader) -> None:
        if insertion := self._insertions.get(number := reader.insertion):
            await insertion.look_up_again(self._core.excused.copy())
            # It may have been given a key since it was read.
            incomplete = await insertion.may_lack_keys() or reader.ownership.state != "known"
            if reader.insertion == number and incomplete:
                await insertion.read_again()

    async def _forget_former_owners(self) -> None:
        if users := self._core.history.users():
            former = await asyncio.to_thread(lambda: [*filterfalse(self._may_have_card, users)])
            self.post(events.Disowned(former))

    def _may_have_card(self, user: str) -> bool:
        try:
            return may_have_card(user, self._config)
        except Refusal:
            return True

    async def login_completed(self, user: str, service: str, by_card: bool) -> None:
        """It is published before this returns, so the agent hears of it before the screen opens."""
        time, anyone_locks = now(), self._config.lock_cards == "any" or bool(self.ladder())
        # Once one login is published, the agent counts on the later ones.
        if (
            anyone_locks
            or self._journal.has_login(user)
            or await asyncio.to_thread(self._may_have_card, user)
        ):
            self._journal.note_completion(user, service, by_card, time)
            self._publish()
        self._last_failures.pop(user, None)
        if not by_card:
            state_dir = self._config.state_dir
            await asyncio.to_thread(self._passwords.note_completed, user, service, state_dir)

    async def log_in(
        self, begin: events.Begin, uid: int, prompt: Callable[[effects.Prompt], None]
    ) -> None:
        if await asyncio.to_thread(self._may_have_card, begin.user):
            self._journal.note_prompt(begin.user, now())
            self._publish()
        required = self._core.levels.required(begin.level or 0)
        needs_card = not required or any(not mechanism.account for mechanism in required)
        if needs_card and not await self.may_log_in(begin.user):
            raise Refusal(
                Failure.NOT_ENROLLED,
                f"{begin.user} has no card to log in with. "
                f"Run `sudo handlerd setup {shlex.quote(begin.user)}`.",
            )
        seen = [s.identity for s in self._core.history.cards if begin.user in s.identity.users]
        begin = await asyncio.to_thread(self._passwords.add_to, begin, seen, self._config.state_dir)
        if begin.service == GNOME:
            begin = replace(begin, last_failure=self._last_failures.pop(begin.user, None))
        caller = _Caller(uid, begin, prompt, asyncio.get_running_loop().create_future())
        self._callers[begin.attempt] = caller
        self.post(begin)
        try:
            if refusal := await asyncio.shield(caller.result):
                raise refusal
        finally:
            self.post(events.Cancelled(begin.attempt))

    async def restrict(
        self, begin: events.Begin, locate: Callable[[bool], Awaitable[Caller]]
    ) -> events.Begin:
        """For a caller that is not root. `locate` is told whether the seat matters."""
        caller = await locate(self._config.enroller)
        return restricted(begin, caller, await asyncio.to_thread(forwarded_readers))

    async def pin_changed(self, reader: str, uid: int, shape: Shape | None) -> None:
        def note(card: events.Identity) -> None:
            if uid and all(accounts.find(user).pw_uid != uid for user in card.users):
                raise Refusal(Failure.PERMISSION_DENIED, "This is somebody else's card.")
            note_token(card.token, Secret(shape), self._config.state_dir)

        if (found := self._core.readers.get(reader)) and found.identity.token:
            await asyncio.to_thread(note, found.identity)
            if insertion := self._insertions.get(found.insertion):
                insertion.grants.end()  # they have the old PIN
            found.note_tries(events.Proved())  # the card has just accepted its old PIN
            await self._refresh_owner(found)

    async def token_names(self, user: str) -> list[str]:
        whole, _ = await asyncio.to_thread(Store(self._config.state_dir).entries, user)
        return [name for enrolment in whole for name in enrolment.token_names]

    async def card_owners(self) -> list[str]:
        with suppress(TimeoutError):
            async with asyncio.timeout(_READING_SECONDS):
                while owners_of(self._core.readers.values()) is None:
                    self._changed.clear()
                    await self._changed.wait()
        return owners_of(self._core.readers.values()) or []

    async def may_log_in(self, user: str) -> bool:
        return await asyncio.to_thread(may_log_in, user, self._config)

    async def store_password(self, user: str, password: bytes) -> None:
        await asyncio.to_thread(keyring.store_password, user, password, self._config)

    async def sign_for_ticket(self, grant: str, digest: bytes, uid: int) -> bytes:
        for reader in self._core.readers.values():
            insertion = self._insertions.get(reader.insertion)
            if insertion and (user := insertion.grants.user_of(grant)) in reader.proved:
                check_may_act(uid, (await asyncio.to_thread(accounts.find, user)).pw_uid)
                with self._touches.asking(reader.name, insertion.needs_touch):
                    signature = await insertion.sign_for_ticket(grant, digest)
                audit.info("signed for a ticket", user=user, reader=reader.name)
                return signature
        raise Refusal(Failure.PERMISSION_DENIED, "This grant has ended.")

    # The queue.

    def post(self, event: events.Event) -> None:
        """Handle the event now, or after the one being handled. Only on the event loop."""
        if self._asleep and isinstance(event, events.Reported) and event.success:
            return  # or a sensor would give a level back just before the sleep
        self._queue.append(event)
        if len(self._queue) > 1:
            return
        while self._queue:
            produced = self._core.handle(self._queue[0])
            losses = [effect for effect in produced if isinstance(effect, effects.Unauthenticated)]
            # Each effect has its own guard, so that a failure cannot hide a later removal.
            for effect in produced:
                with self._guard(
                    isinstance(effect, effects.Unauthenticated | effects.LevelChanged)
                ):
                    self._perform(effect)
                if losses and effect is losses[-1]:
                    time.sleep(_PAUSE_AFTER_LOSS)
            for loss in losses:
                audit.info(
                    "unauthenticated", user=loss.user, reader=loss.reader, reason=loss.reason
                )
            with self._guard(vital=False):
                self._publish()
            self._queue.popleft()

    def _publish(self) -> None:
        self._changed.set()
        self._log_ownership(self._service.publish().get("Cards", {}))
        self._memory.save(self._core.watched())
        self._history.save(self._core.history.cards)

    def _log_ownership(self, cards: dict[str, dict[str, str]]) -> None:
        for reader, card in cards.items():
            if card["problem"]:
                users = self._core.readers[reader].ownership.users
                event = (
                    "card needs attention"
                    if card["ownership"] == "known"
                    else "card not identified"
                )
                log.info(event, reader=reader, reason=card["problem"], locks=", ".join(users))

    def _on_readers(self, event: events.Observed | events.Blinded) -> None:
        if isinstance(event, events.Observed):
            event = self._filter.apply(event, self._config, self._core.readers)
        self.post(event)
        if event == events.Blinded(Reason.SLEEP):
            self.pauses.end_for_sleep()
        self.ready.set()

    @contextmanager
    def _guard(self, vital: bool) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # noqa: BLE001 - rule 3: any error leaves `authenticated`
            if not vital and not isinstance(self._queue[0], events.Failed):
                self.post(events.Failed(error))
                return
            # A loss could not be signalled. Leaving the bus makes the agent lock anyway.
            log.critical("internal error; exiting", exc_info=error)
            self._broken = True
            self._service.close()
            self._memory.close()

    def _perform(self, effect: effects.Effect) -> None:
        match effect:
            case effects.Unauthenticated(user, reader, reason):
                if self.level(user) < self._config.lock_below_level:
                    self._journal.note_loss(effect, now())
                self._service.emit("Unauthenticated", user, reader, reason)
                if reason in events.DELIBERATE:
                    self._memory.failed_channels.pop(reader, None)
                    if self._config.lock_grace or user in self._journal.pauses:
                        self.post(events.Excused(user, True))
            case effects.Authenticated(user, reader):
                if self.level(user) >= self._config.lock_below_level:
                    self._journal.losses.pop(user, None)
                    self.post(events.Excused(user, False))
                self._service.emit("Authenticated", user, reader)
            case effects.LevelChanged(user, level):
                self._service.emit("LevelChanged", user, level)
                if self.ladder():
                    audit.info("level changed", user=user, policy_level=level)
            case effects.AskHandler(attempt, mechanism, user):
                patience = _HANDLER_SECONDS if self._service.ask_handler(mechanism, user) else 0
                too_late = events.Unanswered(attempt, mechanism)
                asyncio.get_running_loop().call_later(patience, self.post, too_late)
            case effects.AnswerHandler(mechanism, user, text):
                self._service.answer_handler(mechanism, user, text)
            case effects.CardPresented(user, reader):
                self._service.emit("CardPresented", user, reader)
                log.info("card presented", user=user, reader=reader)
            case effects.OpenPgpInterrupted(reader):
                self._service.emit("OpenPgpInterrupted", reader)
            case effects.Identify(number):
                self._insertions[number] = Insertion(
                    effect, self._config, self.post, self._memory, lambda: bool(self._callers)
                )
            case effects.Retry(number, delay, step):
                self._insertions[number].retry(step, delay)
            case effects.Doubt(number):
                self._insertions[number].doubt_soon()
            case effects.Release(number):
                if insertion := self._insertions.pop(number, None):
                    insertion.close()
            case effects.Probe(number, on):
                self._insertions[number].set_probe(on)
            case effects.Examine(attempt, number):
                if (caller := self._callers[attempt]).work:
                    caller.work.cancel()
                caller.work = self._insertions[number].examine(effect, caller.show_keys)
            case effects.Wait(attempt, seconds):
                if (caller := self._callers[attempt]).timer:
                    caller.timer.cancel()
                loop = asyncio.get_running_loop()
                caller.timer = loop.call_later(seconds, self.post, events.Waited(attempt))
            case effects.Prompt(attempt):
                self._callers[attempt].prompt(effect)
            case effects.Finish(attempt, user, reader, refusal, password, shown):
                if not refusal:
                    self._journal.note_grant(user, now())
                caller = self._callers.pop(attempt)
                if password:
                    self._passwords.note_typed(user, caller.begin.service, password)
                if refusal and shown and caller.begin.service == GNOME:
                    self._last_failures[user] = refusal
                caller.result.set_result(refusal)
                if caller.work:
                    caller.work.cancel()
                if not refusal:
                    audit.info("authenticated", user=user, reader=reader, caller_uid=caller.uid)
            case effects.Fault(error):
                log.error("internal error", exc_info=error)
                self._watcher.repeat_after(_RECOVERY_SECONDS)
