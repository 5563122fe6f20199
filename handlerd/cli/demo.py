"""Run the real daemon and lock agent on a private pcscd and bus, with virtual cards that you
insert, pull and swap with single keys. It shows the state machines as they change. It needs no
hardware and no root, and changes nothing on this machine."""

import argparse
import asyncio
import sys
import termios

from handlerd.cli import terminal
from handlerd.demo import story
from handlerd.errors import Refusal
from handlerd.text import printable

_KEYS = f"""\
  i  insert alice's card      p  pull the card      s  swap it for the other card
  u  unblock the PIN          k  kill the daemon    q  quit
  Type her PIN, {story.PIN}, and Enter to log in.
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--auto",
        action="store_true",
        help="play the story, and fail unless every signal and lock is as expected "
        "(the default without a terminal)",
    )


def execute(arguments: argparse.Namespace) -> None:
    auto = arguments.auto or not (sys.stdin.isatty() and sys.stdout.isatty())
    print("Starting a private pcscd and bus, enrolling alice's card...", flush=True)
    with story.prepare() as scene:
        if auto:
            asyncio.run(story.play(scene, lambda line: print(printable(line), flush=True)))
        else:
            with terminal.local_modes_off(0, termios.ECHO | termios.ICANON):
                terminal.run_until_stopped(_Console(scene).run())
            print()


class _Console:
    """Events scroll by above the state machines and the status line."""

    def __init__(self, scene: story.Scene) -> None:
        self._scene = scene
        self._pin = ""
        self._rows_above = 0  # the rows of the panel that are above the cursor

    async def run(self) -> None:
        scene = self._scene
        print(f"\n{_KEYS}")
        await scene.watch(self._say)
        actions = {"i": scene.insert, "p": scene.pull, "s": scene.swap, "k": scene.crash}
        actions["u"] = scene.unblock
        while (key := (await terminal.read_when_ready(0, 1)).decode("latin-1")) not in "q\x04":
            try:
                if key in actions:
                    await actions[key]()
                elif key in "0123456789":
                    self._pin = (self._pin + key)[:16]
                elif key in "\b\x7f":
                    self._pin = self._pin[:-1]
                elif key == "\n":
                    pin, self._pin = self._pin, ""
                    await scene.log_in(pin, self._confirm)
                    if scene.blocked:
                        self._say("Press u to unblock it.")
            except Refusal as refusal:
                self._say(str(refusal))
            self._say("")

    async def _confirm(self) -> bool:
        self._say("One try is left: a wrong PIN blocks the card. Press y to send it.")
        return await terminal.read_when_ready(0, 1) == b"y"

    def _say(self, line: str) -> None:
        screen = "\x1b[41;97m LOCKED \x1b[0m" if self._scene.locked else "\x1b[42;30m OPEN \x1b[0m"
        status = f"desktop {screen}  reader: {self._scene.state}  PIN: {'*' * len(self._pin)}"
        panel = ["", *self._scene.states.rows("\x1b[7m[{}]\x1b[0m"), status]
        erase = "\r" + "\x1b[A" * self._rows_above + "\x1b[J"
        self._rows_above = len(panel) - 1
        print(erase + "\n".join([printable(line)] * bool(line) + panel), end="", flush=True)
