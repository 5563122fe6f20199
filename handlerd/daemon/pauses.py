"""Starts and ends the pauses. The lock agent keeps their time by itself, so none depends on us."""

import asyncio
from collections.abc import Callable

from handlerd.logs import audit
from handlerd.machine.lock.journal import Journal
from handlerd.state_file import now


class Pauses:
    def __init__(self, journal: Journal, publish: Callable[[], None]) -> None:
        self._journal, self._publish = journal, publish
        self._timers: dict[str, asyncio.TimerHandle] = {}

    def continue_saved(self) -> None:
        for user in self._journal.pauses:
            self._set_timer(user)

    def start(self, user: str, seconds: int, caller_uid: int) -> None:
        self._journal.note_pause(user, seconds, now())
        self._set_timer(user)
        self._publish()
        audit.warning("paused", user=user, seconds=seconds, caller_uid=caller_uid)

    def end(self, user: str, reason: str) -> None:
        if self._journal.pauses.pop(user, None):
            self._timers.pop(user).cancel()
            self._publish()
            audit.info("pause ended", user=user, reason=reason)

    def end_for_sleep(self) -> None:
        for user in [*self._journal.pauses]:
            self.end(user, "sleep")

    def _set_timer(self, user: str) -> None:
        if user in self._timers:
            self._timers[user].cancel()
        left = self._journal.pause_left(user, now())
        self._timers[user] = asyncio.get_running_loop().call_later(left, self.end, user, "expired")
