"""Runs the program that the settings name for a lock or an escalation."""

import asyncio
import functools
import os
import shlex
import shutil
import signal
from collections.abc import Callable, Sequence
from subprocess import DEVNULL, Popen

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


def _spawn(argv: Sequence[str], environment: dict[bytes, bytes]) -> tuple[int, Callable[[], int]]:
    """In a session of its own, so that a locker outlives the agent and its Ctrl-C. Gives its id,
    and a function that waits for its exit status."""
    try:
        pid = os.posix_spawnp(
            argv[0],
            [*argv],
            environment,
            file_actions=[(os.POSIX_SPAWN_OPEN, 0, os.devnull, os.O_RDONLY, 0)],
            setsid=True,
            setsigdef=(signal.SIGPIPE, signal.SIGXFSZ),  # which Python ignores
        )
    except (NotImplementedError, AttributeError):  # conda-forge's Python; this way is a bit slower
        process = Popen(argv, stdin=DEVNULL, env=environment, start_new_session=True)
        return process.pid, process.wait
    return pid, lambda: os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])


class Command:
    """A program that has been started, without a shell. It may run until the screen is unlocked."""

    def __init__(self, argv: Sequence[str], loss: Loss) -> None:
        facts = {"USER": loss.user, "READER": loss.reader, "REASON": loss.reason}
        ours = {f"HANDLERD_{name}".encode(): text.encode() for name, text in facts.items()}
        try:
            pid, wait = _spawn(argv, _inherited() | ours)
        except OSError as error:
            raise bad_setup(f"{argv[0]}: {error.strerror}") from None
        self.details = {"action": "command", "command": shlex.join(argv), "pid": pid}
        self._program = argv[0]
        reaper = Worker("command")
        waiting = reaper.submit(wait)
        self._exited = asyncio.wrap_future(waiting)
        reaper.close()

    async def problem(self, seconds: float) -> str:
        """Empty unless it fails within this time."""
        await asyncio.wait([self._exited], timeout=seconds)
        status = self._exited.result() if self._exited.done() else 0
        return f"{self._program} ended with status {status}." if status else ""
