"""What a login and `handlerd refresh` leave for each other, below `state_dir`.

Each has a directory that it may write. Nothing in either can let a card in: certificates, CRLs
and OCSP answers are verified when they are used, and a mark can only refuse.
"""

import hashlib
import json
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from cryptography import x509

from handlerd import files
from handlerd.errors import Refusal, bad_setup
from handlerd.logs import log
from handlerd.trust import certificates

MAX_OCSP = 64 << 10


class Cache:
    def __init__(self, state_dir: Path) -> None:
        self.seen = state_dir / "seen"
        self.fetched = state_dir / "revocation"

    def note(self, certificate: x509.Certificate) -> None:
        """Have `handlerd refresh` fetch revocation information for this certificate."""
        self._create_if_missing(
            self.seen / f"{_name(certificate)}.der", certificates.to_der(certificate)
        )

    def noted(self) -> list[x509.Certificate]:
        found = []
        for path in _list(self.seen, ".der"):
            with suppress(Refusal):
                found.append(certificates.parse(files.read_bytes(path, 64 << 10)))
        return found

    def mark_revoked(self, certificate: x509.Certificate, directory: Path) -> None:
        self._create_if_missing(directory / f"{_name(certificate)}.revoked", b"")

    def is_marked(self, certificate: x509.Certificate) -> bool:
        name = f"{_name(certificate)}.revoked"
        return _exists(self.seen / name) or _exists(self.fetched / name)

    def ocsp_answer(self, certificate: x509.Certificate) -> bytes | None:
        path = self.ocsp_path(certificate)
        return check(path, files.read_bytes(path, MAX_OCSP)) if _exists(path) else None

    def crls(self) -> list[Path]:
        return _list(self.fetched, ".crl")

    def crl_path(self, *series: str) -> Path:
        return self.fetched / f"{hashlib.sha256(ascii(series).encode()).hexdigest()}.crl"

    def ocsp_path(self, certificate: x509.Certificate) -> Path:
        return self.fetched / f"{_name(certificate)}.ocsp"

    def write(self, path: Path, data: bytes) -> None:
        files.make_directory(path.parent.parent, 0o750)
        files.make_directory(path.parent, 0o755)
        files.write_atomically(path, data, 0o644)

    def store(self, path: Path, data: bytes, issuers: Iterable[str] = ()) -> None:
        """With a receipt, since a damaged download looks like one from a CA that we do not know.
        That is written first, and also fits the version before."""
        sums = [hashlib.sha256(data).hexdigest()]
        with suppress(Refusal, OSError):
            sums.append(hashlib.sha256(check(path, path.read_bytes())).hexdigest())
        receipt = {"sha256": sums, "issuers": sorted(issuers)}
        self.write(path.with_suffix(".receipt"), json.dumps(receipt).encode())
        self.write(path, data)

    def _create_if_missing(self, path: Path, data: bytes) -> None:
        """A full disk must not keep anybody from logging in."""
        try:
            if not os.path.lexists(path):
                self.write(path, data)
        except OSError as error:
            log.error("cannot note a certificate", path=str(path), error=error.strerror)


def receipt(path: Path, key: str) -> list[str]:
    """Empty for a download of an earlier release."""
    with suppress(Refusal, ValueError, KeyError, TypeError):
        return [*map(str, json.loads(files.read_bytes(path.with_suffix(".receipt"), 1 << 20))[key])]
    return []


def check(path: Path, data: bytes) -> bytes:
    if (sums := receipt(path, "sha256")) and hashlib.sha256(data).hexdigest() not in sums:
        raise bad_setup(f"{path}: it has been damaged since it was fetched")
    return data


def _name(certificate: x509.Certificate) -> str:
    """Not its fingerprint: anybody can turn an ECDSA signature into another valid one."""
    return hashlib.sha256(certificates.signed_part(certificate)).hexdigest()


def _exists(path: Path) -> bool:
    """Raises if that cannot be told: a mark that cannot be read is still a mark."""
    try:
        return bool(path.lstat())
    except (FileNotFoundError, NotADirectoryError):
        return False
    except OSError as error:
        raise bad_setup(f"{path.parent}: {error.strerror}") from None


def _list(directory: Path, suffix: str) -> list[Path]:
    try:
        return [directory / name for name in sorted(os.listdir(directory)) if name.endswith(suffix)]
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        raise bad_setup(f"{directory}: {error.strerror}") from None
