"""Be a token: serve a virtual card, or the card in one of this machine's readers, to the host that
it is paired with, over Bluetooth or a Unix socket. On a terminal it shows its lights and keypad."""

import argparse
import asyncio
import sys
import termios
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

from handlerd import logs
from handlerd.cli import terminal
from handlerd.errors import bad_setup
from handlerd.pcsc.context import Context
from handlerd.pcsc.selection import choose_reader
from handlerd.token import keypad, pairing, transport
from handlerd.token.reader import Reader
from handlerd.token.relay import Relay
from handlerd.token.server import Server
from handlerd.virtual import soft
from handlerd.virtual.vpcd import Card
from handlerd.worker import Worker

_FRAME = 0.1
_KEYPAD = """\
  [1] [2] [3]   Esc        cancel
  [4] [5] [6]   Backspace  correct
  [7] [8] [9]   Enter      OK
      [0]
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--reader", help="serve the card in the reader with this in its name")
    source.add_argument(
        "--virtual",
        metavar="FILE",
        type=Path,
        help="serve a virtual PIV card with the key and certificate in this PEM file; "
        "its PIN is asked for at the start",
    )
    parser.add_argument(
        "--socket", metavar="PATH", type=Path, help="listen here, in place of Bluetooth"
    )
    parser.add_argument(
        "--keypad", action="store_true", help="take the PIN here, so that it never crosses the link"
    )
    terminal.add_pin_option(parser)


def execute(arguments: argparse.Namespace) -> None:
    logs.configure()
    has_terminal = sys.stdin.isatty() and sys.stdout.isatty()
    if arguments.keypad and not has_terminal:
        raise bad_setup("--keypad needs a terminal.")
    way: transport.Transport = (
        transport.Unix(arguments.socket)
        if arguments.socket
        else transport.Bluetooth(pairing.paired_host())
    )
    pad = keypad.Keypad() if arguments.keypad else None
    source: Card | str
    if arguments.virtual:
        reader, source = Reader(pad), soft.load(arguments.virtual, lambda: _pin(arguments))
    else:
        with Context() as context:  # short APDUs are all that every real reader carries
            reader, source = (
                Reader(pad, 0),
                choose_reader(arguments.reader, context.readers(), "reader"),
            )
    terminal.run_until_stopped(_serve(reader, Server(reader, way), source, has_terminal))


def _pin(arguments: argparse.Namespace) -> str:
    if arguments.pin_stdin:
        return terminal.pin_from_stdin()
    return terminal.ask_secret("Choose the virtual card's PIN:", "--pin-stdin", twice=False)


async def _serve(reader: Reader, server: Server, source: Card | str, has_terminal: bool) -> None:
    if isinstance(source, str):
        Relay(source, reader)
    else:
        reader.insert(source)
    server.switch_on()
    try:
        if has_terminal:
            with terminal.local_modes_off(0, termios.ECHO | termios.ICANON):
                await _show_panel(reader, server)
            print()
        else:
            logs.log.info("serving")
            await asyncio.Future()
    finally:
        server.switch_off()


async def _show_panel(reader: Reader, server: Server) -> None:
    # A terminal that is stopped must not stop this loop, which watches the card.
    screen, shown = Worker("screen"), ""
    drawing = screen.submit(
        partial(print, f"\n{_KEYPAD * bool(reader.keypad)}  o  on/off     q  quit\n")
    )
    while True:
        if drawing.done() and (line := _lights(reader, server)) != shown:
            drawing = screen.submit(
                partial(print, f"\r\x1b[K{(shown := line)}", end="", flush=True)
            )
        keys = ""
        with suppress(TimeoutError):
            read = terminal.read_when_ready(0, 64)
            keys = (await asyncio.wait_for(read, _FRAME)).decode("latin-1") or "q"
        for key in "" if keys.startswith("\x1b[") else keys:  # an arrow key is not Esc
            if key in "q\x04":
                return
            if key == "o":
                (server.switch_off if server.on else server.switch_on)()
            elif reader.keypad:
                reader.keypad.press(keypad.BACKSPACE if key == "\x7f" else key)


def _lights(reader: Reader, server: Server) -> str:
    lights = {
        "on" if server.on else "off": server.on,
        "link": server.linked,
        "card": bool(reader.slot[0]),
        "activity": time.monotonic() - server.last_request < 2 * _FRAME,
    }
    row = "  ".join(f"\x1b[32m(*) {n}\x1b[0m" if lit else f"( ) {n}" for n, lit in lights.items())
    return f"  {row}   {reader.keypad.display if reader.keypad else ''}"
