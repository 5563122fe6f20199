"""Tells the session helper's machines what the desktop does, and carries out their effects."""

import asyncio
from collections.abc import Callable
from functools import partial

from handlerd import config
from handlerd.bus.connection import Connection
from handlerd.bus.peers import desktop
from handlerd.bus.peers.own_session import OwnSession
from handlerd.machine.lock.desktops import hint_is_ours
from handlerd.machine.lock.session_helper import Confirmation, Effect, Saver
from handlerd.session import lockers


class Screen:
    """`tell` gets True when the screen locks or is told to, and False when it opens."""

    def __init__(
        self,
        bus: Connection,
        session: OwnSession,
        warn: Callable[[], None],
        tell: Callable[[bool], None] = lambda _: None,
    ) -> None:
        self.is_locked, self._tell = False, tell
        self.confirmation = Confirmation(self._perform_for_confirmation)
        self._bus, self._session, self._warn = bus, session, warn
        self._savers = {
            name: Saver(partial(self._perform_for_saver, name))
            for name in (desktop.XFCE, desktop.CINNAMON)
        }
        self._checks: dict[str, asyncio.Task[None]] = {}
        self._timer: asyncio.TimerHandle | None = None

    async def start(self) -> None:
        await self._session.follow(self._on_lock, self._review)
        for name in self._savers:
            await desktop.follow_saver(self._bus, name, partial(self._on_active, name))

    def close(self) -> None:
        """Clear LockedHint, since nothing else would after we exit."""
        for saver in self._savers.values():
            saver.fire("deactivated")

    def raise_prompt(self) -> None:
        lockers.wake_xsecurelock()
        for name, saver in self._savers.items():
            if saver.state not in ("inactive", "requested"):
                desktop.tell_saver(self._bus, name, "SimulateUserActivity")

    def _on_lock(self) -> None:
        for model in (*self._savers.values(), self.confirmation):
            model.fire("lock_requested")
        self._tell(True)
        self._review()

    def _on_active(self, name: str, active: bool) -> None:
        self._savers[name].fire("activated" if active else "deactivated")
        self._review()

    def _review(self) -> None:
        by_saver = any(saver.state == "locked" for saver in self._savers.values())
        if locked := bool(by_saver or self._session.properties["LockedHint"]):
            self.confirmation.fire("locked")
        if locked != self.is_locked:
            self.is_locked = locked
            self._tell(locked)

    async def _check(self, name: str) -> None:
        locked = await lockers.is_locked(self._bus, name)
        self._savers[name].fire("is_locked" if locked else "is_not_locked")
        self._review()

    def _perform_for_saver(self, name: str, effect: Effect) -> None:
        if effect is Effect.CHECK_LOCK:
            if name in self._checks:
                self._checks[name].cancel()
            self._checks[name] = asyncio.create_task(self._check(name))
        elif hint_is_ours(self._session.properties["Desktop"]):
            self._session.set_locked_hint(effect is Effect.SET_HINT)

    def _perform_for_confirmation(self, effect: Effect) -> None:
        if effect is Effect.WARN:
            self._warn()
            return
        if self._timer:
            self._timer.cancel()
        if seconds := config.load_or_default().confirm_timeout:
            loop = asyncio.get_running_loop()
            self._timer = loop.call_later(seconds, self.confirmation.fire, "overdue")
