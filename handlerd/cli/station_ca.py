"""The actions of `handlerd station` that need no card. Their docstrings are their help."""

import argparse
import json
from pathlib import Path
from typing import Any

from cryptography import x509

from handlerd import files
from handlerd.cli import terminal
from handlerd.errors import Failure, Refusal, bad_setup
from handlerd.station import authority, register
from handlerd.station.authority import Authority
from handlerd.text import printable
from handlerd.trust import certificates
from handlerd.trust.accounts import mapping
from handlerd.trust.reading import bundles


def init(arguments: argparse.Namespace) -> None:
    """Create a CA with an encrypted key, and the settings if there are none."""
    path = arguments.config.absolute()
    station = authority.create(
        path, arguments.name, arguments.days, lambda: _passphrase(arguments, new=True)
    )
    print(printable(f"The CA is {station.ca_certificate}; list it in [trust] ca_files."))
    print(printable(f"Its key is {station.ca_key}. Set your cards' keys in {path}."))


def list_issued(arguments: argparse.Namespace) -> None:
    """List the certificates that this station has issued."""
    records = register.Register(arguments.station)
    revoked = records.revoked()
    entries = [describe(c, revoked=c.serial_number in revoked) for c in records.issued()]
    if arguments.json:
        print(json.dumps(entries))
        return
    rows = [
        (e["serial"], e["expires"][:10], "yes" if e["revoked"] else "no", e["subject"])
        for e in entries
    ]
    terminal.print_table([("SERIAL", "EXPIRES", "REVOKED", "SUBJECT"), *rows])


def revoke(arguments: argparse.Namespace) -> None:
    """Revoke a certificate for good, and write a new CRL."""
    name = arguments.certificate
    serial = register.parse_serial(name)
    known = None if serial is None else register.Register(arguments.station).get(serial)
    if known is None and serial is not None and not Path(name).exists():
        raise bad_setup(
            f"No certificate has the serial number {name}. See `handlerd station list`, "
            "or give the certificate's file."
        )
    certificate = known or bundles.load_certificates(Path(name))[0]
    ca = open_authority(arguments)
    if certificate == ca.certificate or not ca.has_issued(certificate):
        raise Refusal(Failure.UNTRUSTED, f"{name} is not a certificate that this CA gave out.")
    ca.register.add(certificate)
    ca.register.revoke(certificate.serial_number)
    print(f"Revoked the certificate of {certificates.subject(certificate)}.")
    _publish(ca, arguments)
    if not certificates.extension(certificate, x509.CRLDistributionPoints):
        print("The certificate names no CRL, so each machine needs it in crl_urls or crl_files.")


def publish(arguments: argparse.Namespace) -> None:
    """Write a new CRL. Do so before the last one goes stale."""
    _publish(open_authority(arguments), arguments)


def open_authority(arguments: argparse.Namespace) -> Authority:
    return Authority(arguments.station, lambda: _passphrase(arguments, new=False))


def describe(certificate: x509.Certificate, **more: object) -> dict[str, Any]:
    kind = certificates.key_type(certificate)
    return {
        "subject": certificates.subject(certificate),
        "email": mapping.values_of(certificate, "email"),
        "upn": mapping.values_of(certificate, "upn"),
        "issuer": certificates.spell(certificate.issuer),
        "serial": register.spell(certificate.serial_number),
        "key": kind.value if kind else "other",
        "expires": certificate.not_valid_after_utc.isoformat(),
        "card": certificates.fingerprint(certificates.to_der(certificate)),
        **more,
    }


def _publish(ca: Authority, arguments: argparse.Namespace) -> None:
    crl = ca.publish(arguments.days)
    what = f"Wrote {arguments.station.crl} with {len(crl)} revoked"
    print(printable(f"{what}; it goes stale on {crl.next_update_utc:%Y-%m-%d}."))
    if arguments.station.crl_url and arguments.station.crl.suffix.lower() == ".pem":
        print("It is PEM, and other programs want DER at crlUrl: `openssl crl -outform der`.")


def _passphrase(arguments: argparse.Namespace, new: bool) -> bytes:
    if arguments.passphrase_file:
        text = files.read_text(arguments.passphrase_file, 4096).partition("\n")[0]
    else:
        text = terminal.ask_secret("Passphrase of the CA's key:", "--passphrase-file", twice=new)
    if not 0 < len(text.encode()) < 1024:
        raise bad_setup("The passphrase must have 1 to 1023 bytes.")
    return text.encode()
