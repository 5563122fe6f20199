"""Show each reader, the card in it, and who is authenticated."""

import argparse
import asyncio
import json
import os
import pwd
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from handlerd.bus import summary
from handlerd.bus.client import describe_card, fetch_properties
from handlerd.bus.connection import Connection
from handlerd.cli import terminal
from handlerd.text import count_tries, printable

_ABSENT = {"Watching": False, **{name: {} for name in ("Readers", "Owners", "Cards", "Levels")}}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    terminal.add_json_option(parser)
    parser.add_argument(
        "--follow", action="store_true", help="keep running, and print a line at each change"
    )


def execute(arguments: argparse.Namespace) -> None:
    if arguments.follow:
        terminal.run_until_stopped(_follow(_as_json if arguments.json else _as_sentence))
    elif arguments.json:
        print(json.dumps(_facts(asyncio.run(fetch_properties()))))
    else:
        _print(asyncio.run(fetch_properties()))


async def _follow(line_for: Callable[[dict[str, Any], summary.Summary], str]) -> None:
    from handlerd import config
    from handlerd.bus import agents, follower

    user, last, has_agent = "", "", False
    known: dict[str, Any] | None = None  # until the daemon has answered, or is known to be away
    with suppress(KeyError):
        user = pwd.getpwuid(os.getuid()).pw_name

    def show(properties: dict[str, Any]) -> None:
        nonlocal known, last
        known = properties
        state = summary.of(properties, user, has_agent, config.load_or_default().lock_action)
        if last != (last := line_for(properties, state)):
            print(last, flush=True)

    def on_agent(running: bool) -> None:
        nonlocal has_agent
        has_agent = running
        if known is not None:
            show(known)

    connection = await Connection.open()
    await agents.watch(connection, on_agent)
    async for properties in follower.states(connection):
        show(properties)


def _as_json(properties: dict[str, Any], state: summary.Summary) -> str:
    return json.dumps(_facts(properties or _ABSENT) | {"summary": state._asdict()})


def _as_sentence(_: dict[str, Any], state: summary.Summary) -> str:
    return printable(state.text)


def _facts(properties: dict[str, Any]) -> dict[str, Any]:
    readers = [{"name": name, **reader} for name, reader in sorted(properties["Readers"].items())]
    owners, cards = properties["Owners"], properties["Cards"]
    for reader in readers:
        card = cards.get(reader["name"], {})
        reader |= {"token": card["name"]} if "name" in card else {}
        reader |= {"tries_left": int(card["tries_left"])} if "tries_left" in card else {}
    users = sorted({user for card in owners.values() for user, proved in card.items() if proved})
    warnings = [
        {"reader": name, "users": list(owners[name]), **_without_id(cards[name])}
        for name in sorted(owners)
        if describe_card(properties, name)
    ]
    paused = {user: round(time.time() + left) for user, left in summary.pauses(properties).items()}
    sometimes = {"warnings": warnings, "paused": paused, "touch": properties.get("TouchWanted")}
    facts = {"watching": properties["Watching"], "authenticated": users, "readers": readers}
    facts |= {name: value for name, value in sometimes.items() if value}
    return facts | ({"levels": properties["UserLevels"]} if properties["Levels"] else {})


def _print(properties: dict[str, Any]) -> None:
    facts, owners, levels = _facts(properties), properties["Owners"], properties["UserLevels"]
    readers, users = facts["readers"], facts["authenticated"]
    warnings = [describe_card(properties, card["reader"]) for card in facts.get("warnings", ())]
    if readers:
        rows = [
            (
                r["name"],
                r["state"],
                r["profile"] or "-",
                ", ".join(owners.get(r["name"], ())) or "-",
                r.get("token", "-"),
                _tries(r.get("tries_left")),
            )
            for r in readers
        ]
        terminal.print_table([("READER", "STATE", "PROFILE", "USER", "TOKEN", "PIN"), *rows])
        mute = [f"{r['name']}: {r['problem']}" for r in readers if "problem" in r]
        for sentence in (*warnings, *mute):
            print(printable(sentence))
    elif properties["Watching"]:
        print("No reader is connected.")
    else:
        print("pcscd does not answer the daemon; check that it is running.")
    print(f"Authenticated: {printable(', '.join(users)) or 'nobody'}")
    for user, left in sorted(summary.pauses(properties).items()):
        print(printable(f"Paused for {user} until {summary.clock_time(left)}."))
    for number, required in enumerate(properties["Levels"], 1):
        holders = ", ".join(user for user, level in sorted(levels.items()) if level >= number)
        print(printable(f"Level {number} ({', '.join(required)}): {holders or 'nobody'}"))


def _without_id(card: dict[str, str]) -> dict[str, str]:
    return {key: value for key, value in card.items() if key != "id"}


def _tries(left: int | None) -> str:
    return "-" if left is None else count_tries(left) if left else "blocked"
