"""Say whether a certificate is trusted, whose it is by enrolment, mapping rule or directory, and
why. Nothing is changed or fetched. Needs root. The exit status is 0 if a card with this certificate
could log in."""

import argparse
import json
from dataclasses import asdict
from pathlib import Path

from cryptography import x509

from handlerd import config
from handlerd.cli import terminal
from handlerd.cli.inserted import InsertedCard
from handlerd.errors import Failure, Refusal
from handlerd.text import printable
from handlerd.trust import certificates, explanation
from handlerd.trust.accounts.lookup import key_that_counts
from handlerd.trust.reading import bundles


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        metavar="FILE",
        nargs="?",
        type=Path,
        help="a certificate as PEM, DER or PKCS#7 (default: that of the inserted card)",
    )
    terminal.add_reader_option(parser)
    terminal.add_json_option(parser)


def execute(arguments: argparse.Namespace) -> int:
    settings = config.load()
    if arguments.file:
        chain = bundles.load_certificates(arguments.file)
        issuers = {link.issuer for link in chain}
        certificate = next((link for link in chain if link.subject not in issuers), chain[0])
        may_map = True
    else:
        certificate, may_map = _from_card(arguments.reader, settings)
    found = explanation.explain(certificate, settings, may_map)
    if arguments.json:
        print(json.dumps(asdict(found)))
    else:
        lines = [("subject", found.subject), ("issuer", found.issuer), ("card", found.card)]
        for link in found.path:
            about = "" if link["revocation"] == "anchor" else "revocation status: "
            lines.append(("path", f"{link['subject']} ({about}{link['revocation']})"))
        lines += [("trusted", "yes" if found.trusted else f"no. {found.problem}")]
        lines += [("why", reason) for reason in found.why]
        lines += [("warning", warning) for warning in found.warnings]
        for label, text in [*lines, ("account", ", ".join(found.users) or "none")]:
            print(printable(f"{label:<8} {text}"))
    return int(not (found.trusted and found.user))


def _from_card(reader: str | None, settings: config.Config) -> tuple[x509.Certificate, bool]:
    """The certificate of the key that counts, and whether a rule may name its owner."""
    found = InsertedCard(reader, settings).look()
    if not found.found:
        raise found.no_key()
    if (key := key_that_counts(found.found, settings)).der is None:
        raise Refusal(
            Failure.WRONG_CARD,
            "This card shows its certificate only after the PIN. Save it with "
            "`handlerd station show --output FILE`, and name that file.",
        )
    return certificates.parse(key.der), key.card.may_map
