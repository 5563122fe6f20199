"""The actions of `handlerd station` on a card. Their docstrings are their help."""

import argparse
import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from handlerd.cards import enroller
from handlerd.cards.apdu import Link
from handlerd.cards.card import Key
from handlerd.cli import station_ca, terminal
from handlerd.errors import bad_setup
from handlerd.pcsc.connection import Connection
from handlerd.pcsc.selection import choose_card
from handlerd.station.bench import Bench
from handlerd.station.holder import Holder
from handlerd.text import printable
from handlerd.trust import bundles


def issue(arguments: argparse.Namespace) -> None:
    """Make a card: install the applet, set the PIN, make the key and the certificate. If the card
    is pulled half-way, issue it again."""
    holder, bench = _holder(arguments), _bench(arguments)
    _confirm_replacing(bench, arguments)
    authority = station_ca.open_authority(arguments)
    pin = _pin(arguments, new=True)
    _show(bench.issue(authority, holder, Key(arguments.key), arguments.days, pin), arguments)


def request(arguments: argparse.Namespace) -> None:
    """Make a card without a certificate, and write a request (PKCS#10) for an outside CA."""
    holder, bench = _holder(arguments), _bench(arguments)
    _check_new(arguments.output)
    _confirm_replacing(bench, arguments)
    signed = bench.request(holder, Key(arguments.key), _pin(arguments, new=True))
    if arguments.output:
        arguments.output.write_bytes(signed.public_bytes(Encoding.PEM))
    else:
        print(signed.public_bytes(Encoding.PEM).decode(), end="")


def import_answer(arguments: argparse.Namespace) -> None:
    """Store the certificate that an outside CA has made for the card's key."""
    offered = bundles.load_certificates(arguments.file)
    _show(_bench(arguments).import_certificate(offered, _pin(arguments)), arguments)


def show(arguments: argparse.Namespace) -> None:
    """Show or export the card's certificate."""
    _check_new(arguments.output)
    certificate = _bench(arguments).read(_pin(arguments))
    if arguments.output:
        arguments.output.write_bytes(certificate.public_bytes(Encoding.PEM))
    _show(certificate, arguments)


def renew(arguments: argparse.Namespace) -> None:
    """Give the card a new key, and a new certificate with the same names."""
    bench, authority = _bench(arguments), station_ca.open_authority(arguments)
    kind = Key(arguments.key) if arguments.key else None
    _show(bench.renew(authority, kind, arguments.days, _pin(arguments)), arguments)


def change_pin(arguments: argparse.Namespace) -> None:
    """Change the card's PIN."""
    _bench(arguments).change_pin(_pin(arguments), _pin(arguments, new=True))
    print("The PIN has been changed.")


def _bench(arguments: argparse.Namespace) -> Bench:
    reader, counter = choose_card(arguments.reader)

    @contextmanager
    def hold() -> Iterator[Link]:
        with Connection(reader, counter) as connection, connection.transaction():
            yield connection

    return Bench(arguments.station, hold, lambda step: print(f"{step}...", file=sys.stderr))


def _holder(arguments: argparse.Namespace) -> Holder:
    return Holder.named(
        arguments.user, arguments.name, arguments.under, arguments.email, arguments.upn
    )


def _pin(arguments: argparse.Namespace, new: bool = False) -> str:
    if arguments.pin_stdin:
        pin = terminal.pin_from_stdin()
    else:
        pin = terminal.ask_secret("New PIN:" if new else "PIN:", "--pin-stdin", twice=new)
    enroller.check_pin(pin)
    return pin


def _confirm_replacing(bench: Bench, arguments: argparse.Namespace) -> None:
    if not arguments.replace and bench.has_applet():
        terminal.confirm(
            "The card has the applet already. Destroy its key and certificate?", "--replace"
        )


def _check_new(output: Path | None) -> None:
    if output and (output.exists() or not output.parent.is_dir()):
        raise bad_setup(f"{output}: name a new file in a directory that exists")


def _show(certificate: x509.Certificate, arguments: argparse.Namespace) -> None:
    facts = station_ca.describe(certificate)
    if arguments.json:
        print(json.dumps(facts))
        return
    for name, value in facts.items():
        if value:
            print(printable(f"{name:<8} {', '.join(value) if isinstance(value, list) else value}"))
