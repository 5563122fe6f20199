"""Real gpg-agent and scdaemon, with a home of their own."""

import os
import subprocess

from tests.support.cards import PIN

SHARED = "disable-ccid\npcsc-shared\n"
DIGEST = bytes(range(32))


class Gpg:
    def __init__(self, directory, settings, pin=PIN):
        self._home = directory / "gnupg"
        self._home.mkdir(0o700)
        (self._home / "scdaemon.conf").write_text(settings)
        self._pin = pin

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.run("gpgconf", "--kill", "all")

    def run(self, *argv):
        environment = os.environ | {"GNUPGHOME": str(self._home)}
        return subprocess.run(argv, env=environment, capture_output=True, timeout=60).stdout

    def sign(self, data=DIGEST):
        """The signature of the card's authentication key, or nothing."""
        (out := self._home / "signature").unlink(missing_ok=True)
        self.run(
            "gpg-connect-agent",
            "OPTION pinentry-mode=loopback",
            f"/let pin {self._pin}",
            "/definq PASSPHRASE pin",
            "SCD SERIALNO",
            f"SCD SETDATA 3031300d060960864801650304020105000420{data.hex()}",
            "/decode",
            f"/datafile {out}",
            "SCD PKAUTH OPENPGP.3",
            "/bye",
        )
        return out.read_bytes()
