"""The timing around one inserted card: its thread, its deadlines and its probe."""

import asyncio
import threading
import time
from collections.abc import Callable, Collection, Coroutine
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from handlerd.cards.profiles import probe_interval
from handlerd.config import Config
from handlerd.daemon import owner
from handlerd.daemon.card_work import CardWork
from handlerd.daemon.reading import Reading
from handlerd.daemon.saved_state import Memory
from handlerd.daemon.tickets import Grants
from handlerd.errors import Failure, Refusal, card_busy, internal_error
from handlerd.logs import log
from handlerd.machine import events
from handlerd.machine.effects import Check, Examine, Identify, Step, Verify, VerifyOnPad
from handlerd.pcsc import pinpad
from handlerd.worker import Worker

T = TypeVar("T")
ANSWER_SECONDS = 5.0  # for what needs no person
CHECK_SECONDS = 10.0
_STUCK_SECONDS = 0.5  # beyond a job's patience, for a card that is in another's transaction
LOGIN_SECONDS = 30.0  # a token may wait 15 s for a touch
_SECOND_TOUCH = 20.0
_SETTLE_SECONDS = 1.0  # pcscd polls some readers, every 0.4 s
_PAD_TURN_SECONDS = 8.0  # once somebody else is waiting; less than CHECK_SECONDS
_POWER_SECONDS, _TYPING_TURNS = 3.0, 10
_KEEP_SECONDS = 3.0  # a module after its last use, and in turns while a login is open


