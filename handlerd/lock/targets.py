"""Keeps handlerd-level@N.target active up to the level of the person at the screen of seat0."""

import asyncio
from collections.abc import Callable

from handlerd.bus.connection import BusError, Connection
from handlerd.bus.follower import watch_owner
from handlerd.bus.peers import logind, units
from handlerd.logs import audit, log

_TARGET = "handlerd-level@{}.target"
_SEAT = "seat0"
_MAX_RETRY_DELAY = 30.0


class Targets:
    """Does nothing at all until there are levels."""

    def __init__(self, levels: Callable[[], dict[str, int]]) -> None:
        self._levels = levels
        self._stale = asyncio.Event()
        self._settled = asyncio.Event()
        self._settled.set()

    def review(self) -> None:
        self._stale.set()
        self._settled.clear()

    async def until_settled(self) -> None:
        await self._settled.wait()

    async def run(self, connection: Connection) -> None:
        """Until cancelled."""
        await self._stale.wait()
        seat = f"path='{logind.PATH}/seat/{_SEAT}'"
        await watch_owner(
            connection, logind.NAME, seat, lambda _: self.review(), lambda _: self.review()
        )
        delay = 0.5
        while await self._stale.wait():
            self._stale.clear()
            try:
                await self._follow(connection)
                delay = 0.5
            except BusError as error:
                log.critical("cannot switch the targets of the levels", error=str(error))
                asyncio.get_running_loop().call_later(delay, self.review)
                delay = min(delay * 2, _MAX_RETRY_DELAY)
            if not self._stale.is_set():
                self._settled.set()

    async def _follow(self, connection: Connection) -> None:
        user = ""
        try:
            if self._levels():
                sessions = await logind.local_sessions(
                    connection, self._levels().__contains__, _SEAT
                )
                user = next((s.user for s in sessions if s.active), "")
        finally:  # if logind fails, stop the targets
            await self._switch(connection, user)

    async def _switch(self, connection: Connection, user: str) -> None:
        found = await units.wanted(connection, _TARGET.format("*"))
        level = self._levels().get(user, 0)
        due = [_TARGET.format(number) for number in range(1, level + 1)]
        changes = [(u, False) for u in sorted(found, reverse=True) if found[u] and u not in due]
        for unit, on in changes + [(unit, True) for unit in due if not found.get(unit)]:
            await units.switch(connection, unit, on)
            audit.info("target started" if on else "target stopped", unit=unit, user=user)
