"""Running Yubico's ykman. No secret is in its arguments: it reads the PIN from a pipe, or else
asks on the terminal for what it needs."""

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
_FACTORY_KEY = "0102030405060708" * 3
_WITHOUT_YKMAN = (
    "ykman has failed; from version 5 on, it refuses a CanoKey on USB. Make the key with "
    "`yubico-piv-tool -r Canokey -a generate -s 9a -A ECCP256`, and run setup again."
)


def is_installed() -> bool:
    return bool(shutil.which("ykman"))


class Ykman:
    def __init__(self, reader: str, serial: str) -> None:
        # It knows a YubiKey on USB by its serial number only, and any other by its reader.
        self.pin = ""  # if it is known
        self.has_factory_key = False  # the token says that its management key is the factory's
        self._on_usb = reader.lower().startswith("yubico yubikey")
        self._is_canokey = reader.lower().startswith("canokey")
        self._which = ["--device", serial] * bool(serial) if self._on_usb else ["--reader", reader]

    def change(self, secret: str) -> None:
        # A YubiKey can keep the management key behind the PIN. A CanoKey would lose it that way.
        protect = secret == "management key" and self._on_usb
        arguments = ["access", *CHANGES[secret], *["--protect"] * protect]
        self._run(arguments, manages=secret == "management key")
        if secret == "management key" and not protect:
            print("Note down the new management key.", flush=True)

    def make_key(self, user: str) -> None:
        try:
            self._certify(user, "9a", "generate", "--algorithm", "ECCP256")
        except Refusal:
            if not self._is_canokey:
                raise
            raise Refusal(Failure.CARD_ERROR, _WITHOUT_YKMAN) from None

    def renew(self, user: str, slot: str) -> None:
        """A new self-signed certificate for the key that is there."""
        self._certify(user, slot, "export")

    def _certify(self, user: str, slot: str, *to_get_the_key: str) -> None:
        name = "".join(c if c.isalnum() or c in "._-@" else "_" for c in user)[:64]
        with tempfile.TemporaryDirectory() as directory:
            public = str(Path(directory, "public.pem"))
            self._run(["keys", *to_get_the_key, slot, public], to_get_the_key[0] == "generate")
            options = "--subject", f"CN={name}", "--valid-days", str(_VALID_DAYS)
            self._run(["certificates", "generate", *options, slot, public], manages=True)

    def _run(self, arguments: list[str], manages: bool) -> None:
        """Given the management key, ykman asks for nothing but the PIN."""
        knows_key = manages and self.has_factory_key
        key = ["--management-key", _FACTORY_KEY] * knows_key
        argv = ["ykman", *self._which, "piv", *arguments, *key]
        answer = f"{self.pin}\n".encode() if knows_key and self.pin else None
        print(f"$ {printable(shlex.join(argv))}", flush=True)
        if subprocess.run(argv, input=answer, check=False).returncode:
            raise Refusal(Failure.CARD_ERROR, "ykman has failed. Run setup to try again.")
