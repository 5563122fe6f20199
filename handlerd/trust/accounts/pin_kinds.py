"""What is known of each token's PIN and each account's password, in `history/`.

A prompt takes the PIN or the password, and these facts keep a password from costing a try.
"""

import hashlib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from handlerd import files, state_file
from handlerd.machine.login.entry import Shape


@dataclass(frozen=True)
class Secret:
    shape: Shape | None = None
    tries_left: int | None = None  # of a card that does not tell them, after a wrong PIN
    rejected: bool = False  # a card has rejected this password
    last_token: str = ""  # that the account has logged in with


class PinKinds:
    def __init__(self, state_dir: Path) -> None:
        self._directory = state_dir / "history"

    def of_token(self, token: str, fingerprint: str = "") -> Secret:
        """Without a file for the token, an earlier release's file for its certificate counts."""
        if found := self._load(f"{token}.pin"):
            return found
        for suffix in ("letters", "digits") if fingerprint else ():
            with suppress(OSError):
                length = (self._directory / f"{fingerprint}.{suffix}").stat().st_size
                return Secret(Shape(suffix == "letters", length))
        return Secret()

    def of_password(self, user: str) -> Secret:
        return self._load(f"{account_id(user)}.password") or Secret()

    def last_used(self, user: str) -> str:
        return (self._load(f"{account_id(user)}.token") or Secret()).last_token

    def note_used(self, user: str, token: str) -> None:
        self._save(f"{account_id(user)}.token", Secret(last_token=token))

    def note_token(self, token: str, pin: Secret) -> None:
        self._save(f"{token}.pin", pin)

    def note_password(self, user: str, password: Secret) -> None:
        self._save(f"{account_id(user)}.password", password)

    def _load(self, name: str) -> Secret | None:
        return state_file.load(
            self._directory / name, lambda content: state_file.build(Secret, content)
        )

    def _save(self, name: str, secret: Secret) -> None:
        """Raises OSError."""
        if secret != self._load(name):
            files.make_directory(self._directory.parent, 0o750)
            files.make_directory(self._directory, 0o755)
            files.write_atomically(self._directory / name, state_file.dump(vars(secret)), 0o644)


def account_id(user: str) -> str:
    return hashlib.sha256(f"account {user}".encode()).hexdigest()
