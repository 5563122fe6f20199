"""Tells the lock machine what the daemon and logind say, and starts the effects that it returns."""

import asyncio
import signal
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from dataclasses import replace
from typing import Any

from handlerd import config, systemd
from handlerd.bus import agents
from handlerd.bus.connection import BusError, Connection
from handlerd.bus.follower import follow
from handlerd.bus.peers.session_watcher import SessionWatcher
from handlerd.bus.peers.sleep import guard_sleep
from handlerd.errors import Refusal
from handlerd.lock.effects import Performer
from handlerd.lock.policy import Policy
from handlerd.lock.targets import Targets
from handlerd.logs import log
from handlerd.machine.lock import events
from handlerd.machine.lock.agent import LockMachine
from handlerd.machine.lock.facts import SECOND, Facts
from handlerd.machine.lock.losses import at_stake
from handlerd.machine.news import Absent, Attached, News
from handlerd.state_file import Record, build, now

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
        self._facts = record.load(_parse) or Facts(started=now())
        self._machine = LockMachine(self._facts, policy.settings)
        self._tasks: set[asyncio.Task[None]] = set()
        self._timer: asyncio.TimerHandle | None = None
        self._changed = asyncio.Event()
        self._targets = Targets(lambda: self._facts.levels or {})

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
                self._sessions = SessionWatcher(self._connection, self._post)
                try:
                    await self._sessions.start()
                    await follow(self._connection, self._on_news)
                    await self._announce()
                    systemd.notify_ready()
                except BusError:
                    self._connection.close()
                await self._connection.closed.wait()
                self._on_news(Absent())
                log.error("the system bus has gone; waiting for it")
                self._connection = await Connection.reopen()
        finally:
            sleep.cancel()
            self._record.save(vars(self._facts))
            self._record.close()

    async def _reload(self) -> None:
        try:
            self._policy = replace(self._policy, config=await asyncio.to_thread(config.load))
            self._post(self._policy.settings)
            await self._announce()
            log.info("reloaded")
        except Refusal as refusal:
            log.error("keeping the old configuration", problem=str(refusal))

    async def _announce(self) -> None:
        locks = self._policy.settings.action != "none"
        try:
            await agents.announce(self._connection, self._policy.only_user is None, locks)
        except BusError as error:
            log.warning("the indicator cannot see this agent", problem=str(error))

    def _on_news(self, news: News | events.Sleeping) -> None:
        had_levels = self._facts.levels is not None
        self._post(news)
        if self._policy.switches_targets and (had_levels or self._facts.levels is not None):
            self._targets.review()
        if isinstance(news, Attached):
            log.info("following the daemon", user=self._policy.only_user or "(all)")
        elif isinstance(news, Absent):
            log.warning("the daemon is not running; waiting for it")

    def _post(self, event: events.Event | None = None) -> None:
        effects = self._machine.handle(event, now(), awake=time.monotonic_ns() // 1000)
        for effect in effects:
            performer = Performer(self._policy, self._connection, self._sessions, self._post)
            if work := performer.start(effect):
                self._spawn(work)
        if self._timer:
            self._timer.cancel()
        if (due := self._machine.next_timer) is not None:
            self._timer = asyncio.get_running_loop().call_later((due - now()) / SECOND, self._post)
        self._changed.set()
        # Saving would delay the lock, so it waits for the result. Until then, the old record and
        # the daemon's Losses together still show the loss.
        if not any(isinstance(effect, events.Act) and effect.to_lock for effect in effects):
            self._record.save(vars(self._facts))

    async def _prepare_for_sleep(self) -> None:
        """Wait for the daemon to report each card as lost. If it does not, lock anyway."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_WAIT_FOR_DAEMON):
                await self._wait_while(lambda: at_stake(self._facts))
        self._on_news(events.Sleeping())
        with suppress(TimeoutError):
            async with asyncio.timeout(_WAIT_FOR_LOCKERS):
                await self._wait_while(lambda: self._machine.busy)
                await self._targets.until_settled()
                if self._tasks:  # a command or an escalation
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


def _parse(content: dict[str, Any]) -> Facts:
    if "locked_at" not in content:
        return build(Facts, content)
    # An earlier release wrote this. The losses that it has not locked for come from the daemon.
    unsent = {*content.get("owed", ())}
    unsent |= {debt["user"] for debt in content.get("debts", ()) if not debt["sent"]}
    heard = {user: time for user, time in content["locked_at"].items() if user not in unsent}
    return build(Facts, {"started": content["since"], "heard": heard})
