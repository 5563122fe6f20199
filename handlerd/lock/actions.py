"""Runs the program that the settings name for a lock or an escalation."""

import asyncio
import functools
import os
import shlex
import shutil
import signal
from collections.abc import Sequence

from handlerd import systemd
from handlerd.errors import bad_setup
from handlerd.machine.lock.facts import Loss
from handlerd.worker import Worker


def parse_command(line: str) -> tuple[str, ...]:
    """A program, or a program with arguments quoted as in a shell."""
    try:
        argv = [line] if shutil.which(line) else shlex.split(line)
    except ValueError as error:
        raise bad_setup(f"--command: {error}") from None
    if not argv or not shutil.which(argv[0]):
        raise bad_setup(f"--command: cannot find an executable program in {line!r}")
    return tuple(argv)


@functools.cache
def _inherited() -> dict[bytes, bytes]:
    return {name: value for name, value in os.environb.items() if name not in systemd.VARIABLES}


class Command:
    """A program that has been started, without a shell. It may run until the screen is unlocked."""

    def __init__(self, argv: Sequence[str], loss: Loss) -> None:
        facts = {"USER": loss.user, "READER": loss.reader, "REASON": loss.reason}
        ours = {f"HANDLERD_{name}".encode(): text.encode() for name, text in facts.items()}
        try:
            # In a session of its own, so that a locker outlives the agent and its Ctrl-C.
            pid = os.posix_spawnp(
                argv[0],
                [*argv],
                _inherited() | ours,
                file_actions=[(os.POSIX_SPAWN_OPEN, 0, os.devnull, os.O_RDONLY, 0)],
                setsid=True,
                setsigdef=(signal.SIGPIPE, signal.SIGXFSZ),  # which Python ignores
            )
        except OSError as error:
            raise bad_setup(f"{argv[0]}: {error.strerror}") from None
        self.details = {"action": "command", "command": shlex.join(argv), "pid": pid}
        self._program = argv[0]
        reaper = Worker("command")
        waiting = reaper.submit(lambda: os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
        self._exited = asyncio.wrap_future(waiting)
        reaper.close()

    async def problem(self, seconds: float) -> str:
        """Empty unless it fails within this time."""
        await asyncio.wait([self._exited], timeout=seconds)
        status = self._exited.result() if self._exited.done() else 0
        return f"{self._program} ended with status {status}." if status else ""
