"""Bind the inserted card to an account, after validating its certificate and having it prove
that it holds the key. Needs root. A running daemon knows the card at once."""

import argparse
import asyncio
import json
from pathlib import Path

from handlerd import accounts, config
from handlerd.cards.profiles import KEYS
from handlerd.cli import enrollments, terminal
from handlerd.cli.inserted import InsertedCard
from handlerd.errors import bad_setup, cancelled
from handlerd.text import printable
from handlerd.trust import certificates, enrolling
from handlerd.trust.pin_kinds import PinKinds
from handlerd.trust.store import Enrollment, Store


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("user", metavar="USER", help="the account that the card will belong to")
    terminal.add_reader_option(parser)
    parser.add_argument(
        "--trust-self-signed",
        action="store_true",
        help="pin the card's self-signed certificate, in place of validating it against a CA",
    )
    how = parser.add_mutually_exclusive_group()
    terminal.add_pin_option(how)
    how.add_argument(
        "--certificate",
        metavar="FILE",
        type=Path,
        help="enrol the card that has this certificate, without the card; each login proves its key",
    )
    parser.add_argument(
        "--profile", choices=("piv", "enroller"), help="with --certificate: the kind (default: piv)"
    )
    terminal.add_json_option(parser)


def execute(arguments: argparse.Namespace) -> None:
    settings = config.load()
    user, store = accounts.find(arguments.user).pw_name, Store(settings.state_dir)
    store.prepare()
    if arguments.certificate:
        enrollment = _from_file(arguments, user, settings)
    elif arguments.profile:
        raise bad_setup("--profile is for --certificate; a card tells its own kind.")
    else:
        enrollment = _from_card(arguments, user, settings)
    enrollments.tell_daemon()
    entry = enrollments.describe(enrollment)
    if arguments.json:
        print(json.dumps(entry))
        return
    others = ", ".join(owner for owner in store.owners(entry["card"]) if owner != user)
    print(
        printable(
            f"Enrolled card {entry['card'][:12]} ({entry['subject']}) for {user}. "
            f"Its certificate expires on {entry['expires'][:10]}."
            + (f" It is also enrolled for {others}." if others else "")
        )
    )


def _from_file(arguments: argparse.Namespace, user: str, settings: config.Config) -> Enrollment:
    """Running it again changes nothing."""
    certificate, pinned = enrolling.from_file(arguments.certificate), arguments.trust_self_signed
    der, profile = certificates.to_der(certificate), arguments.profile or "piv"
    enrolling.accept(der, KEYS[profile], user, pinned, settings)
    store = Store(settings.state_dir)
    for old in store.entries(user)[0]:
        if (old.certificate, old.profile, old.pinned) == (certificate, profile, pinned):
            return old
    return store.add(user, profile, certificate, pinned)


def _from_card(arguments: argparse.Namespace, user: str, settings: config.Config) -> Enrollment:
    pinned = arguments.trust_self_signed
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
    enrollment = Store(settings.state_dir).add(user, card.profile, certificate, pinned)
    try:
        PinKinds(settings.state_dir).note(enrollment.fingerprint, typed)
    except OSError as error:
        terminal.complain(f"Until the first login, a password may cost a try: {error.strerror}.")
    return enrollment
