"""Change the PIN of the inserted card, on the reader's own keypad if it has one. An Enroller card
with a secure channel needs root, for the keys."""

import argparse
import asyncio
from contextlib import suppress

from handlerd import config
from handlerd.bus.client import fetch_properties
from handlerd.cards.card import blocked
from handlerd.cli import terminal
from handlerd.cli.inserted import InsertedCard
from handlerd.config.values import PROFILES
from handlerd.errors import Refusal
from handlerd.pcsc import pinpad
from handlerd.trust.proof import check_last_try


def add_arguments(parser: argparse.ArgumentParser) -> None:
    terminal.add_reader_option(parser)
    parser.add_argument("--profile", choices=PROFILES, help="which applet, if the card has several")
    parser.add_argument(
        "--pin-stdin",
        action="store_true",
        help="read the old and the new PIN from standard input, on two lines",
    )


def execute(arguments: argparse.Namespace) -> None:
    inserted = InsertedCard(arguments.reader, settings := config.load())
    key = inserted.first_key(arguments.profile or _profile_in_use(inserted.reader))
    with inserted.open(key) as (card, pad):
        if (tries := card.tries_left()) == 0:
            raise blocked()
    old = new = ""
    if arguments.pin_stdin:
        old, new = terminal.pin_from_stdin(), terminal.pin_from_stdin()
    elif not pinpad.for_change(pad, settings.pinpad):
        old = inserted.ask_pin(tries)
        new = terminal.ask_secret("New PIN:", "--pin-stdin", twice=True)
    confirmed = tries == 1 and not arguments.pin_stdin and asyncio.run(terminal.confirm_last_try())
    with inserted.open(key) as (card, pad):
        pin = inserted.choose(old, pinpad.for_change(pad, settings.pinpad))
        for typed in (old, new) if isinstance(pin, str) else ():
            card.check_pin(typed)
        check_last_try(card.tries_left(), confirmed)
        inserted.announce(pin, card.change_entries, tries)
        try:
            card.change_pin((old, new) if isinstance(pin, str) else pin)
        finally:
            card.log_out()
    print("The PIN has been changed.")
    inserted.report_new_pin(new)


def _profile_in_use(reader: str) -> str | None:
    """A token with two applets has two PINs. The daemon knows which of them logs in."""
    with suppress(Refusal):
        return asyncio.run(fetch_properties())["Readers"].get(reader, {}).get("profile") or None
    return None
