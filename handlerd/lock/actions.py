"""The two ways to lock: through logind, or by running a program."""

import asyncio
import os
import shlex
import shutil
import subprocess
import threading
from typing import Protocol

from handlerd.bus import logind
from handlerd.bus.connection import Connection
from handlerd.errors import bad_setup
from handlerd.lock.ledger import Lock
from handlerd.logs import log

_GRAPHICAL = ("x11", "wayland", "mir")


class Action(Protocol):
    name: str

    async def __call__(self, lock: Lock, connection: Connection) -> dict[str, object]:
        """Returns details for the audit log; raises a Refusal if it should be tried again."""


class Logind:
    name = "logind"

    async def __call__(self, lock: Lock, connection: Connection) -> dict[str, object]:
        local = await logind.local_sessions(connection, lock.user)
        # A desktop started from a console (startx) is a "tty" session to logind.
        sessions = [s for s in local if s.kind in _GRAPHICAL] or [
            s for s in local if s.kind == "tty" and s.seat
        ]
        # All at once, so that one that fails does not keep the others open.
        await asyncio.gather(*(logind.lock(connection, session) for session in sessions))
        return {"sessions": [session.id for session in sessions]}


class Command:
    def __init__(self, line: str) -> None:
        """A program, or a program with arguments quoted as in a shell. No shell is involved."""
        try:
            self._argv = [line] if shutil.which(line) else shlex.split(line)
        except ValueError as error:
            raise bad_setup(f"--command: {error}") from None
        if not self._argv or not shutil.which(self._argv[0]):
            raise bad_setup(f"--command: cannot find an executable program in {line!r}")
        self.name = shlex.join(self._argv)

    async def __call__(self, lock: Lock, connection: Connection) -> dict[str, object]:
        """Does not wait for the program: many lockers run until they are unlocked."""
        environment = os.environ | {
            "HANDLERD_USER": lock.user,
            "HANDLERD_READER": lock.reader,
            "HANDLERD_REASON": lock.reason,
        }
        try:
            # In a session of its own, so that a locker outlives the agent and its Ctrl-C.
            process = subprocess.Popen(
                self._argv, stdin=subprocess.DEVNULL, env=environment, start_new_session=True
            )
        except OSError as error:
            raise bad_setup(f"{self._argv[0]}: {error.strerror}") from None
        threading.Thread(target=self._reap, args=(process, lock), daemon=True).start()
        return {"pid": process.pid}

    def _reap(self, process: subprocess.Popen[bytes], lock: Lock) -> None:
        if status := process.wait():
            log.error("the lock command failed", user=lock.user, command=self.name, status=status)
