"""Pair a token and its host over Bluetooth. Run `handlerd pair --as-token` on the token, and then,
as root on the host, `handlerd pair ADDRESS`. Both show a number to compare. The token records its
host and becomes undiscoverable; the host gets a reader entry for pcscd."""

import argparse
import asyncio
from pathlib import Path

from handlerd.bus.peers import bluez
from handlerd.cli import terminal
from handlerd.text import printable
from handlerd.token import pairing


def add_arguments(parser: argparse.ArgumentParser) -> None:
    side = parser.add_mutually_exclusive_group(required=True)
    side.add_argument("address", metavar="ADDRESS", nargs="?", help="the token's, which it shows")
    side.add_argument("--as-token", action="store_true", help="be the token, and wait for a host")
    side.add_argument(
        "--socket",
        metavar="PATH",
        type=Path,
        help="pair with nothing, and write the reader entry for a token at this Unix socket",
    )
    parser.add_argument("--adapter", default="", help="such as hci1 (default: the first)")
    parser.add_argument(
        "--name", default="handlerd token", help="the reader's name (default: %(default)s)"
    )


def execute(arguments: argparse.Namespace) -> None:
    if arguments.as_token:
        pairing.check_writable(pairing.host_file())
        host = asyncio.run(bluez.pair_with_host(arguments.adapter, _say_address, _compare))
        pairing.save(pairing.host_file(), f"{host}\n")
        print(f"Paired with {host}, and no longer discoverable. Now run `handlerd token`.")
        return
    address = None if arguments.socket else pairing.address(arguments.address)
    device = f"l2cap:{address}" if address else f"unix:{arguments.socket.absolute()}"
    pairing.reader_entry(arguments.name, device)  # check the name and the device before pairing
    pairing.check_writable(pairing.READER_ENTRY)
    if address:
        print(f"Looking for {address}...", flush=True)
        device += "@" + asyncio.run(bluez.pair_with_token(arguments.adapter, address, _compare))
    pairing.save(pairing.READER_ENTRY, pairing.reader_entry(arguments.name, device))
    print(printable(f"Wrote {pairing.READER_ENTRY}. Run `systemctl restart pcscd` to use it."))
    if arguments.socket and not arguments.socket.is_socket():
        terminal.complain(f"{arguments.socket} is no socket yet. Until it is, the reader is empty.")


def _say_address(address: str) -> None:
    print(f"On the host, run: sudo handlerd pair {printable(address)}", flush=True)


async def _compare(address: str, number: int) -> bool:
    return await terminal.agrees(f"Does {address} show {number:06} too?", "a terminal")
