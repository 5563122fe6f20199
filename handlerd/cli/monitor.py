"""Print each transition as it happens, and when the daemon comes and goes, until interrupted."""

import argparse
import json
from datetime import datetime
from typing import Any

from handlerd.bus import follower
from handlerd.bus.connection import Connection
from handlerd.cli import terminal
from handlerd.machine.news import Absent, Attached, Changed, LevelChanged, News, Transition
from handlerd.text import printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    terminal.add_json_option(parser)


def execute(arguments: argparse.Namespace) -> None:
    terminal.run_until_stopped(_monitor(arguments.json))


async def _monitor(as_json: bool) -> None:
    has_levels = False
    async for news in follower.news(await Connection.open()):
        if isinstance(news, Attached | Changed):
            has_levels = bool(news.properties.get("Levels", has_levels))
            for reader in news.properties.get("TouchWanted", ()):
                _print({"event": "TouchWanted", "reader": reader}, as_json)
        if fields := _fields(news, has_levels):
            _print(fields, as_json)


def _print(fields: dict[str, Any], as_json: bool) -> None:
    now = datetime.now().astimezone()
    if as_json:
        print(json.dumps({"time": now.isoformat(), **fields}), flush=True)
        return
    event = fields.pop("event")
    details = "  ".join(f"{key}={value}" for key, value in fields.items() if value != "")
    print(printable(f"{now:%H:%M:%S}  {event:<15}  {details}").rstrip(), flush=True)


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
