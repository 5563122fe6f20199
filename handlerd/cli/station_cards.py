"""The actions of `handlerd station` on a card. Their docstrings are their help."""

import argparse
import json
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from handlerd import config
from handlerd.cards import enroller
from handlerd.cards.apdu import Link
from handlerd.cards.card import Key, Pad
from handlerd.cli import station_ca, terminal
from handlerd.pcsc import pinpad
from handlerd.pcsc.connection import Connection
from handlerd.pcsc.selection import choose_card
from handlerd.station.holder import Holder
from handlerd.station.personalization import Bench
from handlerd.station.writer import Writer
from handlerd.text import pad_prompt, printable
from handlerd.trust.certificates import to_pem
from handlerd.trust.reading import bundles


def issue(arguments: argparse.Namespace) -> None:
    """Make a card: install the applet, set the PIN, make the key and the certificate. If the card
    is pulled half-way, issue it again."""
    holder, bench = _holder(arguments), _bench(arguments)
    keeps_pin = _confirm_replacing(bench, arguments)
    authority = station_ca.open_authority(arguments)
    pin = _first_pin(arguments, keeps_pin)
    _show(bench.issue(authority, holder, Key(arguments.key), arguments.days, pin), arguments)


def request(arguments: argparse.Namespace) -> None:
    """Make a card without a certificate, and write a request (PKCS#10) for an outside CA."""
    holder, bench = _holder(arguments), _bench(arguments)
    with _new_file(arguments.output) as output:
        pin = _first_pin(arguments, _confirm_replacing(bench, arguments))
        signed = bench.request(holder, Key(arguments.key), pin)
        (output or sys.stdout.buffer).write(signed.public_bytes(Encoding.PEM))


def import_answer(arguments: argparse.Namespace) -> None:
    """Store the certificate that an outside CA has made for the card's key."""
    offered = bundles.load_certificates(arguments.file)
    with _pad_or_pin(arguments) as (bench, pin):
        _show(bench.import_certificate(offered, pin), arguments)


def show(arguments: argparse.Namespace) -> None:
    """Show or export the card's certificate."""
    with _new_file(arguments.output) as output, _pad_or_pin(arguments) as (bench, pin):
        certificate = bench.read(pin)
        if output:
            output.write(to_pem(certificate))
    _show(certificate, arguments)


def renew(arguments: argparse.Namespace) -> None:
    """Give the card a new key, and a new certificate with the same names."""
    authority = station_ca.open_authority(arguments)
    kind = Key(arguments.key) if arguments.key else None
    with _pad_or_pin(arguments) as (bench, pin):
        _show(bench.renew(authority, kind, arguments.days, pin), arguments)


def change_pin(arguments: argparse.Namespace) -> None:
    """Change the card's PIN."""
    with _pad_or_pin(arguments, to_change=True) as (bench, old):
        if isinstance(old, str):
            bench.change_pin(old, _pin(arguments, new=True))
        else:
            bench.change_pin_on(old)
    print("The PIN has been changed.")


@contextmanager
def _pad_or_pin(
    arguments: argparse.Namespace, to_change: bool = False
) -> Iterator[tuple[Bench, str | Pad]]:
    setting = config.load().pinpad
    with Connection(*choose_card(arguments.reader)) as connection:

        @contextmanager
        def hold() -> Iterator[Link]:
            with connection.transaction():
                yield connection

        bench = Bench(arguments.station, hold, _tell)
        pad = pinpad.choose(connection.features, setting, threading.Event())
        pad = pinpad.for_change(pad, setting) if to_change else pad
        typed = _pin(arguments) if arguments.pin_stdin or not pad else ""
        pin = pinpad.pin_or_pad(typed, pad, setting)
        if not typed:
            what = Writer.change_entries if to_change else "the PIN"
            print(pad_prompt(None, what), file=sys.stderr)
        yield bench, pin


def _tell(step: str) -> None:
    print(f"{step}...", file=sys.stderr)


def _bench(arguments: argparse.Namespace) -> Bench:
    reader, counter = choose_card(arguments.reader)

    @contextmanager
    def hold() -> Iterator[Link]:
        with Connection(reader, counter) as connection, connection.transaction():
            yield connection

    return Bench(arguments.station, hold, _tell)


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


def _first_pin(arguments: argparse.Namespace, keeps_pin: bool) -> str:
    if keeps_pin:
        terminal.complain("without capFname, a card that has a PIN keeps it; then give that PIN")
    return _pin(arguments, new=True)


def _confirm_replacing(bench: Bench, arguments: argparse.Namespace) -> bool:
    """Whether the applet that is on the card stays, with its PIN."""
    if (has_applet := bench.has_applet()) and not arguments.replace:
        terminal.confirm(
            "The card has the applet already. Destroy its key and certificate?", "--replace"
        )
    return has_applet and not arguments.station.cap


@contextmanager
def _new_file(path: Path | None) -> Iterator[BinaryIO | None]:
    """Created before the card is changed, and deleted again if nothing is written to it."""
    if path is None:
        yield None
        return
    with path.open("xb") as file:
        try:
            yield file
        finally:
            if not file.tell():
                path.unlink()


def _show(certificate: x509.Certificate, arguments: argparse.Namespace) -> None:
    facts = station_ca.describe(certificate)
    if arguments.json:
        print(json.dumps(facts))
        return
    for name, value in facts.items():
        if value:
            print(printable(f"{name:<8} {', '.join(value) if isinstance(value, list) else value}"))
