"""A note to our own next start, good until the machine reboots."""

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
    def __init__(self, path: Path) -> None:
        self._path = path
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        self._header = {"format": _FORMAT, "boot": boot}
        self._saved = b""
        self._writer = Worker("record")

    def load(self, parse: Callable[[dict[str, Any]], T]) -> T | None:
        try:
            if self._path.exists():
                content = json.loads(files.read_bytes(self._path, 16 << 20))
                if self._header.items() <= content.items():
                    return parse(content)
        except (Refusal, OSError, ValueError, LookupError, TypeError, AttributeError) as error:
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
            files.make_directory(self._path.parent, 0o750)
            files.write_atomically(self._path, data, 0o600)
        except OSError as error:
            self._saved = b""  # so the next save tries again
            log.error(
                "cannot write the record; a removal during a restart would be missed",
                path=str(self._path),
                error=error.strerror,
            )
