"""Turns the GNOME Shell extension on, once for each account, so that turning it off lasts."""

import asyncio
import os
from contextlib import suppress
from pathlib import Path

from handlerd.bus.connection import BusError, Connection
from handlerd.bus.peers import desktop

EXTENSION = "prompt@handlerd.org"
_DELAYS = (0, 1, 2, 4, 8, 16)  # the shell may still be loading its extensions


async def enable_extension_once(connection: Connection) -> None:
    state = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state")
    done = state / "handlerd/gnome-extension-enabled"
    if "GNOME" not in os.environ.get("XDG_CURRENT_DESKTOP", "").split(":") or done.exists():
        return
    for delay in _DELAYS:
        await asyncio.sleep(delay)
        with suppress(BusError):
            if await desktop.enable_extension(connection, EXTENSION):
                done.parent.mkdir(parents=True, exist_ok=True)
                done.touch()
                return
