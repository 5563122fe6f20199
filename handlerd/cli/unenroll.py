"""Remove an enrolled card. Needs root. If the card is authenticated, that ends at once."""

import argparse

from handlerd import accounts, config
from handlerd.cli import enrollments, terminal
from handlerd.errors import Failure, Refusal, bad_setup
from handlerd.text import printable
from handlerd.trust.accounts.store import Store
from handlerd.trust.keyring.copies import Copies


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("user", metavar="USER", help="the card's owner")
    which = parser.add_mutually_exclusive_group()
    which.add_argument(
        "card",
        metavar="CARD",
        nargs="?",
        help="the token's name or the start of its id, from `handlerd enrollments`; not needed "
        "for an only card",
    ).complete = {"bash": "_handlerd_names", "zsh": "_handlerd_names"}  # type: ignore[attr-defined]
    which.add_argument("--all", action="store_true", help="remove every card of the account")


def execute(arguments: argparse.Namespace) -> None:
    store = Store((settings := config.load()).state_dir)
    user = enrollments.stored_name(store, arguments.user)
    start = (arguments.card or "").lower()
    named = [e for e in store.entries(user)[0] if start in map(str.lower, e.token_names)]
    by_id = [card for card in store.fingerprints(user) if card.startswith(start)]
    cards = [enrolment.fingerprint for enrolment in named] or by_id
    if arguments.all and Copies(user, settings).remove_all():  # those of mapped cards too
        print(printable(f"Removed what was stored for the keyring of {user}."))
        if not cards:
            return
    if not cards:
        enrollments.tell_daemon()  # an earlier run may have been killed before it could
        raise Refusal(Failure.NOT_ENROLLED, f"{user} has no such card; see `handlerd enrollments`.")
    if len(cards) > 1 and not arguments.all:
        listing = ", ".join(card[:12] for card in cards)
        raise bad_setup(f"{user} has several such cards ({listing}); name one, or use --all.")
    try:
        for card in cards:
            store.remove(user, card)
            Copies(user, settings).remove(card)
            print(printable(f"Removed card {card[:12]} of {user}."))
    finally:
        enrollments.tell_daemon()
    for names in (enrolment.token_names for enrolment in named if enrolment.token_names[1:]):
        terminal.complain(f"These tokens share a key, so all are removed: {', '.join(names)}")
    if accounts.is_card_only(user) and not store.fingerprints(user):
        problem = f"Warning: {user} needs a card to log in, and has none enrolled."
        terminal.complain(f"{problem} {terminal.password_back(user)}")
