"""Bind the inserted card to an account, after validating its certificate and having it prove
that it holds the key. Needs root. A running daemon knows the card at once."""

import argparse
import json
from pathlib import Path

from handlerd import accounts, config
from handlerd.cards import piv
from handlerd.cards.profiles import KEYS
from handlerd.cli import enrollments, terminal
from handlerd.cli.enrolling import choose_key, lock_only, note_if_second, rename, with_pin
from handlerd.cli.inserted import InsertedCard
from handlerd.config.values import PROFILES
from handlerd.text import printable
from handlerd.trust import certificates
from handlerd.trust.accounts import enrolling, tokens
from handlerd.trust.accounts.store import Enrollment, Store


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("user", metavar="USER", help="the account that the card will belong to")
    terminal.add_reader_option(parser)
    parser.add_argument(
        "--trust-self-signed",
        action="store_true",
        help="trust the card's self-signed certificate or bare key, in place of a CA",
    )
    how = parser.add_mutually_exclusive_group()
    terminal.add_pin_option(how)
    how.add_argument(
        "--certificate",
        metavar="FILE",
        type=Path,
        help="enrol by this certificate, without the card; each login proves the key",
    )
    how.add_argument(
        "--lock-only",
        action="store_true",
        help="only recognise the card: it locks when pulled, and never logs in",
    )
    parser.add_argument(
        "--profile",
        choices=PROFILES,
        help="the kind of key, if the card has several; with --certificate the default is piv",
    )
    parser.add_argument(
        "--slot",
        type=str.upper,
        choices=[f"{slot:02X}" for slot in piv.CERTIFICATES],
        metavar="SLOT",
        help="the PIV slot: 9A, 9C, 9D, or 82 to 95 (default: the first that has a key)",
    )
    parser.add_argument(
        "--name",
        metavar="TEXT",
        help="what to call the token in prompts and lists (default: its model and serial number); "
        "given alone, it renames an enrolled token without its PIN",
    )
    terminal.add_json_option(parser)


def execute(arguments: argparse.Namespace) -> None:
    settings = config.load()
    arguments.name = "" if arguments.name is None else tokens.checked_name(arguments.name)
    user, store = accounts.find(arguments.user).pw_name, Store(settings.state_dir)
    store.prepare()
    try:
        enrollment = (_from_file if arguments.certificate else _from_card)(
            arguments, user, settings
        )
    finally:  # it may be interrupted after the enrolment has been stored
        enrollments.tell_daemon()
    entry = enrollments.describe(enrollment)
    if arguments.json:
        print(json.dumps(entry))
        return
    others = ", ".join(owner for owner in store.owners(entry["card"]) if owner != user)
    also = f" It is also enrolled for {others}." if others else ""
    print(printable(enrollments.announce(enrollment) + also))


def _from_file(arguments: argparse.Namespace, user: str, settings: config.Config) -> Enrollment:
    """Running it again changes nothing."""
    certificate, pinned = enrolling.from_file(arguments.certificate), arguments.trust_self_signed
    der, profile = certificates.to_der(certificate), arguments.profile or "piv"
    enrolling.accept(der, KEYS[profile], user, pinned, settings)
    store = Store(settings.state_dir)
    earlier = store.names(user, certificates.fingerprint(der))
    names = {"": arguments.name} if arguments.name else earlier
    for old in store.entries(user)[0]:
        same = (old.certificate, old.profile, old.pinned) == (certificate, profile, pinned)
        if same and names == earlier:
            return old
    return store.add(user, profile, certificate, pinned, names)


def _from_card(arguments: argparse.Namespace, user: str, settings: config.Config) -> Enrollment:
    inserted, pinned = InsertedCard(arguments.reader, settings), arguments.trust_self_signed
    survey = inserted.look()
    choices = pinned, arguments.profile, arguments.slot, arguments.lock_only, arguments.pin_stdin
    only_names = arguments.name and not any(choices)
    if only_names and (renamed := rename(survey, user, settings, arguments.name)):
        return renamed
    if arguments.lock_only:
        return lock_only(survey, user, settings, arguments.name)
    key = choose_key(survey, user, pinned, settings, arguments.profile or "", arguments.slot or "")
    typed = terminal.pin_from_stdin() if arguments.pin_stdin else None
    note_if_second(key, survey, settings)
    return with_pin(inserted, key, user, pinned, settings, typed, arguments.name)
