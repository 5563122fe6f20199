"""Whether a card's PIN has letters, as seen at its enrolment or its last login.

A prompt takes the PIN or the password. Knowing that the PIN has only digits keeps a password from
costing a try. Each answer is an empty file, `history/CARD.digits` or `history/CARD.letters`.
"""

import os
from pathlib import Path

from handlerd import files

_SUFFIXES = {False: "digits", True: "letters"}


class PinKinds:
    def __init__(self, state_dir: Path) -> None:
        self._directory = state_dir / "history"

    def has_letters(self, fingerprint: str) -> bool | None:
        marked = (kind for kind in (True, False) if os.path.exists(self._path(fingerprint, kind)))
        return next(marked, None)

    def note(self, fingerprint: str, pin: str) -> None:
        """The empty PIN is one that was typed on a pinpad."""
        letters = bool(pin) and not (pin.isascii() and pin.isdigit())
        if self.has_letters(fingerprint) != letters:
            self.forget(fingerprint)
            files.make_directory(self._directory.parent, 0o750)
            files.make_directory(self._directory, 0o755)
            files.write_atomically(self._path(fingerprint, letters), b"", 0o644)

    def forget(self, fingerprint: str) -> None:
        for kind in _SUFFIXES:
            self._path(fingerprint, kind).unlink(missing_ok=True)

    def _path(self, fingerprint: str, letters: bool) -> Path:
        return self._directory / f"{fingerprint}.{_SUFFIXES[letters]}"
