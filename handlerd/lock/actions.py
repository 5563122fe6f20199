"""What the agent can do about a card that has left: lock, log out, or run a program."""

import asyncio
import functools
import os
import shlex
import shutil
import signal
from collections.abc import Awaitable, Callable, Sequence

from handlerd import systemd
from handlerd.bus.connection import BusError, Connection
from handlerd.bus.peers import logind
from handlerd.errors import bad_setup
from handlerd.machine.lock.events import Lock, Session
from handlerd.worker import Worker


async def lock(connection: Connection, sessions: Sequence[Session], sent: list[str]) -> None:
    """Adds to `sent` each session for which logind accepts the lock, also if another fails."""
    await _for_each(logind.lock, connection, sessions, sent)


async def log_out(connection: Connection, sessions: Sequence[Session]) -> None:
    await _for_each(logind.terminate, connection, sessions, [])


async def _for_each(
    call: Callable[[Connection, Session], Awaitable[object]],
    connection: Connection,
    sessions: Sequence[Session],
    done: list[str],
) -> None:
    """All calls are sent at once, so that one that fails does not keep the others open."""
    calls = [call(connection, session) for session in sessions]
    results = await asyncio.gather(*calls, return_exceptions=True)
    failures = []
    for session, result in zip(sessions, results, strict=True):
        ended = isinstance(result, BusError) and logind.has_ended(result)
        if isinstance(result, BaseException) and not ended:
            failures.append(result)
        else:
            done.append(session.id)
    if failures:
        raise failures[0]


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

    def __init__(self, argv: Sequence[str], lock: Lock) -> None:
        facts = {"USER": lock.user, "READER": lock.reader, "REASON": lock.reason}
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
