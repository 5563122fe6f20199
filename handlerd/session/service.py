"""Follows the daemon for as long as the desktop session lasts."""

import asyncio
import os
from collections.abc import Callable, Coroutine
from contextlib import suppress
from functools import partial
from typing import Any

from handlerd import config, processes, translation
from handlerd.bus import agents, summary
from handlerd.bus.client import Client
from handlerd.bus.connection import Connection
from handlerd.bus.follower import follow
from handlerd.bus.peers import desktop
from handlerd.bus.peers.own_session import OwnSession
from handlerd.bus.peers.tray import Tray
from handlerd.errors import Refusal
from handlerd.logs import log
from handlerd.machine.events import DELIBERATE
from handlerd.machine.lock.explanation import Absence
from handlerd.machine.news import Absent, Attached, Changed, News, OpenPgpInterrupted, Transition
from handlerd.session import gnome, gpg, indicator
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
        self._translate = translation.into(translation.language_of(os.environ))
        self._screen = Screen(bus, session, self._warn_of_open_screen, self._on_screen)
        self._notices, self._absence = Notices(self._user), Absence()
        self._tray = Tray(bus, lambda number: self._spawn(self._choose(number)))
        self._uses_a_card = self._has_agent = False
        self._daemon: dict[str, Any] = {}  # its properties
        self._timers: dict[str, asyncio.TimerHandle] = {}  # by reader
        self._tasks: set[asyncio.Task[None]] = set()

    async def run(self) -> None:
        ended = asyncio.Event()
        for connection in (self._system, self._bus):
            connection.on_close.append(ended.set)
        # The session bus can outlive the session, and this process would keep both alive.
        with suppress(OSError):
            leader = processes.pidfd_open(self._session.properties["Leader"])
            asyncio.get_running_loop().add_reader(leader, ended.set)
        try:
            await self._screen.start()
            await self._tray.start()
            await agents.watch(self._system, self._on_agent)
            await follow(self._system, self._on_news)
            self._spawn(gnome.enable_extension_once(self._bus))
            await ended.wait()
        finally:
            self._screen.close()

    def _on_news(self, news: News) -> None:
        match news:
            case Attached(_, properties):
                self._on_properties(properties)
                self._spawn(self._ask_for_tokens())
                log.info("following the daemon", session=self._session.properties["Id"])
            case Changed(properties) if self._daemon:
                self._on_properties(self._daemon | properties)
            case Absent():
                if self._notices.own_card_is_in(self._daemon):
                    self._absence.note_loss("daemon-lost")
                self._on_properties({})
            case Transition("Unauthenticated", self._user, reader, reason):
                self._absence.note_loss(reason)
                text = self._notices.other_token(self._daemon, reader)
                if text and reason in DELIBERATE:
                    self._notify("The screen stays unlocked", text)
            case Transition("CardPresented", self._user) if self._session.properties["Active"]:
                self._screen.raise_prompt()
            case OpenPgpInterrupted(reader) if self._concerns_us(reader):
                self._spawn(gpg.restart_scdaemon())

    def _on_agent(self, running: bool) -> None:
        self._has_agent = running
        self._show_state()

    def _concerns_us(self, reader: str) -> bool:
        card_is_ours = self._user in self._daemon.get("Owners", {}).get(reader, {})
        return card_is_ours or bool(self._session.properties["Active"])

    def _on_properties(self, properties: dict[str, Any]) -> None:
        before, self._daemon = self._daemon, properties
        if self._notices.own_card_is_in(properties) and not self._notices.own_card_is_in(before):
            self._uses_a_card = True
            self._screen.confirmation.fire("card_seen")
            if not self._absence.locked:
                self._absence.note_return()  # that loss has locked nothing
        for reader, card in properties.get("Cards", {}).items():
            if card != before.get("Cards", {}).get(reader):
                self._later(reader, partial(self._mention_card, reader))
        # On a desktop that sets no hint, only a login shows that they are back.
        logins = [each.get("LastLogins", {}).get(self._user) for each in (before, properties)]
        if before and properties and logins[0] != logins[1] and not self._screen.is_locked:
            self._on_screen(locked=False)
        self._show_state()

    def _on_screen(self, locked: bool) -> None:
        if locked:
            self._absence.note_lock()
            self._later("", self._mention_forgotten_card)
        elif why := self._absence.note_return():
            self._notify("Why the screen was locked", why)

    def _later(self, subject: str, mention: Callable[[], None]) -> None:
        if subject in self._timers:
            self._timers[subject].cancel()
        self._timers[subject] = asyncio.get_running_loop().call_later(_SETTLE_SECONDS, mention)

    def _mention_card(self, reader: str) -> None:
        if self._concerns_us(reader) and (notice := self._notices.take(self._daemon, reader)):
            self._notify(*notice)

    def _mention_forgotten_card(self) -> None:
        left_in = self._notices.own_card_is_in(self._daemon) and not self._absence.reason
        if left_in and self._screen.is_locked and self._session.properties["Active"]:
            text = "The screen locked while it was in. Take it with you when you leave."
            self._notify("Your token was left in", text, lasting=True)

    def _warn_of_open_screen(self) -> None:
        text = "No lock screen has answered. Lock the screen yourself, and run `handlerd doctor`."
        self._notify("The lock was not confirmed", text, urgent=True)

    def _notify(self, title: str, text: str, urgent: bool = False, lasting: bool = False) -> None:
        title, text = self._translate(title), printable(self._translate(text))
        self._spawn(desktop.notify(self._bus, title, text, urgent, lasting))

    def _show_state(self) -> None:
        """Someone who uses no card sees no icon."""
        if self._uses_a_card:
            action = config.load_or_default().lock_action
            state = summary.of(self._daemon, self._user, self._has_agent, action)
            self._tray.show(indicator.look(state, self._translate))

    async def _ask_for_tokens(self) -> None:
        if await (await Client.find(self._system)).token_names(self._user):
            self._uses_a_card = True
            self._show_state()

    async def _choose(self, number: int) -> None:
        try:
            client = await Client.find(self._system)
            if number == indicator.RESUME:
                await client.resume(self._user)
            else:
                await client.pause(self._user, indicator.PAUSES[number])
        except Refusal as refusal:
            self._notify("Nothing has changed", str(refusal))

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        async def attempt() -> None:
            try:
                await work
            except (Refusal, OSError) as error:
                log.warning("a request to the desktop failed", problem=str(error))

        self._tasks.add(task := asyncio.create_task(attempt()))
        task.add_done_callback(self._tasks.discard)
