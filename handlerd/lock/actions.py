"""What the agent can do about a card that has left: lock, log out, or run a program."""

import asyncio
import functools
import os
import shlex
import shutil
import signal
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass

from handlerd import systemd
from handlerd.bus import logind
from handlerd.bus.connection import BusError, Connection
from handlerd.errors import bad_setup
from handlerd.lock.ledger import Lock
from handlerd.worker import HEAD_START, Worker

_COMMAND_PATIENCE = 2.0


@dataclass(frozen=True)
class Target:
    lock: Lock
    connection: Connection
    affects: Callable[[str], bool]  # by account name
    sessions: list[logind.Session] | None = None  # None for all of those accounts'


@dataclass(frozen=True)
class Unconfirmed:
    problem: str
    sessions: list[logind.Session] | None = None


@dataclass(frozen=True)
class Started:
    event: str  # for the audit log, with the details
    details: dict[str, object]
    confirm: Callable[[float], Awaitable[Unconfirmed | None]] | None = None


# An action raises if it has to be tried again.
Action = Callable[[Target], Awaitable[Started]]


async def lock(target: Target) -> Started:
    sessions = logind.lockable(await logind.local_sessions(target.connection, target.affects))
    # All at once, so that one that fails does not keep the others open.
    await asyncio.gather(*(logind.lock(target.connection, session) for session in sessions))

    async def confirm(seconds: float) -> Unconfirmed | None:
        try:
            if not (still_open := await logind.not_locked(target.connection, sessions, seconds)):
                return None
        except BusError as error:
            return Unconfirmed(str(error), sessions)
        names = ", ".join(f"{session.id} of {session.user}" for session in still_open)
        return Unconfirmed(f"No lock screen has answered in session {names}.", still_open)

    return Started("locked", {"action": "lock", "sessions": [s.id for s in sessions]}, confirm)


async def log_out(target: Target) -> Started:
    if (sessions := target.sessions) is None:
        await lock(target)  # ending a session takes a while, and this covers it meanwhile
        sessions = await logind.local_sessions(target.connection, target.affects)
    if not target.lock.user:  # an unknown card costs only the person at the screen their work
        sessions = [session for session in sessions if session.active]
    if not target.lock.deliberate:  # a console can never be locked, and may be running the upgrade
        sessions = [session for session in sessions if session.graphical]
    await asyncio.gather(*(logind.terminate(target.connection, session) for session in sessions))
    return Started("logged out", {"action": "logout", "sessions": [s.id for s in sessions]})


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


def command(argv: Sequence[str]) -> Action:
    """No shell is involved. The program may run until the screen is unlocked."""

    async def run(target: Target) -> Started:
        lock = target.lock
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
        await asyncio.sleep(HEAD_START)
        reaper = Worker("command")
        waiting = reaper.submit(lambda: os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
        exited = asyncio.wrap_future(waiting)
        reaper.close()

        async def confirm(seconds: float) -> Unconfirmed | None:
            await asyncio.wait([exited], timeout=min(seconds, _COMMAND_PATIENCE))
            if exited.done() and (status := exited.result()):
                return Unconfirmed(f"{argv[0]} ended with status {status}.")
            return None

        details = {"action": "command", "command": shlex.join(argv), "pid": pid}
        return Started("locked", details, confirm)

    return run
