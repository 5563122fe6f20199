"""Running Yubico's ykman on the terminal. It asks for every secret itself, so none passes here."""

import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

from handlerd.errors import Failure, Refusal
from handlerd.text import printable

CHANGES = {
    "PIN": ["change-pin"],
    "PUK": ["change-puk"],
    "management key": ["change-management-key", "--generate"],
}
_VALID_DAYS = 3650


def is_installed() -> bool:
    return bool(shutil.which("ykman"))


class Ykman:
    def __init__(self, reader: str, serial: str) -> None:
        # It knows a YubiKey on USB by its serial number only, and any other by its reader.
        self._on_usb = reader.lower().startswith("yubico yubikey")
        self._which = ["--device", serial] * bool(serial) if self._on_usb else ["--reader", reader]

    def change(self, secret: str) -> None:
        # A YubiKey can keep the management key behind the PIN. A CanoKey would lose it that way.
        protect = secret == "management key" and self._on_usb
        self._run("access", *CHANGES[secret], *["--protect"] * protect)
        if secret == "management key" and not protect:
            print("Note down the new management key. ykman will ask for it.", flush=True)

    def make_key(self, user: str) -> None:
        self._certify(user, "9a", "generate", "--algorithm", "ECCP256")

    def renew(self, user: str, slot: str) -> None:
        """A new self-signed certificate for the key that is there."""
        self._certify(user, slot, "export")

    def _certify(self, user: str, slot: str, *to_get_the_key: str) -> None:
        name = "".join(c if c.isalnum() or c in "._-@" else "_" for c in user)[:64]
        with tempfile.TemporaryDirectory() as directory:
            public = str(Path(directory, "public.pem"))
            self._run("keys", *to_get_the_key, slot, public)
            options = "--subject", f"CN={name}", "--valid-days", str(_VALID_DAYS)
            self._run("certificates", "generate", *options, slot, public)

    def _run(self, *arguments: str) -> None:
        argv = ["ykman", *self._which, "piv", *arguments]
        print(f"$ {printable(shlex.join(argv))}", flush=True)
        if subprocess.run(argv, check=False).returncode:
            raise Refusal(Failure.CARD_ERROR, "ykman has failed. Run setup to try again.")
