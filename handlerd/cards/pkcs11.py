"""Any other card, through its vendor's PKCS#11 module. pkcs11_child.py runs the module."""

import json
import os
import select
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from cryptography import x509

from handlerd import files
from handlerd.cards import signing, stand_in
from handlerd.cards.apdu import Link, Response, SharedLink
from handlerd.cards.card import (
    Card,
    Found,
    Key,
    Pad,
    PinFormat,
    Signature,
    blocked,
    malformed_pin,
    wrong_pin,
)
from handlerd.errors import Failure, Refusal, bad_setup

SECONDS = 20.0  # for one request; a slow card has many certificates to read
_PAD_SECONDS = 90.0
_EXIT_SECONDS = 1.0
_MAX_ANSWER = 2 << 20
_DESCRIPTION_SIZE = 64  # bytes; a module cuts a longer name of a reader short
_LONGEST_PIN = 127
_NOT_ITS_CARD = ("TokenNotRecognised", "TokenNotPresent")


class _ModuleError(Refusal):
    def __init__(self, module: Path, what: str) -> None:
        super().__init__(Failure.CARD_ERROR, f"The PKCS#11 module {module.name} {what}.")
        self.name = ""  # of python-pkcs11's exception


class _Child:
    def __init__(self, link: SharedLink, module: Path) -> None:
        files.check_protected(module)
        self._link, self._module = link, module
        argv = [sys.executable, "-PB", "-m", f"{__name__}_child", str(module)]
        self._process = subprocess.Popen(
            argv,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            bufsize=0,
            # OpenSC would cache the certificates, and go on giving the old ones after a renewal.
            env=os.environ | {"XDG_CACHE_HOME": os.devnull},
        )

    def ask(self, name: str, seconds: float = 0, **arguments: object) -> Any:
        with self._link.released():  # the module makes its own connection
            answer = self._exchange(json.dumps([name, arguments]), seconds or SECONDS)
        if (problem := answer.get("error")) == "NotLoaded":
            raise bad_setup(f"cards.pkcs11.modules: {self._module} cannot be loaded")
        if problem:
            error = _ModuleError(self._module, f"reports an error ({problem})")
            error.name = problem
            raise error
        return answer

    def close(self) -> None:
        if self._process.returncode is None:
            with suppress(Refusal), self._link.released():
                self._end(_EXIT_SECONDS)

    def slots(self) -> list[int]:
        """The slots of our reader. Raises if a slot's name also fits another reader."""
        found = []
        for slot, description in self.ask("slots")["slots"]:
            readers = [name for name in self._link.all_readers() if _describes(description, name)]
            if self._link.reader in readers and len(readers) > 1:
                raise _ModuleError(self._module, "gives two readers the same name")
            found += [slot] * (self._link.reader in readers)
        return found

    def _exchange(self, request: str, seconds: float) -> Any:
        assert self._process.stdin
        assert self._process.stdout
        deadline, answer, what = time.monotonic() + seconds, b"", "has crashed"
        with suppress(OSError, ValueError):
            self._process.stdin.write(request.encode() + b"\n")
            waiting = select.poll()
            waiting.register(self._process.stdout, select.POLLIN)
            while len(answer) < _MAX_ANSWER:
                if not waiting.poll(max(deadline - time.monotonic(), 0) * 1000):
                    what = "does not answer"
                    break
                if not (part := os.read(self._process.stdout.fileno(), 1 << 16)):
                    break
                if (answer := answer + part).endswith(b"\n"):
                    return json.loads(answer)
        self._end(0)
        raise _ModuleError(self._module, what)

    def _end(self, patience: float) -> None:
        with self._process as process:
            assert process.stdin
            process.stdin.close()
            with suppress(subprocess.TimeoutExpired):
                process.wait(patience)
            process.kill()


class _ModulesPad:
    """A `Pad` that only says that the module will have the reader ask for the PIN."""

    can_abort = False

    def verify(self, form: PinFormat) -> Response:
        raise TypeError("the module does that")

    def modify(self, form: PinFormat, with_old: bool) -> Response:
        raise TypeError("the module does that")


