"""Send commands to a card, in one transaction. Each line is an APDU in hexadecimal, or `reset`, or
for the reader itself `reader HEX` (MCT reader direct), `mct SAD DAD HEX` (MCT universal) or
`escape HEX`; # begins a comment. As in scriptor's files, a backslash continues a line and `exit`
ends the script. Nothing is sent unless every line can be read. The exit status is 1 if a status
word was not 9000."""

import argparse
import json
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from handlerd import files
from handlerd.cards import apdu, names
from handlerd.cli import terminal
from handlerd.errors import bad_setup
from handlerd.pcsc.connection import Connection
from handlerd.pcsc.context import Context
from handlerd.pcsc.part10 import Feature
from handlerd.pcsc.selection import choose_card, choose_reader

_MAX_INPUT = 1 << 20
_SIZES = {"apdu": (4, 65544), "reset": (0, 0), "reader": (1, 65535), "escape": (1, 65535)}
_SIZES["mct"] = (3, 65535)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", nargs="?", help="default: standard input")
    parser.add_argument(
        "--usb-id",
        metavar="VENDOR:PRODUCT",
        default="",
        help="the reader that the escapes are for; any other gets nothing",
    )
    terminal.add_reader_option(parser)
    terminal.add_json_option(parser)


def execute(arguments: argparse.Namespace) -> int:
    if arguments.file in (None, "-"):
        source, data = "standard input", sys.stdin.buffer.read(_MAX_INPUT + 1)
        if len(data) > _MAX_INPUT:
            raise bad_setup(f"{source}: larger than the limit of {_MAX_INPUT >> 10} KiB")
    else:
        source, data = arguments.file, files.read_bytes(Path(arguments.file), _MAX_INPUT)
    steps = parse(files.decode(data, "replace"), source)
    kinds = {kind for kind, _ in steps}
    if "escape" in kinds and not arguments.usb_id:
        raise bad_setup("An escape needs --usb-id, since it may harm a reader of another kind.")
    failed = False
    with ExitStack() as stack:
        if kinds & {"apdu", "reset"}:
            connection = stack.enter_context(Connection(*choose_card(arguments.reader)))
            stack.enter_context(connection.transaction())
        else:
            with Context() as context:
                reader = choose_reader(arguments.reader, context.readers(), "reader")
            connection = stack.enter_context(Connection(reader))
        if "escape" in kinds:
            connection.features.check_is(arguments.usb_id)
        for kind, data in steps:
            answer = _send(connection, kind, data, arguments.usb_id)
            status = answer[-2:] if kind in ("apdu", "reader", "mct") else b""
            failed |= status not in (b"", b"\x90\x00")
            _show(kind, data, answer.removesuffix(status), status, arguments.json)
    return int(failed)


def parse(text: str, source: str) -> list[tuple[str, bytes]]:
    """A line may hold a PIN, so no error repeats it."""
    steps = []
    for number, words in _commands(text, source):
        kind = words.pop(0) if words[0] in _SIZES else "apdu"
        try:
            data = bytes.fromhex(re.sub(r"0x|[:,;]", " ", " ".join(words)))
        except ValueError:
            raise bad_setup(f"{source}: line {number} is not bytes in hexadecimal") from None
        fewest, most = _SIZES[kind]
        if not fewest <= len(data) <= most:
            raise bad_setup(f"{source}: line {number}: {kind} takes {fewest} to {most} bytes")
        steps.append((kind, data))
    if not steps:
        raise bad_setup(f"{source}: holds no command")
    return steps


def _commands(text: str, source: str) -> Iterator[tuple[int, list[str]]]:
    words: list[str] = []
    for number, line in enumerate(text.split("\n"), 1):
        bare = re.split(r"#|//", line)[0].lower().strip()
        if bare == "exit":
            break
        words += bare.removesuffix("\\").split()
        if bare and words and not bare.endswith("\\"):
            yield number, words
            words = []
    if words:
        raise bad_setup(f"{source}: the last command ends in a backslash, and is not continued")


def _send(connection: Connection, kind: str, data: bytes, usb_id: str) -> bytes:
    match kind:
        case "reset":
            connection.reset()
            return connection.atr
        case "reader":
            return connection.features.use(Feature.MCT_READER_DIRECT, data)
        case "mct":
            return connection.features.mct_universal(data[0], data[1], data[2:])
        case "escape":
            return connection.features.escape(usb_id, data)
    response = apdu.collect(connection, apdu.transmit(connection, data), limit=1 << 16)
    return response.data + response.status.to_bytes(2)


def _show(kind: str, sent: bytes, data: bytes, status: bytes, as_json: bool) -> None:
    name = names.command_name(sent) if kind == "apdu" else kind
    if as_json:
        facts = {"command": name, "data": data.hex().upper(), "status": status.hex().upper()}
        print(json.dumps(facts), flush=True)
        return
    print(f"> {names.shown_command(sent)}  ({name})" if kind == "apdu" else f"> {name}")
    meaning = names.status_name(int.from_bytes(status))
    print(f"< {(data + status).hex(' ').upper()}" + f"  ({meaning})" * bool(meaning), flush=True)
