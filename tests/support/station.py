"""A blank virtual Java Card, a CAP file for it, and a station's directory."""

import random
import zipfile

from handlerd.cards.keys import Keys
from handlerd.virtual.manager import CardManager
from handlerd.virtual.security import SecurityDomain
from tests.support.cards import Card

KEYS = Keys(bytes(range(16)), bytes(range(16, 32)))
KEY_LINES = f"authKey={KEYS.enc.hex()}\nmacKey={KEYS.mac.hex()}\n"
PACKAGE, APPLET = bytes.fromhex("B000000001"), bytes.fromhex("B00000000101")
PASSPHRASE = "correct horse"


class BlankCard(Card):
    def __init__(self, protocol="scp03", keys=KEYS, t0=False):
        self.kind = "enroller"
        self.domain = SecurityDomain(protocol, keys)
        self.manager = CardManager(self.domain, t0)
        self.attach(self.manager.chip, t0)

    @property
    def applet(self):
        return self.manager.instances[APPLET][1]


def write_cap(path, size=1000):
    """It has the layout of a converted applet, but noise for code."""
    components = {
        "Method": (7, random.Random(0).randbytes(size)),
        "Debug": (12, b"not for the card"),
        "Applet": (3, b"\x01\x06" + APPLET + b"\x00\x01"),
        "Header": (1, bytes.fromhex("DECAFFED 0102 04 0001 05") + PACKAGE),
    }
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, (tag, body) in components.items():
            content = bytes([tag]) + (len(body) % 0x10000).to_bytes(2) + body
            archive.writestr(f"enroller/javacard/{name}.cap", content)
    return path


def write_secret(path, text):
    path.write_text(text)
    path.chmod(0o600)
    return path


def write_settings(directory, more=""):
    write_cap(directory / "enroller.cap")
    (directory / "passphrase").write_text(f"{PASSPHRASE}\n")
    return write_secret(
        directory / "certenroller.conf", f"capFname=enroller.cap\n{KEY_LINES}{more}"
    )