class Pkcs11(Card):
    """The child process lives from `select` to `close`."""

    profile = "pkcs11"
    takes_long_pins = True
    _link: Link
    _child: _Child

    def __init__(self, module: Path, key_id: str, der: bytes) -> None:
        self.place = f"key {key_id[:16]} of {module.name}"
        self._module, self._id, self._der = module, key_id, der
        self._slot = 0

    def select(self, link: Link) -> bool:
        assert isinstance(link, SharedLink)
        self._link, self._child = link, _Child(link, self._module)
        try:
            same_id = [key for key in _keys(self._child) if key[1] == self._id]
        except BaseException:
            self._child.close()
            raise
        if same_id:
            self._slot, _, self._der = min(same_id, key=lambda key: key[2] != self._der)
        else:
            self._child.close()
        return bool(same_id)

    def certificate(self) -> bytes:
        return self._der

    def tries_left(self) -> int | None:
        """A module says only whether this is the last try."""
        tries: int | None = self._child.ask("state", slot=self._slot)["tries"]
        self.tells_tries = tries is not None
        return tries

    def choose_pad(self, readers: Pad | None) -> Pad | None:
        return _ModulesPad() if self._child.ask("state", slot=self._slot)["pinpad"] else None

    def check_length(self, pin: str) -> None:
        if not (pin.isprintable() and 4 <= len(pin.encode()) <= _LONGEST_PIN):
            raise Refusal(Failure.INVALID_PIN, f"A PIN has 4 to {_LONGEST_PIN} characters.")

    def verify(self, pin: str | Pad) -> None:
        typed = pin if isinstance(pin, str) else None
        try:
            self._child.ask("log_in", 0 if typed else _PAD_SECONDS, slot=self._slot, pin=typed)
        except _ModuleError as error:
            # Some cards refuse a PIN with a status that their module does not know.
            if error.name in ("PinIncorrect", "GeneralError", "FunctionFailed"):
                raise wrong_pin(self.tries_left()) from None
            if error.name == "PinLocked":
                raise blocked() from None
            # OpenSC's Belgian driver says ArgumentsBad to a PIN with letters.
            if error.name in ("PinInvalid", "PinLenRange", "ArgumentsBad"):
                raise malformed_pin() from None
            if error.name == "FunctionCancelled" and not typed:
                raise Refusal(Failure.PAD_CANCELLED, "Cancelled on the reader.") from None
            raise

    def change_pin(self, pins: tuple[str, str] | Pad) -> None:
        raise bad_setup("Change this card's PIN with its vendor's tool, or with pkcs11-tool.")

    def sign(self, key: Key, challenge: bytes) -> Signature:
        data = signing.to_be_signed(key, challenge).hex()
        answer = self._child.ask("sign", key_id=self._id, kind=key.value, data=data)
        return signing.from_plain(key, bytes.fromhex(answer["signature"]))

    def log_out(self) -> None:
        """OpenSC leaves some cards verified after its own logout."""
        self._child.close()
        self._link.reset()

    def close(self) -> None:
        self._child.close()


def keys_on(link: SharedLink, module: Path) -> list[Found]:
    """The card's keys, with those most suitable for a login first."""
    child = _Child(link, module)
    try:
        found = sorted(_keys(child), key=lambda key: _sort_order(key[2]))
    finally:
        child.close()
    return [Found(Pkcs11(module, key_id, der), der) for _, key_id, der in found]


def _keys(child: _Child) -> Iterator[tuple[int, str, bytes]]:
    """The slot, the id and the certificate of each."""
    for slot in child.slots():
        try:
            entries = child.ask("keys", slot=slot)["keys"]
        except _ModuleError as error:
            if error.name not in _NOT_ITS_CARD:
                raise
            continue
        for entry in entries:
            bare = "certificate" not in entry
            der = bytes.fromhex(entry["key" if bare else "certificate"])
            yield slot, entry["id"], stand_in.for_key(der) if bare else der


def _sort_order(der: bytes) -> tuple[bool, ...]:
    """Puts certificates for encryption, expired ones and those for signing documents last."""
    try:
        certificate = x509.load_der_x509_certificate(der)
        usages = [e.value for e in certificate.extensions if isinstance(e.value, x509.KeyUsage)]
    except (
        ValueError,
        x509.InvalidVersion,
        x509.DuplicateExtension,
        x509.UnsupportedGeneralNameType,
    ):
        return (True, True, True)
    return (
        any(not usage.digital_signature or usage.key_cert_sign for usage in usages),
        certificate.not_valid_after_utc < datetime.now(UTC),
        any(usage.content_commitment for usage in usages),
    )


def _describes(description: str, reader: str) -> bool:
    cut_short = len(description.encode()) >= _DESCRIPTION_SIZE - 3
    return reader == description or (
        cut_short and reader.startswith(description.removesuffix("..."))
    )
