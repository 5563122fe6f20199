"""Print each transition as it happens, and when the daemon comes and goes, until interrupted."""

import argparse
import asyncio
import json
from datetime import datetime
from typing import Any

from handlerd.bus.connection import BusError, Connection
from handlerd.bus.follower import follow
from handlerd.cli import terminal
from handlerd.machine.news import Absent, Attached, Changed, LevelChanged, News, Transition
from handlerd.text import printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    terminal.add_json_option(parser)


def execute(arguments: argparse.Namespace) -> None:
    terminal.run_until_stopped(_monitor(arguments.json))


async def _monitor(as_json: bool) -> None:
    connection = await Connection.open()
    queue: asyncio.Queue[News | None] = asyncio.Queue()
    connection.on_close.append(lambda: queue.put_nowait(None))
    await follow(connection, queue.put_nowait)
    has_levels = False
    while news := await queue.get():
        if isinstance(news, Attached | Changed):
            has_levels = bool(news.properties.get("Levels", has_levels))
        if fields := _fields(news, has_levels):
            now = datetime.now().astimezone()
            if as_json:
                print(json.dumps({"time": now.isoformat(), **fields}), flush=True)
            else:
                event = fields.pop("event")
                details = "  ".join(
                    f"{key}={value}" for key, value in fields.items() if value != ""
                )
                print(printable(f"{now:%H:%M:%S}  {event:<15}  {details}").rstrip(), flush=True)
    raise BusError("The system bus has gone.")


def _fields(news: News, has_levels: bool) -> dict[str, Any] | None:
    match news:
        case Transition(signal, user, reader, reason):
            return {"event": signal, "user": user, "reader": reader, "reason": reason}
        case LevelChanged(user, level) if has_levels:
            return {"event": "LevelChanged", "user": user, "level": level}
        case Attached():
            return {"event": "DaemonRunning"}
        case Absent():
            return {"event": "DaemonAbsent"}
    return None
