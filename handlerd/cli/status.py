"""Show each reader, the card in it, and who is authenticated."""

import argparse
import asyncio
import json

from handlerd.bus.client import describe_card, fetch_properties
from handlerd.cli import terminal
from handlerd.text import count_tries, printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    terminal.add_json_option(parser)


def execute(arguments: argparse.Namespace) -> None:
    properties = asyncio.run(fetch_properties())
    readers = [{"name": name, **reader} for name, reader in sorted(properties["Readers"].items())]
    owners, cards = properties["Owners"], properties["Cards"]
    for reader in readers:
        card = cards.get(reader["name"], {})
        reader |= {"token": card["name"]} if "name" in card else {}
        reader |= {"tries_left": int(card["tries_left"])} if "tries_left" in card else {}
    users = sorted({user for card in owners.values() for user, proved in card.items() if proved})
    warnings = {name: text for name in sorted(owners) if (text := describe_card(properties, name))}
    levels = properties["UserLevels"]
    if arguments.json:
        facts = {"watching": properties["Watching"], "authenticated": users, "readers": readers}
        if warnings:
            facts["warnings"] = [
                {"reader": name, "users": list(owners[name]), **properties["Cards"][name]}
                for name in warnings
            ]
        print(json.dumps(facts | ({"levels": levels} if properties["Levels"] else {})))
        return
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
        for sentence in (*warnings.values(), *mute):
            print(printable(sentence))
    elif properties["Watching"]:
        print("No reader is connected.")
    else:
        print("pcscd does not answer the daemon; check that it is running.")
    print(f"Authenticated: {printable(', '.join(users)) or 'nobody'}")
    for number, required in enumerate(properties["Levels"], 1):
        holders = ", ".join(user for user, level in sorted(levels.items()) if level >= number)
        print(printable(f"Level {number} ({', '.join(required)}): {holders or 'nobody'}"))


def _tries(left: int | None) -> str:
    return "-" if left is None else count_tries(left) if left else "blocked"
