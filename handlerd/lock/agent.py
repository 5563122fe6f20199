"""Follows the daemon and carries out each lock, until it succeeds."""

import asyncio
from dataclasses import asdict

from handlerd.bus.connection import BusError, Connection
from handlerd.bus.follower import Absent, Attached, News, follow
from handlerd.errors import Refusal
from handlerd.lock.actions import Action
from handlerd.lock.ledger import Ledger, Lock
from handlerd.logs import audit, log
from handlerd.record import Record, now

_MAX_RETRY_DELAY = 30.0


class Agent:
    _connection: Connection

    def __init__(self, action: Action, record: Record, only_user: str | None) -> None:
        self._action = action
        self._record = record
        self._only_user = only_user
        self._ledger = record.load(Ledger.parse) or Ledger(since=now())
        self._tasks: set[asyncio.Task[None]] = set()
        self._retries: dict[str, asyncio.TimerHandle] = {}
        self._inherited = [Lock(user, *cause) for user, cause in self._ledger.owed.items()]

    async def run(self) -> None:
        """Runs until cancelled."""
        self._connection = await Connection.open()
        try:
            while True:
                try:
                    await follow(self._connection, self._on_news)
                except BusError:
                    self._connection.close()
                await self._connection.closed.wait()
                self._on_news(Absent())
                log.error("the system bus has gone; waiting for it")
                self._connection = await Connection.reopen()
        finally:
            self._record.close()

    def _on_news(self, news: News) -> None:
        inherited, self._inherited = self._inherited, []
        for lock in {lock.user: lock for lock in inherited + self._ledger.take(news)}.values():
            if self._only_user in (None, lock.user):
                self._ledger.owed[lock.user] = [lock.reader, lock.reason]
                self._ledger.locked_at[lock.user] = now()
                self._start(lock, delay=0.5)
        # After the locks, which are already first in the loop's queue.
        asyncio.get_running_loop().call_soon(self._save)
        if isinstance(news, Attached):
            log.info("following the daemon", user=self._only_user or "(all)")
        elif isinstance(news, Absent):
            log.warning("the daemon is not running; waiting for it")

    def _start(self, lock: Lock, delay: float) -> None:
        if retry := self._retries.pop(lock.user, None):
            retry.cancel()
        task = asyncio.create_task(self._lock(lock, delay))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _lock(self, lock: Lock, delay: float) -> None:
        facts = {**asdict(lock), "action": self._action.name}
        try:
            details = await self._action(lock, self._connection)
        except Exception as error:  # noqa: BLE001 - whatever went wrong, the lock is still owed
            trace = not isinstance(error, Refusal)
            audit.error("lock failed", **facts, error=str(error), retry_in=delay, exc_info=trace)
            self._retries[lock.user] = asyncio.get_running_loop().call_later(
                delay, self._retry, lock, min(delay * 2, _MAX_RETRY_DELAY)
            )
        else:
            audit.info("locked", **facts, **details)
            self._settle(lock)

    def _retry(self, lock: Lock, delay: float) -> None:
        if lock.user not in self._ledger.owed or self._ledger.is_authenticated(lock.user):
            self._settle(lock)
        else:
            self._start(lock, delay)

    def _settle(self, lock: Lock) -> None:
        self._ledger.owed.pop(lock.user, None)
        self._save()

    def _save(self) -> None:
        self._record.save(asdict(self._ledger))
