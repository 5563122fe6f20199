"""Tells the lock machine what the daemon and logind say, and starts the effects that it returns."""

import asyncio
import signal
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from dataclasses import replace
from typing import Any

from handlerd import config, systemd
from handlerd.bus.connection import BusError, Connection
from handlerd.bus.follower import follow
from handlerd.bus.peers.session_watcher import SessionWatcher
from handlerd.bus.peers.sleep import guard_sleep
from handlerd.errors import Refusal
from handlerd.lock import saved_debts
from handlerd.lock.effects import Performer
from handlerd.lock.ledger import Ledger
from handlerd.lock.policy import Policy
from handlerd.lock.targets import Targets
from handlerd.logs import log
from handlerd.machine.events import Reason
from handlerd.machine.lock import events
from handlerd.machine.lock.router import LockRouter
from handlerd.machine.news import Absent, Attached, Changed, News, Transition
from handlerd.state_file import Record, now

# logind grants 5 s by default.
_WAIT_FOR_DAEMON = 1.0
_WAIT_FOR_LOCKERS = 3.0
_WAIT_WITHOUT_CONFIRMATION = 1.0


class Agent:
    _connection: Connection
    _sessions: SessionWatcher

    def __init__(self, policy: Policy, record: Record) -> None:
        self._policy = policy
        self._record = record
        saved = record.load(lambda content: (Ledger.parse(content), saved_debts.parse(content)))
        self._ledger, self._saved_debts = saved or (Ledger(since=now()), [])
        self._machine = LockRouter(policy.settings)
        self._tasks: set[asyncio.Task[None]] = set()
        self._timer: asyncio.TimerHandle | None = None
        self._changed = asyncio.Event()
        self._targets = Targets(lambda: self._ledger.levels or {})

    async def run(self) -> None:
        """Runs until cancelled."""
        self._connection = await Connection.open()
        loop = asyncio.get_running_loop()
        loop.add_signal_handler(signal.SIGHUP, lambda: self._spawn(self._reload()))
        sleep = asyncio.create_task(
            guard_sleep("Lock the screen first", self._prepare_for_sleep, lambda: None)
        )
        try:
            while True:
                targets = asyncio.create_task(self._targets.run(self._connection))
                self._connection.on_close.append(targets.cancel)
                self._sessions = SessionWatcher(
                    self._connection, lambda sessions: self._post(events.Sessions(sessions))
                )
                try:
                    await self._sessions.start()
                    await follow(self._connection, self._on_news)
                    systemd.notify_ready()
                except BusError:
                    self._connection.close()
                await self._connection.closed.wait()
                self._on_news(Absent())
                log.error("the system bus has gone; waiting for it")
                self._connection = await Connection.reopen()
        finally:
            sleep.cancel()
            self._save()
            self._record.close()

    async def _reload(self) -> None:
        try:
            self._policy = replace(self._policy, config=await asyncio.to_thread(config.load))
            self._post(self._policy.settings, self._at_level())
            log.info("reloaded")
        except Refusal as refusal:
            log.error("keeping the old configuration", problem=str(refusal))

    def _on_news(self, news: News) -> None:
        had_levels = self._ledger.levels is not None
        losses = self._ledger.take(news)
        if isinstance(news, Attached | Absent):  # only now is it known who is authenticated
            losses, self._saved_debts = self._saved_debts + losses, []
        self._post_losses(losses, *_login_facts(news))
        self._review_targets(had_levels)
        if isinstance(news, Attached):
            log.info("following the daemon", user=self._policy.only_user or "(all)")
        elif isinstance(news, Absent):
            log.warning("the daemon is not running; waiting for it")

    def _at_level(self) -> events.AtLevel:
        return events.AtLevel(self._ledger.at_level(self._policy.config.lock_below_level))

    def _post_losses(self, losses: list[events.Lost], *facts: events.Event) -> None:
        awake = time.monotonic_ns() // 1000
        self._post(self._at_level(), *facts, *(replace(lost, awake=awake) for lost in losses))

    def _post(self, *news: events.Event) -> None:
        for effect in self._machine.handle(now(), *news):
            performer = Performer(self._policy, self._connection, self._sessions, self._post)
            self._spawn(performer.perform(effect))
        loop = asyncio.get_running_loop()
        if self._timer:
            self._timer.cancel()
        if (due := self._machine.next_timer()) is not None:
            self._timer = loop.call_later((due - now()) / events.SECOND, self._post)
        self._changed.set()
        # Save after the lock is sent. After a crash, the old record still shows the loss.
        if not self._machine.any_debt_is("sending"):
            self._save()

    def _review_targets(self, had_levels: bool = False) -> None:
        if self._policy.switches_targets and (had_levels or self._ledger.levels is not None):
            self._targets.review()

    async def _prepare_for_sleep(self) -> None:
        """Wait for the daemon to report each card as lost. If it does not, lock anyway."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_WAIT_FOR_DAEMON):
                await self._wait_while(lambda: self._ledger.at_stake(Reason.SLEEP))
        self._post_losses(self._ledger.give_up(Reason.SLEEP))
        self._review_targets()
        with suppress(TimeoutError):
            async with asyncio.timeout(_WAIT_FOR_LOCKERS):
                await self._wait_while(
                    lambda: self._machine.any_debt_is("due", "sending", "confirming")
                )
                await self._targets.until_settled()
                if self._tasks:  # an escalation, for one
                    await asyncio.wait(self._tasks)
        if not self._policy.config.confirm_timeout:
            await asyncio.sleep(_WAIT_WITHOUT_CONFIRMATION)

    async def _wait_while(self, condition: Callable[[], object]) -> None:
        while condition():
            self._changed.clear()
            await self._changed.wait()

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    def _save(self) -> None:
        debts = saved_debts.dump(self._machine.debts.values(), self._saved_debts)
        self._record.save(self._ledger.dump() | debts)


def _login_facts(news: News) -> list[events.Event]:
    match news:
        case Transition("Authenticated", user):
            return [events.PinGiven(user)]
        case Absent():
            return [events.Logins(None)]
        case Attached(_, properties) | Changed(properties) if "Logins" in properties:
            latest = {user: (at, granted) for user, (at, granted) in properties["Logins"].items()}
            return [events.Logins(latest)]
    return []
