"""Authenticate to the daemon with a card and its PIN. This does not unlock a screen."""

import argparse
import asyncio
import sys

from handlerd import accounts
from handlerd.bus.client import Client, Question
from handlerd.bus.connection import Connection
from handlerd.cli import terminal
from handlerd.config.values import MAX_LEVELS
from handlerd.machine.effects import Ask
from handlerd.text import printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "user", metavar="USER", nargs="?", help="the account (default: yours; others need root)"
    )
    parser.add_argument(
        "--no-wait",
        action="store_true",
        help="fail if the right card is not inserted, as --pin-stdin does",
    )
    how = parser.add_mutually_exclusive_group()
    terminal.add_pin_option(how)
    how.add_argument(
        "--level",
        type=int,
        choices=range(1, MAX_LEVELS + 1),
        default=0,
        metavar="N",
        help="run what is missing for this policy level (default: the lowest that needs a card)",
    )


def execute(arguments: argparse.Namespace) -> None:
    user = arguments.user or accounts.own_name()
    pin = terminal.pin_from_stdin() if arguments.pin_stdin else None
    asyncio.run(_log_in(printable(user), pin, not arguments.no_wait, arguments.level))
    print(f"{printable(user)} is authenticated.")


async def _log_in(user: str, pin: str | None, wait: bool, level: int) -> None:
    client = await Client.find(await Connection.open())
    if pin is None:
        await client.login(user, wait, _answer, level)
    else:
        await client.authenticate(user, pin)
        properties = await client.properties()  # this way of logging in has no prompts
        for reader, card in properties["Cards"].items():
            if card["problem"] and properties["Owners"][reader].get(user):
                print(printable(card["problem"]), file=sys.stderr)


async def _answer(question: Question) -> str | None:
    if question.kind == Ask.ENTER_PIN:
        return await terminal.ask_pin(question.text)
    if question.kind == Ask.LAST_TRY:
        return "" if await terminal.confirm_last_try() else None
    if question.kind == Ask.KEYS:
        terminal.show_keys(len(question.text))
    else:
        print(printable(question.text), file=sys.stderr)
    return None
