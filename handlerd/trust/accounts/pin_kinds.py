"""Whether a card's PIN has letters, and the length of a long one, as last seen.

A prompt takes the PIN or the password. Knowing that the PIN has only digits keeps a password from
costing a try. Each answer is a file, `history/CARD.digits` or `history/CARD.letters`. It is empty,
unless the PIN has more than 8 bytes: then it has as many zero bytes as the PIN has bytes.
"""

import os
from contextlib import suppress
from pathlib import Path

from handlerd import files
from handlerd.machine.login.entry import long_length

_SUFFIXES = {False: "digits", True: "letters"}


class PinKinds:
    def __init__(self, state_dir: Path) -> None:
        self._directory = state_dir / "history"

    def has_letters(self, fingerprint: str) -> bool | None:
        marked = (kind for kind in (True, False) if os.path.exists(self._path(fingerprint, kind)))
        return next(marked, None)

    def long_length(self, fingerprint: str) -> int:
        """0 for a short PIN."""
        with suppress(OSError):
            return self._path(fingerprint, bool(self.has_letters(fingerprint))).stat().st_size
        return 0

    def note(self, fingerprint: str, pin: str) -> None:
        """The empty PIN is one that was typed on a pinpad."""
        letters = bool(pin) and not (pin.isascii() and pin.isdigit())
        length = long_length(pin)
        if (self.has_letters(fingerprint), self.long_length(fingerprint)) != (letters, length):
            self.forget(fingerprint)
            files.make_directory(self._directory.parent, 0o750)
            files.make_directory(self._directory, 0o755)
            files.write_atomically(self._path(fingerprint, letters), bytes(length), 0o644)

    def forget(self, fingerprint: str) -> None:
        for kind in _SUFFIXES:
            self._path(fingerprint, kind).unlink(missing_ok=True)

    def _path(self, fingerprint: str, letters: bool) -> Path:
        return self._directory / f"{fingerprint}.{_SUFFIXES[letters]}"
