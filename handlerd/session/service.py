"""Follows the daemon for as long as the desktop session lasts."""

import asyncio
import os
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any

from handlerd.bus.connection import Connection
from handlerd.bus.follower import follow
from handlerd.bus.peers import desktop
from handlerd.bus.peers.own_session import OwnSession
from handlerd.errors import Refusal
from handlerd.logs import log
from handlerd.machine.events import DELIBERATE
from handlerd.machine.news import Absent, Attached, Changed, News, OpenPgpInterrupted, Transition
from handlerd.session import gnome, gpg
from handlerd.session.notices import Notices
from handlerd.session.screen import Screen
from handlerd.text import printable

_SETTLE_SECONDS = 2.0  # the daemon often reads a card at the second try


async def serve() -> None:
    """Returns when the session or one of the two buses ends."""
    system = await Connection.open()
    session = await OwnSession.find(system)
    await _Service(system, await Connection.open(session_bus=True), session).run()


class _Service:
    def __init__(self, system: Connection, bus: Connection, session: OwnSession) -> None:
        self._system, self._bus, self._session = system, bus, session
        self._user: str = session.properties["Name"]
        self._screen = Screen(bus, session, self._warn_of_open_screen)
        self._notices = Notices(self._user)
        self._daemon: dict[str, Any] = {}  # its properties
        self._timers: dict[str, asyncio.TimerHandle] = {}  # by reader
        self._tasks: set[asyncio.Task[None]] = set()

    async def run(self) -> None:
        ended = asyncio.Event()
        for connection in (self._system, self._bus):
            connection.on_close.append(ended.set)
        # The session bus can outlive the session, and this process would keep both alive.
        with suppress(OSError):
            leader = os.pidfd_open(self._session.properties["Leader"])
            asyncio.get_running_loop().add_reader(leader, ended.set)
        try:
            await self._screen.start()
            await follow(self._system, self._on_news)
            self._spawn(gnome.enable_extension_once(self._bus))
            await ended.wait()
        finally:
            self._screen.close()

    def _on_news(self, news: News) -> None:
        match news:
            case Attached(_, properties):
                self._on_properties(properties)
                log.info("following the daemon", session=self._session.properties["Id"])
            case Changed(properties) if self._daemon:
                self._on_properties(self._daemon | properties)
            case Absent():
                self._daemon = {}
            case Transition("Unauthenticated", self._user, reader, reason) if reason in DELIBERATE:
                if text := self._notices.other_token(self._daemon, reader):
                    title = "The screen stays unlocked"
                    self._spawn(desktop.notify(self._bus, title, printable(text), urgent=False))
            case Transition("CardPresented", self._user) if self._session.properties["Active"]:
                self._screen.raise_prompt()
            case OpenPgpInterrupted(reader) if self._concerns_us(reader):
                self._spawn(gpg.restart_scdaemon())

    def _concerns_us(self, reader: str) -> bool:
        card_is_ours = self._user in self._daemon.get("Owners", {}).get(reader, {})
        return card_is_ours or bool(self._session.properties["Active"])

    def _on_properties(self, properties: dict[str, Any]) -> None:
        before, self._daemon = self._daemon, properties
        if self._notices.own_card_is_in(properties) and not self._notices.own_card_is_in(before):
            self._screen.confirmation.fire("card_seen")
        for reader, card in properties.get("Cards", {}).items():
            if card != before.get("Cards", {}).get(reader):
                if reader in self._timers:
                    self._timers[reader].cancel()
                loop = asyncio.get_running_loop()
                self._timers[reader] = loop.call_later(_SETTLE_SECONDS, self._mention_card, reader)

    def _mention_card(self, reader: str) -> None:
        del self._timers[reader]
        if self._concerns_us(reader) and (notice := self._notices.take(self._daemon, reader)):
            title, text = notice
            self._spawn(desktop.notify(self._bus, title, printable(text), urgent=False))

    def _warn_of_open_screen(self) -> None:
        text = "No lock screen has answered. Lock the screen yourself, and run `handlerd doctor`."
        self._spawn(desktop.notify(self._bus, "The lock was not confirmed", text, urgent=True))

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        async def attempt() -> None:
            try:
                await work
            except (Refusal, OSError) as error:
                log.warning("a request to the desktop failed", problem=str(error))

        self._tasks.add(task := asyncio.create_task(attempt()))
        task.add_done_callback(self._tasks.discard)
