"""End a pause. If the card was pulled during it and is still out, the screen locks."""

import argparse
import asyncio

from handlerd import accounts
from handlerd.bus.client import Client
from handlerd.bus.connection import Connection
from handlerd.cli.pause import add_user_option
from handlerd.text import printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_user_option(parser)


def execute(arguments: argparse.Namespace) -> None:
    async def resume(user: str) -> None:
        await (await Client.find(await Connection.open())).resume(user)

    asyncio.run(resume(user := accounts.meant(arguments.user).pw_name))
    print(f"Pulling the card of {printable(user)} locks the screen.")
