"""Let the card be out for a while without locking the screen. If it is still out at the end, the
screen locks. A pause lasts 8 hours at most, and ends at sleep. It needs an administrator's
permission."""

import argparse
import asyncio
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from handlerd import accounts
from handlerd.bus.client import Client
from handlerd.bus.connection import Connection
from handlerd.bus.summary import clock_time
from handlerd.errors import bad_setup
from handlerd.machine.lock.journal import check_pause
from handlerd.text import printable

_UNITS = {"h": 3600, "m": 60, "s": 1}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("duration", metavar="DURATION", help="such as 30s, 5m, 1h or 1h30m")
    add_user_option(parser)


def add_user_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--user", help="the account (default: yours, under sudo too)")


def execute(arguments: argparse.Namespace) -> None:
    user, text = accounts.meant(arguments.user).pw_name, arguments.duration.strip().lower()
    if not re.fullmatch(r"([0-9]{1,9}[hms]){1,3}", text):
        raise bad_setup(f"Expected a duration such as 30s, 5m or 1h, not {text!r:.40}.")
    seconds = sum(int(count) * _UNITS[unit] for count, unit in re.findall(r"(\d+)(.)", text))
    check_pause(seconds)

    async def pause() -> None:
        await (await Client.find(await Connection.open())).pause(user, seconds)

    with _asking_on_the_terminal():
        asyncio.run(pause())
    print(f"Pulling the card of {printable(user)} does not lock until {clock_time(seconds)}.")


@contextmanager
def _asking_on_the_terminal() -> Iterator[None]:
    """For polkit's question, if the desktop has no agent to ask it."""
    if not (os.geteuid() and sys.stdin.isatty() and shutil.which("pkttyagent")):
        yield
        return
    ready, tell = os.pipe()
    argv = ["pkttyagent", "--fallback", "--notify-fd", str(tell)]
    with subprocess.Popen(argv, pass_fds=[tell]) as agent:
        os.close(tell)
        os.read(ready, 1)
        try:
            yield
        finally:
            agent.terminate()
