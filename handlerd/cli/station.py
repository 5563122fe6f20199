"""Make and look after Enroller cards: create a CA, install the applet, issue, renew and revoke.
The settings are in certenroller.conf, as in NIST IR 7206. For a YubiKey, use ykman."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path

from handlerd.cards.card import Key
from handlerd.cli import station_ca, station_cards, terminal
from handlerd.errors import bad_setup
from handlerd.station import settings

_Action = Callable[[argparse.Namespace], None]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(title="actions", metavar="ACTION", required=True)

    def add(name: str, action: _Action, *groups: Callable[..., None]) -> argparse.ArgumentParser:
        summary = " ".join((action.__doc__ or "").split())
        brief = summary[:1].lower() + summary[1:].partition(". ")[0].rstrip(".")
        command = actions.add_parser(name, help=brief, description=summary, allow_abbrev=False)
        command.set_defaults(action=action)
        command.add_argument(
            "--config",
            metavar="FILE",
            type=Path,
            help=f"the settings (default: {settings.NAME}, here or else in your home directory)",
        )
        for group in groups:
            group(command)
        return command

    init = add("init", station_ca.init, _ca, _days(3650, "the CA"))
    init.add_argument("name", metavar="NAME", help="the CA's name")
    add("issue", station_cards.issue, _holder, _card, _ca, _days(730), terminal.add_json_option)
    request = add("request", station_cards.request, _holder, _card)
    request.add_argument("--output", metavar="FILE", type=Path, help="default: standard output")
    answer = add("import", station_cards.import_answer, _card, terminal.add_json_option)
    answer.add_argument("file", metavar="FILE", type=Path, help="PEM, DER or PKCS#7")
    show = add("show", station_cards.show, _card, terminal.add_json_option)
    show.add_argument("--output", metavar="FILE", type=Path, help="also save it, as PEM")
    renew = add("renew", station_cards.renew, _card, _ca, _days(730), terminal.add_json_option)
    _key(renew, None)
    add("change-pin", station_cards.change_pin, _card)
    add("list", station_ca.list_issued, terminal.add_json_option)
    revoke = add("revoke", station_ca.revoke, _ca, _days(30, "the CRL"))
    revoke.add_argument(
        "certificate", metavar="SERIAL|FILE", help="a serial number from `list`, or a certificate"
    )
    add("crl", station_ca.publish, _ca, _days(30, "the CRL"))


def execute(arguments: argparse.Namespace) -> None:
    if arguments.config is None:
        here, home = Path(settings.NAME), Path.home() / settings.NAME
        found = here.exists() or not home.exists() or arguments.action is station_ca.init
        arguments.config = here if found else home
    if arguments.action is not station_ca.init:
        if not arguments.config.exists():
            raise bad_setup(f"There is no {arguments.config}; `handlerd station init` writes one.")
        arguments.station = settings.Settings(arguments.config.absolute())
        if arguments.station.keys and arguments.config.stat().st_mode & 0o066:
            terminal.complain(f"warning: others can get at the keys in {arguments.config}")
    try:
        arguments.action(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        raise bad_setup(f"{error.filename or arguments.config}: {error.strerror}") from None


def _ca(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--passphrase-file",
        metavar="FILE",
        type=Path,
        help="take the passphrase of the CA's key from its first line, in place of asking",
    )


def _card(parser: argparse.ArgumentParser) -> None:
    terminal.add_reader_option(parser)
    parser.add_argument(
        "--pin-stdin",
        action="store_true",
        help="read the PIN from standard input; for change-pin, the old and the new on two lines",
    )


def _holder(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("user", metavar="USER", help="the holder's user id, the subject's UID")
    parser.add_argument("--name", default="", help="the holder's full name (default: USER)")
    parser.add_argument("--email", default="", metavar="ADDRESS", help="an e-mail address")
    parser.add_argument("--upn", default="", metavar="ADDRESS", help="a user principal name")
    parser.add_argument(
        "--under", default="", metavar="DN", help='the rest of the subject: "OU=Staff,O=Example"'
    )
    parser.add_argument(
        "--replace", action="store_true", help="do not ask before destroying what is on the card"
    )
    _key(parser, Key.P_256.value)


def _key(parser: argparse.ArgumentParser, default: str | None) -> None:
    parser.add_argument(
        "--key",
        choices=(Key.P_256.value, Key.RSA_1024.value),
        default=default,
        help=f"RSA-1024 is for NIST's original applet (default: {default or 'as before'})",
    )


def _days(default: int, what: str = "the certificate") -> Callable[[argparse.ArgumentParser], None]:
    def days(text: str) -> int:
        if not (text.isascii() and text.isdigit() and len(text) < 6 and 1 <= int(text) <= 36500):
            raise argparse.ArgumentTypeError("expected 1 to 36500")
        return int(text)

    def add(parser: argparse.ArgumentParser) -> None:
        summary = f"how long {what} is valid (default: {default})"
        parser.add_argument("--days", type=days, default=default, help=summary)

    return add
