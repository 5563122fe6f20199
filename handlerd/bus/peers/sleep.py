"""Delays a suspend with a logind inhibitor, until we have prepared for it."""

import asyncio
import os
from collections.abc import Awaitable, Callable
from contextlib import ExitStack, suppress

from dbus_next.message import Message

from handlerd.bus.connection import BusError, Connection
from handlerd.bus.follower import watch_owner
from handlerd.bus.peers import logind
from handlerd.logs import log


async def guard_sleep(
    why: str, prepare: Callable[[], Awaitable[None]], woke: Callable[[], None]
) -> None:
    """Runs until cancelled, whether or not there is a logind."""
    while True:
        # A connection of its own, so that the main one need not accept file descriptors.
        connection = await Connection.reopen(descriptors=True)
        try:
            with suppress(BusError):
                await _guard(connection, why, prepare, woke)
        finally:
            connection.close()


async def _guard(
    connection: Connection,
    why: str,
    prepare: Callable[[], Awaitable[None]],
    woke: Callable[[], None],
) -> None:
    news: asyncio.Queue[str] = asyncio.Queue()

    def on_signal(signal: Message) -> None:
        if signal.member == "PrepareForSleep":
            news.put_nowait("sleeping" if signal.body[0] else "awake")

    connection.on_close.append(lambda: news.put_nowait("no bus"))
    await watch_owner(
        connection,
        logind.NAME,
        f"path='{logind.PATH}',member='PrepareForSleep'",
        lambda owner: news.put_nowait("awake" if owner else "no logind"),
        on_signal,
    )
    state = "no logind"
    with ExitStack() as inhibitor:
        while state != "no bus":
            previous, state = state, await news.get()
            if state == "sleeping":
                await prepare()
            elif previous == "sleeping":
                woke()
            inhibitor.close()
            if state == "awake":
                try:
                    inhibitor.callback(os.close, await logind.delay_sleep(connection, why))
                except BusError as error:
                    log.error("cannot delay sleep; the lock may come after it", error=str(error))
