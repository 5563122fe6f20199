"""Who has enrolled which card: one file for each, `enrollments/USER/FINGERPRINT.json`.

The name of a file is enough to lock for a card; only its content can let the card log in.
`cards/FINGERPRINT` links to the directory of a card's only owner, which saves searching for it.
`second-keys/FINGERPRINT` says that the key is on a card whose first key has an owner too.
"""

import base64
import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from urllib.parse import quote, unquote

from cryptography import x509

from handlerd import files
from handlerd.errors import Refusal, bad_setup
from handlerd.text import printable
from handlerd.trust import certificates
from handlerd.trust.accounts.tokens import default_name

FORMAT = 1


@dataclass(frozen=True)
class Enrollment:
    user: str
    profile: str
    certificate: x509.Certificate
    pinned: bool
    enrolled: datetime
    names: Mapping[str, str] = field(default_factory=dict, hash=False)  # by token; "" for any

    @property
    def fingerprint(self) -> str:
        return certificates.fingerprint(certificates.to_der(self.certificate))

    @property
    def token_names(self) -> list[str]:
        return sorted(set(self.names.values())) or [default_name(self.certificate, "")]


class Store:
    def __init__(self, state_dir: Path) -> None:
        self._root = state_dir / "enrollments"
        self._hints = state_dir / "cards"
        self._second_keys = state_dir / "second-keys"

    def users(self) -> list[str]:
        return [unquote(name) for name in self._list(self._root) if name[0] != "."]

    def fingerprints(self, user: str) -> list[str]:
        names = self._list(self._directory(user))
        return [name.removesuffix(".json") for name in names if name.endswith(".json")]

    def owner(self, fingerprint: str) -> str:
        """The first of `owners`; empty if nobody has enrolled this card."""
        return next(iter(self.owners(fingerprint)), "")

    def owners(self, fingerprint: str) -> list[str]:
        with suppress(OSError):
            hinted = unquote(Path(os.readlink(self._hints / fingerprint)).name)
            if os.path.exists(self._path(hinted, fingerprint)):
                return [hinted]

        def has_it(directory: str) -> bool:
            os.stat(f"{directory}/{fingerprint}.json")
            return True

        return self._search(has_it)

    def owners_of_key(self, certificate: x509.Certificate) -> list[str]:
        """Those who have enrolled any certificate with the same public key."""
        if not (key := certificates.public_key_bytes(certificate)):
            return []

        def has_it(directory: str) -> bool:
            paths = (f"{directory}/{n}" for n in os.listdir(directory) if n.endswith(".json"))
            return any(_holds_key(path, key) for path in paths)

        return self._search(has_it)

    def get(self, user: str, fingerprint: str) -> Enrollment:
        path = self._path(user, fingerprint)
        try:
            entry = json.loads(files.decode(files.read_protected(path, 64 << 10)))
        except (ValueError, RecursionError):
            entry = None
        version = entry.get("format") if isinstance(entry, dict) else None
        if isinstance(version, int) and version > FORMAT:
            raise bad_setup(f"{path}: format {version} needs a newer handlerd")
        try:
            enrollment = Enrollment(
                user=entry["user"],
                profile=str(entry["profile"]),
                certificate=certificates.parse(base64.b64decode(entry["certificate"])),
                pinned=entry["pinned"] is True,
                enrolled=datetime.fromisoformat(entry["enrolled"]),
                names={token: printable(name) for token, name in entry.get("names", {}).items()},
            )
            if (version, enrollment.user, enrollment.fingerprint) == (FORMAT, user, fingerprint):
                return enrollment
        except (Refusal, ValueError, KeyError, TypeError, AttributeError):
            pass
        raise bad_setup(f"{path}: damaged; unenroll this card and enrol it again")

    def entries(self, user: str) -> tuple[list[Enrollment], list[Refusal]]:
        """The account's enrolments, and what is wrong with those that cannot be read."""
        whole, damaged = [], []
        for fingerprint in self.fingerprints(user):
            try:
                whole.append(self.get(user, fingerprint))
            except Refusal as refusal:
                damaged.append(refusal)
        return whole, damaged

    def names(self, user: str, fingerprint: str) -> Mapping[str, str]:
        """Empty if there is no such enrolment, or it is damaged."""
        with suppress(Refusal):
            return self.get(user, fingerprint).names
        return {}

    def check_free(self, user: str, fingerprint: str) -> None:
        """A damaged entry is never overwritten."""
        if os.path.lexists(self._path(user, fingerprint)):
            self.get(user, fingerprint)

    def prepare(self) -> None:
        """Make sure that the store exists and that we may write to it."""
        with self._reporting():
            files.make_directory(self._root.parent, 0o750)
            files.make_directory(self._root, 0o755)
            files.check_writable(self._root)
            files.check_protected(self._root)

    def add(
        self,
        user: str,
        profile: str,
        certificate: x509.Certificate,
        pinned: bool,
        names: Mapping[str, str] | None = None,
    ) -> Enrollment:
        now = datetime.now(UTC).replace(microsecond=0)
        enrollment = Enrollment(user, profile, certificate, pinned, now, names or {})
        entry = {
            "format": FORMAT,
            "user": user,
            "profile": profile,
            "pinned": pinned,
            "enrolled": now.isoformat(),
            "certificate": base64.b64encode(certificates.to_der(certificate)).decode(),
        } | ({"names": enrollment.names} if enrollment.names else {})
        self.prepare()
        self.check_free(user, enrollment.fingerprint)
        shared = set(self.owners(enrollment.fingerprint)) - {user}
        with self._reporting():
            (hint := self._hints / enrollment.fingerprint).unlink(missing_ok=True)
            files.make_directory(self._directory(user), 0o755)
            data = json.dumps(entry, indent=2).encode() + b"\n"
            files.write_atomically(self._path(user, enrollment.fingerprint), data, 0o644)
        with suppress(OSError):
            files.make_directory(self._hints, 0o755)
            if not shared:
                hint.symlink_to(f"../enrollments/{self._directory(user).name}")
        return enrollment

    def note_second_key(self, fingerprint: str) -> None:
        with self._reporting():
            files.make_directory(self._second_keys, 0o755)
            files.write_atomically(self._second_keys / fingerprint, b"", 0o644)

    def has_second_keys(self) -> bool:
        """If not, nobody waits for a card's other keys to be read once its first has an owner."""
        return any(map(self.owners, self._list(self._second_keys)))

    def remove(self, user: str, fingerprint: str) -> None:
        with self._reporting():
            self._path(user, fingerprint).unlink()
            files.sync_directory(self._directory(user))
            (self._hints / fingerprint).unlink(missing_ok=True)

    def _search(self, has_it: Callable[[str], bool]) -> list[str]:
        """An unreadable directory does not hide the others, but "nobody" needs all of them."""
        found, errors = [], []
        for name in self._list(self._root):
            try:
                if name[0] != "." and has_it(f"{self._root}/{name}"):
                    found.append(unquote(name))
            except (FileNotFoundError, NotADirectoryError):
                pass
            except OSError as error:
                errors.append(error)
        if errors and not found:
            with self._reporting():
                raise errors[0]
        return found

    def _directory(self, user: str) -> Path:
        name = quote(user, safe="@")
        return self._root / (f"%2E{name[1:]}" if name.startswith(".") else name)

    def _path(self, user: str, fingerprint: str) -> Path:
        return self._directory(user) / f"{fingerprint}.json"

    def _list(self, directory: Path) -> list[str]:
        with self._reporting():
            try:
                return sorted(os.listdir(directory))
            except (FileNotFoundError, NotADirectoryError):
                return []

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            hint = "; run this as root, with sudo" if isinstance(error, PermissionError) else ""
            raise bad_setup(f"{error.filename or self._root}: {error.strerror}{hint}") from None


def _holds_key(path: str, key: bytes) -> bool:
    """Most entries are ruled out without parsing their certificate."""
    with suppress(FileNotFoundError, IsADirectoryError):
        with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as file:
            content = file.read(64 << 10) or b""
        # A damaged entry has no key to compare, and `get` reports it.
        with suppress(Refusal, ValueError, KeyError, TypeError, RecursionError):
            der = base64.b64decode(json.loads(files.decode(content))["certificate"])
            return (
                key[-32:] in der and certificates.public_key_bytes(certificates.parse(der)) == key
            )
    return False
