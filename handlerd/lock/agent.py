"""Follows the daemon and sees each lock through: trying again, confirming, escalating."""

import asyncio
import signal
import time
from collections.abc import Coroutine
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

from handlerd import config, systemd
from handlerd.bus.connection import BusError, Connection
from handlerd.bus.follower import Absent, Attached, News, Transition, follow
from handlerd.bus.sleep import guard_sleep
from handlerd.errors import Refusal
from handlerd.lock.actions import Started, Target
from handlerd.lock.ledger import Ledger, Lock
from handlerd.lock.policy import Policy
from handlerd.lock.targets import Targets
from handlerd.logs import audit, log
from handlerd.machine.events import Reason
from handlerd.state_file import Record, now
from handlerd.worker import HEAD_START

_FIRST_RETRY_DELAY = 0.5
_MAX_RETRY_DELAY = 30.0
# logind grants 5 s by default.
_WAIT_FOR_DAEMON = 1.0
_WAIT_FOR_LOCKERS = 3.0
_WAIT_BLINDLY = 1.0
_AFTER_SLEEP = 30.0  # awake, in which a reader that lost its power may still report a removal


class Agent:
    _connection: Connection

    def __init__(self, policy: Policy, record: Record) -> None:
        self._policy = policy
        self._record = record
        self._ledger = record.load(Ledger.parse) or Ledger(since=now())
        self._inherited = [Lock(user, *cause) for user, cause in self._ledger.owed.items()]
        self._tasks: set[asyncio.Task[None]] = set()
        self._retries: dict[str, asyncio.TimerHandle] = {}
        self._debtors: set[str] = set()  # whom their last loss left below the level
        self._settled_at = 0.0
        self._news = asyncio.Event()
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
                try:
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
            log.info("reloaded")
        except Refusal as refusal:
            log.error("keeping the old configuration", problem=str(refusal))

    def _on_news(self, news: News) -> None:
        had_levels = self._ledger.levels is not None
        locks = self._ledger.take(news)
        self._decide(news, locks)
        if isinstance(news, Attached | Absent):  # only now is it known who is authenticated
            locks, self._inherited = self._inherited + locks, []
        self._owe(locks)
        self._news.set()
        self._review_targets(had_levels)
        if isinstance(news, Attached):
            log.info("following the daemon", user=self._policy.only_user or "(all)")
        elif isinstance(news, Absent):
            log.warning("the daemon is not running; waiting for it")

    def _decide(self, news: News, locks: list[Lock]) -> None:
        """A sensor can give a level back with nobody there. Only a card's PIN calls a lock off."""
        if isinstance(news, Transition) and news.signal == "Authenticated":
            self._debtors.discard(news.user)
        missed = news.properties["Losses"] if isinstance(news, Attached) else {}
        for user in {lock.user for lock in locks} - {""}:
            owes = user in missed or self._is_below(user)
            (self._debtors.add if owes else self._debtors.discard)(user)

    def _is_below(self, user: str) -> bool:
        return self._ledger.level(user) < self._policy.config.lock_below_level

    def _review_targets(self, had_levels: bool = False) -> None:
        if self._policy.switches_targets and (had_levels or self._ledger.levels is not None):
            self._targets.review()

    async def _prepare_for_sleep(self) -> None:
        """The daemon gives up every card now. If it does not, we do."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_WAIT_FOR_DAEMON):
                while self._ledger.at_stake(Reason.SLEEP):
                    self._news.clear()
                    await self._news.wait()
        self._owe(self._ledger.give_up(Reason.SLEEP))
        self._review_targets()
        self._spawn(self._targets.until_settled())
        await asyncio.wait(self._tasks, timeout=_WAIT_FOR_LOCKERS)
        if not self._policy.config.confirm_timeout:
            await asyncio.sleep(_WAIT_BLINDLY)

    def _owe(self, locks: list[Lock]) -> None:
        for lock in {lock.user: lock for lock in locks}.values():
            self._ledger.owed[lock.user] = [lock.reader, lock.reason]
            self._ledger.locked_at[lock.user] = now()
            self._start(lock, waited=0)
        asyncio.get_running_loop().call_later(HEAD_START if locks else 0, self._save)

    def _start(self, lock: Lock, waited: float) -> None:
        if retry := self._retries.pop(lock.user, None):
            retry.cancel()
        policy = self._policy

        def affects(user: str) -> bool:
            owes = user == lock.user and user in self._debtors
            return policy.covers(lock, user) and (owes or self._is_below(user))

        if affects(policy.only_user or lock.user):
            self._spawn(self._act(Target(lock, self._connection, affects), waited))
        else:
            self._ledger.owed.pop(lock.user, None)

    async def _act(self, target: Target, waited: float) -> None:
        lock, patience = target.lock, self._policy.config.confirm_timeout
        if lock.reason == Reason.SLEEP:
            self._settled_at = time.monotonic() + _AFTER_SLEEP
        gentle = waited > 0 or time.monotonic() < self._settled_at
        action = self._policy.action(lock, gentle)
        try:
            started = await action(target) if action else Started("not locked", {"action": "none"})
        except Exception as error:  # noqa: BLE001 - whatever went wrong, the lock is still owed
            _report_failure("lock failed", lock, error)
            delay = min(waited + _FIRST_RETRY_DELAY, _MAX_RETRY_DELAY)
            self._retries[lock.user] = asyncio.get_running_loop().call_later(
                delay, self._start, lock, waited + delay
            )
            if waited < patience <= waited + delay:  # the next try would come too late
                await self._escalate(target, "The lock keeps failing.")
            return
        audit.info(started.event, **asdict(lock), **started.details)
        self._ledger.owed.pop(lock.user, None)
        self._save()
        doubt = await started.confirm(patience) if started.confirm and patience else None
        if doubt and target.affects(self._policy.only_user or lock.user):
            await self._escalate(replace(target, sessions=doubt.sessions), doubt.problem)

    async def _escalate(self, target: Target, problem: str) -> None:
        facts = asdict(target.lock)
        audit.critical("lock not confirmed", **facts, problem=f"{problem} It may still be open.")
        if escalation := self._policy.escalation():
            try:
                audit.warning("escalated", **facts, **(await escalation(target)).details)
            except Exception as error:  # noqa: BLE001 - there is nothing left to try
                _report_failure("escalation failed", target.lock, error)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    def _save(self) -> None:
        self._record.save(asdict(self._ledger))


def _report_failure(event: str, lock: Lock, error: Exception) -> None:
    audit.critical(event, **asdict(lock), error=str(error), exc_info=not isinstance(error, Refusal))
