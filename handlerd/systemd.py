"""Telling systemd that we are ready and still alive (sd_notify). Without systemd, nothing."""

import asyncio
import os
import socket
from contextlib import suppress

VARIABLES = (b"NOTIFY_SOCKET", b"WATCHDOG_USEC")  # ours alone; a lock command does not get them


def notify_ready() -> None:
    """The watchdog messages come from the event loop, so they stop if it hangs."""
    address = os.environ.pop("NOTIFY_SOCKET", "")
    watchdog = int(os.environ.pop("WATCHDOG_USEC", 0)) / 1e6
    if not address:
        return
    address = "\0" + address[1:] if address.startswith("@") else address

    def notify(state: bytes) -> None:
        kind = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
        with socket.socket(socket.AF_UNIX, kind) as channel, suppress(OSError):
            channel.sendto(state, address)
        if watchdog:
            asyncio.get_running_loop().call_later(watchdog / 2, notify, b"WATCHDOG=1")

    notify(b"READY=1")
