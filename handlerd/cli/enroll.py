"""Bind the inserted card to an account, after validating its certificate and having it prove
that it holds the key. Needs root. A running daemon knows the card at once."""

import argparse
import asyncio
import json

from handlerd import accounts, config
from handlerd.cli import enrollments, terminal
from handlerd.cli.inserted import InsertedCard
from handlerd.errors import cancelled
from handlerd.text import printable
from handlerd.trust import enrolling
from handlerd.trust.pin_kinds import PinKinds
from handlerd.trust.store import Store


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("user", metavar="USER", help="the account that the card will belong to")
    terminal.add_reader_option(parser)
    parser.add_argument(
        "--trust-self-signed",
        action="store_true",
        help="pin the card's self-signed certificate, in place of validating it against a CA",
    )
    terminal.add_pin_option(parser)
    terminal.add_json_option(parser)


def execute(arguments: argparse.Namespace) -> None:
    settings = config.load()
    user, pinned = accounts.find(arguments.user).pw_name, arguments.trust_self_signed
    store = Store(settings.state_dir)
    store.prepare()
    inserted, typed, confirmed = InsertedCard(arguments.reader, settings), "", False
    if arguments.pin_stdin:
        typed = terminal.pin_from_stdin()
    else:
        with inserted.open() as (card, pad):
            tries_left = enrolling.examine(card, user, pinned, settings).tries_left
        typed = "" if pad else inserted.ask_pin(tries_left)
        if tries_left == 1 and not (confirmed := asyncio.run(terminal.confirm_last_try())):
            raise cancelled()
    with inserted.open() as (card, pad):
        examination = enrolling.examine(card, user, pinned, settings)
        examination.admit(pin := inserted.choose(typed, pad), confirmed)
        inserted.announce(pin, "the PIN", examination.tries_left)
        certificate = examination.prove(pin, terminal.ask_for_touch)
    entry = enrollments.describe(store.add(user, card.profile, certificate, pinned))
    try:
        PinKinds(settings.state_dir).note(entry["card"], typed)
    except OSError as error:
        terminal.complain(f"Until the first login, a password may cost a try: {error.strerror}.")
    enrollments.tell_daemon()
    if arguments.json:
        print(json.dumps(entry))
    else:
        print(
            printable(
                f"Enrolled card {entry['card'][:12]} ({entry['subject']}) for {user}. "
                f"Its certificate expires on {entry['expires'][:10]}."
            )
        )
