"""What differs between lockers: raising the prompt, and telling locked from only blanked."""

import asyncio
import os
import signal
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from handlerd.bus.connection import Connection
from handlerd.bus.peers import desktop

_POLL_SECONDS, _POLLS = 0.2, 20


def wake_xsecurelock() -> None:
    """Sends SIGUSR2 only if xsecurelock handles it. Otherwise it would exit and unlock."""
    for pid, status in _own_processes("xsecurelock"):
        if int(status["SigCgt"], 16) >> (signal.SIGUSR2 - 1) & 1:
            with suppress(OSError):
                os.kill(pid, signal.SIGUSR2)


async def is_locked(connection: Connection, saver: str) -> bool:
    """Whether an active screensaver is really locked. Neither kind has a method for that."""
    desktop.tell_saver(connection, saver, "Lock")
    if saver == desktop.XFCE:
        return await desktop.xfce_may_lock(connection)
    for _ in range(_POLLS):
        if any(_own_processes("cs-backup-locker")):  # Cinnamon runs it while it is locked
            return True
        await asyncio.sleep(_POLL_SECONDS)
    return False


def _own_processes(program: str) -> Iterator[tuple[int, dict[str, str]]]:
    name = program[:15]  # as much as the kernel keeps
    for path in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            lines = (path / "status").read_bytes().decode(errors="replace").split("\n")
            status = dict(line.partition(":\t")[::2] for line in lines)
            own = status["Uid"].split()[0] == str(os.getuid())
            if own and status["Name"] == name and not status["State"].startswith("Z"):
                yield int(path.name), status
