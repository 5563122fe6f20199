"""An outside handler of the sensor kind: its mechanism holds while a file reads "1".

    sensor.py MECHANISM FILE USER...

With /sys/class/net/eth0/carrier for FILE, that is while the cable of the dock is in.
"""

import asyncio
import sys
import typing
from contextlib import suppress
from pathlib import Path

vars(typing).setdefault("no_type_check_decorator", lambda f: f)  # for dbus-next on Python 3.15

from dbus_next.aio.message_bus import MessageBus
from dbus_next.constants import BusType, MessageType
from dbus_next.message import Message

NAME, PATH = "org.handlerd.Handler1", "/org/handlerd/Handler1"


def sense(path: str) -> bool:
    try:
        return Path(path).read_bytes().strip() == b"1"
    except OSError:
        return False


async def main(mechanism: str, path: str, *users: str) -> None:
    bus = await MessageBus(bus_type=BusType.SYSTEM).connect()
    asked = asyncio.Event()
    # Anybody can send this signal, which is harmless when it only makes us look again.
    bus.add_message_handler(lambda m: asked.set() if m.member == "HandlerAsked" else None)

    async def call(member: str, signature: str, *body: object) -> None:
        reply = await bus.call(Message(NAME, PATH, NAME, member, signature=signature, body=[*body]))
        if reply and reply.message_type is MessageType.ERROR:
            sys.exit(f"{reply.error_name}: {reply.body[0]}")  # the service manager starts us again

    await call("RegisterHandler", "s", mechanism)
    while True:
        asked.clear()
        for user in users:  # also when nothing has changed: the daemon forgets over a sleep
            await call("Report", "ssb", mechanism, user, sense(path))
        with suppress(TimeoutError):
            await asyncio.wait_for(asked.wait(), 1)


if __name__ == "__main__":
    if len(sys.argv) < 4:
        sys.exit(__doc__)
    asyncio.run(main(*sys.argv[1:]))
