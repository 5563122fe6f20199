"""The CA's records: the next serial number, and what it has issued and revoked.

`issued/SERIAL.pem` is a certificate, and `issued/SERIAL.revoked` holds the time of its revocation.
"""

import fcntl
import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from handlerd import files
from handlerd.errors import bad_setup
from handlerd.station.settings import Settings
from handlerd.trust.reading import bundles


def spell(serial: int) -> str:
    """A serial number in hexadecimal, as OpenSSL writes it."""
    return (
        "-" * (serial < 0) + abs(serial).to_bytes((serial.bit_length() + 7) // 8 or 1).hex().upper()
    )


def parse_serial(text: str) -> int | None:
    digits = text.strip().lower().removeprefix("0x").replace(":", "")
    return int(digits, 16) if re.fullmatch(r"[0-9a-f]{1,40}", digits) else None


@contextmanager
def exclusively(directory: Path) -> Iterator[None]:
    """Lock the directory against other stations that share it."""
    descriptor = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


class Register:
    def __init__(self, settings: Settings) -> None:
        self._counter = Path(os.path.realpath(settings.serial))
        self._directory = settings.issued

    def take_serial(self) -> int:
        """The next number is saved before this one is used, so a crash can only skip a number."""
        files.make_directory(self._directory, 0o755)
        files.check_writable(self._directory)  # before the card's key is replaced
        with exclusively(self._counter.parent):
            # A file that has been lost must not start the count again from 1.
            serial: int | None = secrets.randbits(126) | 1 << 126
            if files.exists(self._counter):
                serial = parse_serial(files.read_text(self._counter, 1024))
            if serial is None or serial >= 1 << 158:
                raise bad_setup(f"{self._counter}: expected the next serial number, in hexadecimal")
            while not serial or any(self._directory.glob(f"{spell(serial)}.*")):  # an old backup
                serial += 1
            files.write_atomically(self._counter, f"{spell(serial + 1)}\n".encode(), 0o644)
        return serial

    def add(self, certificate: x509.Certificate) -> None:
        self._write(certificate.serial_number, "pem", certificate.public_bytes(Encoding.PEM))

    def get(self, serial: int) -> x509.Certificate | None:
        path = self._directory / f"{spell(serial)}.pem"
        return bundles.load_certificates(path)[0] if path.exists() else None

    def issued(self) -> list[x509.Certificate]:
        found = (bundles.load_certificates(path)[0] for path in self._directory.glob("*.pem"))
        return sorted(found, key=lambda certificate: certificate.serial_number)

    def revoke(self, serial: int) -> None:
        if serial not in self.revoked():
            self._write(serial, "revoked", f"{datetime.now(UTC).isoformat()}\n".encode())

    def revoked(self) -> dict[int, datetime]:
        found = {}
        for path in self._directory.glob("*.revoked"):
            try:
                time = datetime.fromisoformat(files.read_text(path, 1024).strip())
                found[int(path.stem, 16)] = time
            except ValueError:
                raise bad_setup(f"{path}: expected the time of the revocation") from None
        return found

    def _write(self, serial: int, suffix: str, data: bytes) -> None:
        files.make_directory(self._directory, 0o755)
        files.write_atomically(self._directory / f"{spell(serial)}.{suffix}", data, 0o644)
