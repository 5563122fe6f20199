"""Reads the CAs and the CRLs ahead of the logins, and logs what is wrong with them."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress

from handlerd.config import Config
from handlerd.errors import Refusal
from handlerd.logs import log
from handlerd.trust import authorities, setup
from handlerd.trust.revocation import crls
from handlerd.worker import Worker

_AT_THE_START = 0.7  # seconds; a thousand CAs take longer, and must not delay the watch
RETRY_SECONDS = 30.0


def check_at_start(config: Config) -> None:
    def check() -> None:
        # A daemon that did not start would lock nobody.
        for problem in setup.problems_at_start(config):
            log.critical("some cards may not be able to log in", problem=str(problem))
        log_notes(config)

    (worker := Worker("trust")).submit(check)
    worker.close(wait=_AT_THE_START)


def log_notes(config: Config) -> None:
    for note in setup.notes(config):
        log.warning("part of a trust file is not used", problem=note)


class Lists:
    """`recheck` is called again while a list cannot be read: it may revoke a card that is in."""

    def __init__(self, recheck: Callable[[], Awaitable[None]]) -> None:
        self._recheck = recheck
        self._retry: asyncio.Task[None] | None = None

    async def read(self, config: Config) -> None:
        with suppress(Refusal):
            lists = await asyncio.to_thread(lambda: crls.collect(config, authorities.load(config)))
            failures = [one.problem for one in lists.unread]
            for problem in failures + [*map(str, lists.problems)] * lists.try_again:
                log.critical("a CRL cannot be read, so its cards are refused", problem=problem)
            if lists.try_again and not self._retry:
                self._retry = asyncio.create_task(self._again())

    async def _again(self) -> None:
        await asyncio.sleep(RETRY_SECONDS)
        task, self._retry = self._retry, None
        await self._recheck()
        del task  # the loop keeps only a weak reference