class Insertion:
    """Runs on the event loop. Each card has its own thread, so a stuck card delays no other."""

    def __init__(
        self,
        start: Identify,
        config: Config,
        post: Callable[[events.Event], None],
        memory: Memory,
        login_is_open: Callable[[], bool],
    ) -> None:
        self._number = start.insertion
        self._reader = start.reader
        self._post = post
        self._login_is_open = login_is_open
        self._loop = asyncio.get_running_loop()
        self._keys = Reading(start, config, self._post_from_thread)
        self._work = CardWork(start, self._keys, memory, self._post_from_thread)
        self.grants = Grants()
        self.needs_touch = False  # as a login has found
        self._worker = Worker("card")
        self._tasks: set[asyncio.Task[None]] = set()
        # By user; setting the event aborts that entry.
        self._on_pad: dict[str, threading.Event] = {}
        self._authenticated = False
        self._probing: asyncio.Task[None] | None = None
        self._latest_lookup = 0
        self._reading: asyncio.Future[None] = self._loop.create_future()
        self._reading.set_result(None)
        self._retry: asyncio.Task[None] | None = None  # until its delay is over
        self._unused: asyncio.TimerHandle | None = None
        self.retry(Step.READ, 0)

    def retry(self, step: Step, delay: float) -> None:
        if self._retry:
            self._retry.cancel()
        self._retry = self._spawn(self._identify(step, delay))

    def doubt_soon(self) -> None:
        """The card has stopped answering. pcscd will probably report its removal soon. If not, the
        card may have been swapped between two of pcscd's polls."""
        self._loop.call_later(_SETTLE_SECONDS, self._post, events.Doubted(self._number))

    def examine(self, job: Examine, show_keys: Callable[[int], None]) -> asyncio.Task[None]:
        """If the task is cancelled before the PIN has been sent, it is never sent."""
        return self._spawn(self._examine(job, show_keys))

    async def look_up_again(self, excused: Collection[str] = ()) -> None:
        # Not on the card's thread, which may be waiting for another program.
        await asyncio.wait([self._spawn(asyncio.to_thread(self._work.refresh, excused))])

    async def may_lack_keys(self) -> bool:
        with suppress(Refusal):
            return await asyncio.to_thread(self._keys.may_lack_keys)
        return False

    async def read_again(self) -> None:
        await asyncio.wait([self._spawn(self._identify(Step.READ))], timeout=CHECK_SECONDS)

    async def sign_for_ticket(self, name: str, digest: bytes) -> bytes:
        grant = self.grants.use(name, digest)
        try:
            return await self._run(lambda: self._work.sign_again(grant, digest))
        except Refusal:
            self.grants.end()  # the PIN may have been changed
            raise

    def configure(self, config: Config) -> None:
        before, self._keys.config = self._interval(), config
        if self._interval() != before:
            self.set_probe(self._authenticated)

    def set_probe(self, on: bool) -> None:
        self._authenticated = on
        if self._probing:
            self._probing.cancel()
            self._probing = None
            self._worker.submit(self._work.let_go)
        if on and (interval := self._interval()):
            self._probing = self._spawn(self._probe(interval))

    def close(self) -> None:
        self.grants.end()
        for task in self._tasks:
            task.cancel()
        self._work.children.kill()
        self._worker.submit(self._work.let_go)
        self._worker.submit(self._work.children.end)
        self._worker.close()

    def _submit(self, job: Callable[[], T]) -> Future[T]:
        """A module's process is kept for a while after each job, since a login may follow."""

        def keep(turn: int = 0) -> None:
            if self._unused:
                self._unused.cancel()
            if turn and not (turn <= _TYPING_TURNS and self._login_is_open()):
                self._worker.submit(self._work.children.end)
            else:
                self._unused = self._loop.call_later(_KEEP_SECONDS, keep, turn + 1)

        def work() -> T:
            try:
                return job()
            finally:
                if self._work.children:
                    self._from_thread(keep)

        return self._worker.submit(work)

    def _interval(self) -> float:
        return probe_interval(self._work.profile, self._keys.config)

    async def _identify(self, step: Step, delay: float = 0) -> None:
        await asyncio.sleep(delay)
        # Wait for the running read: if it succeeds, it cancels this retry.
        while not self._reading.done():
            await asyncio.wait([self._reading])
        if self._retry is asyncio.current_task():
            self._retry = None
        self._reading = asyncio.wrap_future(self._submit(lambda: self._read(step)))
        await asyncio.wait([self._reading], timeout=ANSWER_SECONDS)
        if not self._reading.done():
            self._deliver(
                events.Unreadable(self._number, "The card or its lookup does not answer.")
            )

    def _read(self, step: Step) -> None:
        try:
            self._work.identify(step)
        except Exception:  # noqa: BLE001 - starting the insertion over would only repeat it
            log.exception("card not identified", reader=self._reader)
            self._post_from_thread(events.Unreadable(self._number, str(internal_error())))

    def _post_from_thread(self, event: events.Event, lookup: int = 0) -> None:
        self._from_thread(lambda: self._deliver(event, lookup))

    def _deliver(self, event: events.Event, lookup: int = 0) -> None:
        if 0 < lookup < self._latest_lookup:
            return
        self._latest_lookup = max(lookup, self._latest_lookup)
        if self._retry and isinstance(event, events.Identified | events.Hidden):
            self._retry.cancel()
        self._post(event)

    async def _examine(self, job: Examine, show_keys: Callable[[int], None]) -> None:
        abandoned, pin_sent = threading.Event(), threading.Event()
        on_pad = isinstance(job, VerifyOnPad)
        told: asyncio.Future[events.Outcome] = self._loop.create_future()

        def take(news: events.Outcome | events.TouchWanted) -> None:
            if isinstance(news, events.TouchWanted):
                self.needs_touch = True
                self._post(news)
            elif not told.done():
                if isinstance(news, events.Proved) and isinstance(job, Verify) and job.ticket:
                    assert self._work.accepted
                    ticket = self.grants.give(job.user, self._work.accepted, job.pin)
                    news = replace(news, ticket=ticket)
                told.set_result(news)
                self._post(events.Examined(job.attempt, self._number, news))

        def work() -> None:
            def tell(news: events.Outcome | events.TouchWanted) -> None:
                self._from_thread(lambda: take(news))

            def on_key(count: int) -> None:
                self._from_thread(partial(show_keys, count))

            try:
                self._work.examine(job, abandoned, pin_sent, tell, on_key)
            except Exception as error:  # noqa: BLE001 - the attempt ends first, or it would retry
                tell(events.Refused(internal_error(), pin_sent=not isinstance(job, Check)))
                self._from_thread(partial(self._fail, error))

        if on_pad and self._on_pad.setdefault(job.user, abandoned) is not abandoned:
            busy = Refusal(Failure.CARD_BUSY, "The reader is asking already. Type the PIN there.")
            take(events.Refused(busy, pin_sent=False))
            return
        for user, entry in self._on_pad.items():
            # Anybody may start an entry for a card that has not shown whose it is.
            if user != job.user and not owner.key_ids(self._keys.keys):
                self._loop.call_later(_PAD_TURN_SECONDS, entry.set)
        limits = {Check: CHECK_SECONDS, Verify: LOGIN_SECONDS, VerifyOnPad: pinpad.PATIENCE}
        queued = self._submit(work)
        try:
            async with asyncio.timeout(limits[type(job)] + _SECOND_TOUCH * job.keyring):
                while not (await asyncio.wait([told], timeout=job.patience + _STUCK_SECONDS))[0]:
                    since = self._work.waiting_since
                    if since and time.monotonic() - since > _STUCK_SECONDS / 2:
                        abandoned.set()
                        take(events.Refused(card_busy(), pin_sent.is_set()))
        except TimeoutError:
            late = "The card did not answer in time. Take it out and put it back."
            abandoned.set()
            take(events.Refused(Refusal(Failure.TIMEOUT, late), pin_sent.is_set()))
        finally:
            abandoned.set()
            told.cancel()  # unless it has its result: nobody wants a later one
            queued.cancel()
            if on_pad:
                del self._on_pad[job.user]
        # While the person types. A card that has lost its power needs more commands after Enter.
        for _ in range(_TYPING_TURNS if isinstance(told.result(), events.Ready) else 0):
            await asyncio.sleep(_POWER_SECONDS)
            await self._run(self._work.keep_powered)

    async def _probe(self, interval: float) -> None:
        while True:
            try:
                if not await self._probe_once():
                    self._post(events.Doubted(self._number))
                    return
            except Refusal as refusal:
                if refusal.failure is not Failure.CARD_BUSY:  # busy is not removed
                    self.doubt_soon()
                    return
            await asyncio.sleep(interval)

    async def _probe_once(self) -> bool:
        def start_clock() -> None:
            with suppress(RuntimeError):  # the probe is over already
                limit.reschedule(self._loop.time() + ANSWER_SECONDS)

        with suppress(TimeoutError):
            async with asyncio.timeout(None) as limit:
                return await self._run(
                    lambda: self._work.probe(lambda: self._from_thread(start_clock))
                )
        return False

    def _from_thread(self, callback: Callable[[], None]) -> None:
        with suppress(RuntimeError):  # the loop has closed: we are exiting
            self._loop.call_soon_threadsafe(callback)

    async def _run(self, job: Callable[[], T]) -> T:
        return await asyncio.wrap_future(self._submit(job))

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._reap)
        return task

    def _reap(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            self._fail(error)

    def _fail(self, error: BaseException) -> None:
        self._post(events.Doubted(self._number, events.Reason.INTERNAL_ERROR))
        log.error("internal error", reader=self._reader, exc_info=error)
