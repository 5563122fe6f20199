"""What the commands share: asking, printing, and running until stopped."""

import argparse
import asyncio
import os
import shlex
import signal
import sys
import termios
from collections.abc import Coroutine, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from handlerd.errors import Failure, Refusal, bad_setup, cancelled
from handlerd.text import printable

_MAX_LINE = 1024


def add_json_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON, for scripts")


def add_pin_option(parser: "argparse._ActionsContainer") -> None:
    parser.add_argument(
        "--pin-stdin",
        action="store_true",
        help="read the PIN from standard input; a try known to be the last is refused",
    )


def add_reader_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--reader", help="the reader's name or part of it, if several hold a card")
    add_trace_option(parser)


def add_trace_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--trace",
        action="store_true",
        help="log each PC/SC call and APDU with its time, and a summary; PINs and keys are masked",
    )


def pin_from_stdin() -> str:
    from handlerd import files  # `status` starts faster without it

    return files.decode(sys.stdin.buffer.readline(_MAX_LINE), "ignore").partition("\n")[0]


@contextmanager
def local_modes_off(descriptor: int, modes: int) -> Iterator[None]:
    saved = termios.tcgetattr(descriptor)
    changed = [*saved[:3], saved[3] & ~modes, *saved[4:]]
    termios.tcsetattr(descriptor, termios.TCSAFLUSH, changed)
    try:
        yield
    finally:
        termios.tcsetattr(descriptor, termios.TCSAFLUSH, saved)


async def read_when_ready(descriptor: int, size: int) -> bytes:
    loop, ready = asyncio.get_running_loop(), asyncio.Event()
    loop.add_reader(descriptor, ready.set)
    try:
        await ready.wait()
    finally:
        loop.remove_reader(descriptor)
    return os.read(descriptor, size)


async def _ask(prompt: str, hidden: bool, instead: str = "--pin-stdin") -> str | None:
    """None at end of input. Unlike getpass, this can be cancelled when the card leaves."""
    # With a handler of its own, the loop wakes for any signal. Otherwise it can miss a Ctrl-C.
    asyncio.get_running_loop().add_signal_handler(signal.SIGWINCH, lambda: None)
    try:
        tty = os.open("/dev/tty", os.O_RDWR)
    except OSError:
        raise bad_setup(f'There is no terminal to ask "{prompt}"; use {instead}.') from None
    try:
        with local_modes_off(tty, termios.ECHO if hidden else 0):
            os.write(tty, f"{printable(prompt)} ".encode())
            line = await read_when_ready(tty, 4096)
        return line.decode(errors="replace").removesuffix("\n") if line else None
    finally:
        if hidden:
            os.write(tty, b"\n")
        os.close(tty)


async def ask_pin(prompt: str) -> str | None:
    return await _ask(prompt, hidden=True)


async def agrees(question: str, instead: str) -> bool:
    """`instead` names the option that a script can use in place of the question."""
    return (await _ask(f"{question} [y/N]", False, instead) or "").strip().lower() in ("y", "yes")


async def confirm_last_try() -> bool:
    return await agrees("One try is left: a wrong PIN blocks the card. Go on?", "a terminal")


def confirm(question: str, instead: str) -> None:
    if not asyncio.run(agrees(question, instead)):
        raise cancelled()


def ask_secret(prompt: str, instead: str, twice: bool) -> str:
    if (secret := asyncio.run(_ask(prompt, True, instead))) is None:
        raise cancelled()
    if twice and asyncio.run(_ask("Once more:", True, instead)) != secret:
        raise Refusal(Failure.CANCELLED, "The two differ, so nothing was changed.")
    return secret


def ask_for_touch() -> None:
    print("Touch the key.", file=sys.stderr, flush=True)


def password_back(user: str) -> str:
    from handlerd import accounts

    command = f"gpasswd --delete {shlex.quote(user)} {accounts.CARD_ONLY_GROUP}"
    return f"To get the password back, have root run `{command}`."


def complain(problem: str) -> None:
    print(f"handlerd: {printable(problem)}", file=sys.stderr)


def print_table(rows: Sequence[Sequence[str]]) -> None:
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(cell.ljust(w) for cell, w in zip(row, widths, strict=True)).rstrip())


def run_until_stopped(work: Coroutine[Any, Any, None]) -> None:
    """SIGTERM and SIGINT cancel the work, and count as a clean end."""

    async def supervise() -> None:
        task = asyncio.create_task(work)
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        with suppress(asyncio.CancelledError):
            await task

    asyncio.run(supervise())


def show_keys(count: int) -> None:
    """For a pinpad without a display. The cursor goes back, so the next line replaces this one."""
    if sys.stderr.isatty():
        print(f"\x1b[K{'*' * count}\r", end="", file=sys.stderr, flush=True)
