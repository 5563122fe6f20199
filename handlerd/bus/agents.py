"""Whether a lock agent would act on a loss. For as long as it would, it owns a name on the bus.

The daemon is not involved, so an agent that comes and goes cannot delay its signals.
"""

import os
from collections.abc import Callable
from typing import Any

from handlerd.bus.connection import BusError, Connection, bus_method
from handlerd.bus.follower import watch_owner

_FOR_ALL = "org.handlerd.Agent1"


def _own_name() -> str:
    return f"org.handlerd.OwnAgent1.u{os.getuid()}"


async def announce(connection: Connection, for_all: bool, locks: bool) -> None:
    """The bus queues a second agent for the name, and hands it on when the first has gone."""
    name = _FOR_ALL if for_all else _own_name()
    await connection.call(
        bus_method("RequestName", "su", name, 0) if locks else bus_method("ReleaseName", "s", name)
    )


async def watch(connection: Connection, tell: Callable[[bool], None]) -> None:
    """Report whether an agent locks for the account of this process, now and at each change."""
    running = dict.fromkeys((_FOR_ALL, _own_name()), False)

    def note(name: str, is_running: bool) -> None:
        running[name] = is_running
        tell(any(running.values()))

    def on_uid(result: list[Any] | BusError) -> None:
        note(_own_name(), result == [os.getuid()])

    def on_own_agent(_: str) -> None:  # the bus would let another account take that name
        connection.request(bus_method("GetConnectionUnixUser", "s", _own_name()), on_uid)

    await watch_owner(connection, _FOR_ALL, "", lambda owner: note(_FOR_ALL, bool(owner)))
    await watch_owner(connection, _own_name(), "", on_own_agent)
