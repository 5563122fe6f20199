"""Tells the machine what pcscd sees, and when pcscd stops answering."""

import asyncio
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress

from handlerd.errors import Refusal
from handlerd.logs import log
from handlerd.machine.events import Blinded, Observed, Reason, Slot
from handlerd.pcsc.context import Context, event_counter, has_card, is_gone

BEAT = 5.0  # seconds; each wait ends by then, which shows that pcscd still answers
SILENCE = 8.0
GRACE = 1.0
_MAX_BACKOFF = 2.0
_SECOND_LOOK = 0.05
_UNTIL_COUNTED = 0.2  # at most; the count ends the wait


class Watcher:
    """A thread waits in pcscd. The deadline is kept on the event loop, since a stopped pcscd
    blocks that thread without any error."""

    def __init__(self, post: Callable[[Observed | Blinded], None]) -> None:
        self._post = post
        self._loop = asyncio.get_running_loop()
        self._last: Observed | Blinded | None = None
        self._sent: Observed | Blinded | None = None  # the thread's own
        self._context: Context | None = None
        self._paused = False
        self._slept = _time_asleep()
        self._repeat: asyncio.TimerHandle | None = None
        self._beat = time.monotonic()
        self._loop.call_later(SILENCE, self._check)
        threading.Thread(target=self._run, name="watcher", daemon=True).start()

    # On the event loop.

    def pause(self) -> None:
        """Keep watching, but post nothing until `resume`."""
        self._paused = True

    def resume(self) -> None:
        self._paused = False
        self._slept = _time_asleep()
        self._tell()

    def repeat_after(self, seconds: float) -> None:
        """Post the last observation again, for a state machine that has dropped its readers."""
        if self._repeat:
            self._repeat.cancel()
        self._repeat = self._loop.call_later(seconds, self._tell)

    def _tell(self) -> None:
        if self._last and not self._paused:
            self._post(self._last)

    def _report(self, event: Observed | Blinded, problem: str = "") -> None:
        if not self._paused and self._has_slept():
            # logind did not announce this suspend, and a card that was swapped meanwhile may give
            # no event.
            self._post(Blinded(Reason.SLEEP))
            self._last = event
            self.resume()
        if event != self._last:
            previous, self._last = self._last, event
            self._tell()
            if problem:
                log.warning("cannot watch the readers", problem=problem)
            elif not isinstance(previous, Observed):
                log.info("connected to pcscd")

    def _check(self, suspect: bool = False) -> None:
        remaining = self._beat + SILENCE - time.monotonic()
        if remaining > 0:
            if suspect:
                log.info("pcscd has answered")
            self._loop.call_later(remaining, self._check)
            return
        # This process may have been the one that was stopped, so give the thread a moment.
        if suspect:
            self._report(Blinded(Reason.PCSCD_LOST), "pcscd has stopped answering.")
        elif context := self._context:
            # libpcsclite times a wait by the time of day, which may have been set back.
            log.info("pcscd is late; asking it again")
            threading.Thread(target=context.cancel, name="cancel", daemon=True).start()
        self._loop.call_later(GRACE, self._check, True)

    # On the thread.

    def _run(self) -> None:
        backoff = 0.05
        while not self._loop.is_closed():
            try:
                with Context() as context:
                    self._context = context
                    for slots in _observations(context):
                        self._send(Observed(slots))
                        backoff = 0.05
            except Refusal as refusal:
                self._send(Blinded(Reason.PCSCD_LOST), str(refusal))
            except Exception as error:  # noqa: BLE001 - the watcher must outlive any fault
                self._send(Blinded(Reason.INTERNAL_ERROR), repr(error))
            time.sleep(backoff)
            backoff = min(backoff * 2, _MAX_BACKOFF)

    def _send(self, event: Observed | Blinded, problem: str = "") -> None:
        self._beat = time.monotonic()
        if event == self._sent == self._last and not self._has_slept():
            return  # nothing has changed, so the loop need not wake up
        self._sent = event
        with suppress(RuntimeError):  # the loop has closed: we are exiting
            self._loop.call_soon_threadsafe(self._report, event, problem)

    def _has_slept(self) -> bool:
        return _time_asleep() > self._slept + 1


def _time_asleep() -> float:
    return time.clock_gettime(time.CLOCK_BOOTTIME) - time.monotonic()


def _parities(context: Context, states: dict[str, int]) -> dict[str, int]:
    """Each insertion and removal adds one to the counter, so these never change."""
    return {
        name: (event_counter(state) + (has_card(state) or name in context.mute)) % 2
        for name, state in states.items()
    }


def _emptied(
    context: Context, states: dict[str, int], parities: dict[str, int], earlier: dict[str, int]
) -> dict[str, int]:
    """The counter of each reader whose last counted event is a removal.

    A program's reset can overwrite that removal in pcscd, which then shows a card that has left.
    A real card moves the counter, unless it came with its reader: the counter is then 0.
    """

    def is_counted_removal(name: str) -> bool:
        is_empty = not has_card(states[name]) and name not in context.mute
        return is_empty and counters[name] % 2 == parities.get(name)

    counters = {name: event_counter(state) for name, state in states.items() if not is_gone(state)}
    return {
        n: c for n, c in counters.items() if c and (c == earlier.get(n) or is_counted_removal(n))
    }


def _observations(context: Context) -> Iterator[dict[str, Slot]]:
    """Every reader's slot: at once, then after each event and at least once a beat."""
    reported: list[str] | None = None
    states: dict[str, int] = {}
    parities: dict[str, int] = {}
    emptied: dict[str, int] = {}
    seconds = 0.0
    while True:
        names = context.readers()
        known = {name: states.get(name, 0) for name in names}
        # A reader that comes between the listing and the wait does not end the wait. That is
        # likely just after another has come, so the waits start short again then.
        seconds = min(max(seconds * 4, _SECOND_LOOK), BEAT) if names == reported else 0
        if (fresh := context.wait(known, seconds)) is None:
            reported = None
            continue
        reported = names
        # pcscd shows a new card a moment before it counts it, which would then look like a swap.
        before, parities = parities, _parities(context, fresh)
        if any(has_card(fresh[n]) and before.get(n, p) != p for n, p in parities.items()):
            if (counted := context.wait(fresh, _UNTIL_COUNTED)) is None:
                reported = None
            fresh = counted or fresh
            parities = _parities(context, fresh)
        emptied = _emptied(context, fresh, before, emptied)
        parities |= {n: before[n] for n in fresh if n in before and not has_card(fresh[n])}
        states = fresh
        yield {
            name: Slot(False, emptied[name])
            if name in emptied
            else Slot(
                has_card(state), event_counter(state), context.atrs[name], name in context.mute
            )
            for name, state in states.items()
            if not is_gone(state)
        }
