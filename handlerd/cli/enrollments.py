"""List the enrolled cards. A damaged entry is named on standard error, and makes the exit
status 1."""

import argparse
import asyncio
import json
from contextlib import suppress
from typing import Any

from handlerd import accounts, config
from handlerd.bus.client import Client
from handlerd.bus.connection import BusError, Connection
from handlerd.cli import terminal
from handlerd.errors import Refusal
from handlerd.text import printable
from handlerd.trust import certificates
from handlerd.trust.accounts.store import Enrollment, Store


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("user", metavar="USER", nargs="?", help="list this account's cards only")
    terminal.add_json_option(parser)
    parser.add_argument(
        "--names", action="store_true", help="print only the tokens' names; this needs no root"
    )


def execute(arguments: argparse.Namespace) -> int:
    if arguments.names:
        for name in asyncio.run(_names(arguments.user or accounts.own_name())):
            print(printable(name))
        return 0
    store = Store(config.load().state_dir)
    entries, problems = [], []
    for user in [stored_name(store, arguments.user)] if arguments.user else store.users():
        whole, damaged = store.entries(user)
        entries += [describe(enrollment) for enrollment in whole]
        problems += damaged
    if arguments.json:
        print(json.dumps(entries))
    elif entries:
        rows = [
            (
                e["user"],
                e["card"][:12],
                e["profile"],
                e["trust"],
                _expiry(e),
                e["name"],
                e["subject"],
            )
            for e in entries
        ]
        terminal.print_table(
            [("USER", "CARD", "PROFILE", "TRUST", "EXPIRES", "NAME", "SUBJECT"), *rows]
        )
    elif not problems:
        print("No card is enrolled. To enrol one, run `sudo handlerd setup`.")
    for problem in problems:
        terminal.complain(str(problem))
    return 1 if problems else 0


async def _names(user: str) -> list[str]:
    return await (await Client.find(await Connection.open())).token_names(user)


def stored_name(store: Store, user: str) -> str:
    """The cards of an account that has been deleted can still be listed and removed."""
    return user if user in store.users() else accounts.find(user).pw_name


def describe(enrollment: Enrollment) -> dict[str, Any]:
    trust = "pinned" if enrollment.pinned else "ca"
    return {
        "user": enrollment.user,
        "card": enrollment.fingerprint,
        "name": ", ".join(enrollment.token_names),
        "profile": enrollment.profile,
        "trust": "lock-only" if certificates.only_locks(enrollment.certificate) else trust,
        "subject": certificates.subject(enrollment.certificate),
        "expires": enrollment.certificate.not_valid_after_utc.isoformat(),
        "enrolled": enrollment.enrolled.isoformat(),
    }


def announce(enrollment: Enrollment) -> str:
    entry = describe(enrollment)
    done = f"Enrolled card {entry['card'][:12]} ({entry['subject']}) for {enrollment.user}."
    if entry["trust"] == "lock-only":
        return f"{done} It only locks; unlock with your password."
    ends = _expiry(entry)
    return done if ends == "never" else f"{done} Its certificate expires on {ends}."


def _expiry(entry: dict[str, Any]) -> str:
    return "never" if entry["expires"].startswith("9999") else str(entry["expires"][:10])


def tell_daemon() -> None:
    """Have the daemon look up the owners of the inserted cards again."""

    async def tell() -> None:
        with suppress(BusError):  # no bus or no daemon: nobody to tell
            client = await Client.find(await Connection.open())
            try:
                await client.refresh_enrollments()
            except Refusal as refusal:
                terminal.complain(f"{refusal} Reinsert the card for the change to count.")

    asyncio.run(tell())
