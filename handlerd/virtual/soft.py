"""A virtual PIV card made from a key and a certificate in a file."""

from collections.abc import Callable
from pathlib import Path

from handlerd import files
from handlerd.cards.piv import Piv
from handlerd.errors import Failure, Refusal, bad_setup
from handlerd.trust import certificates
from handlerd.trust.reading import bundles
from handlerd.virtual.chip import YUBIKEY_ATR, Chip
from handlerd.virtual.keys import PrivateKey
from handlerd.virtual.piv import PivApplet


def load(path: Path, ask_pin: Callable[[], str]) -> Chip:
    def no_passphrase() -> bytes:
        raise bad_setup(f"{path}: the key is encrypted")

    files.check_secret(path)
    key = bundles.load_private_key(path, no_passphrase)
    found = [c for c in bundles.load_certificates(path) if certificates.key_type(c) in Piv.keys]
    matching = [one for one in found if one.public_key() == key.public_key()]
    if not matching or not isinstance(key, PrivateKey):
        raise bad_setup(
            f"{path}: expected a key that PIV allows, such as P-256, and its certificate"
        )
    pin = ask_pin()
    if not (6 <= len(pin) <= 8 and pin.isascii() and pin.isdigit()):
        raise Refusal(Failure.INVALID_PIN, "The PIN must have 6 to 8 digits.")
    return Chip(PivApplet(key, certificates.to_der(matching[0]), pin), atr=YUBIKEY_ATR)
