"""A file that a process writes for its own next start."""

import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from handlerd import files
from handlerd.errors import Refusal
from handlerd.logs import log
from handlerd.worker import Worker

T = TypeVar("T")
_FORMAT = 1


def now() -> int:
    """Microseconds since boot: one clock for all processes, which nobody can set."""
    return time.clock_gettime_ns(time.CLOCK_BOOTTIME) // 1000


class Record:
    """It is ignored after a reboot, unless it is `lasting`."""

    def __init__(self, path: Path, lasting: bool = False) -> None:
        self._path = path
        self._lasting = lasting
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        self._header = {"format": _FORMAT} | ({} if lasting else {"boot": boot})
        self._saved = b""
        self._writer = Worker("record")

    def load(self, parse: Callable[[dict[str, Any]], T]) -> T | None:
        try:
            if files.exists(self._path):
                content = json.loads(files.read_bytes(self._path, 16 << 20))
                if self._header.items() <= content.items():
                    return parse(content)
        except Refusal as refusal:
            log.error("cannot read the saved state; starting without it", error=str(refusal))
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            log.error("ignoring a damaged record", path=str(self._path), error=str(error))
        return None

    def save(self, content: dict[str, Any]) -> None:
        """Returns at once; the disk is never waited for."""
        data = json.dumps(self._header | content).encode()
        if data != self._saved:
            self._saved = data
            self._writer.submit(lambda: self._write(data))

    def close(self) -> None:
        """Finish writing what has been saved. Later saves have no effect."""
        self._writer.close(wait=2)

    def _write(self, data: bytes) -> None:
        try:
            if self._lasting:  # in the state directory, which keeps other users out
                files.make_directory(self._path.parent.parent, 0o750)
            files.make_directory(self._path.parent, 0o755 if self._lasting else 0o750)
            files.write_atomically(self._path, data, 0o644 if self._lasting else 0o600)
        except OSError as error:
            self._saved = b""  # so the next save tries again
            risk = "an owner would be forgotten" if self._lasting else "a removal would be missed"
            log.error(
                f"cannot write the record; in a restart {risk}",
                path=str(self._path),
                error=error.strerror,
            )
