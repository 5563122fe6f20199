"""A file that a process writes for its own next start."""

import json
import time
from collections.abc import Callable
from dataclasses import is_dataclass
from pathlib import Path
from types import UnionType
from typing import Any, TypeVar, cast, get_args, get_origin, get_type_hints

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
        self._header = {} if lasting else {"boot": boot}
        self._saved = self._latest = b""
        self._writer = Worker("record")

    def load(self, parse: Callable[[dict[str, Any]], T]) -> T | None:
        return load(self._path, parse, self._header)

    def save(self, content: dict[str, Any]) -> None:
        """Returns at once; the disk is never waited for."""
        if (data := dump(self._header | content)) != self._saved:
            self._saved = self._latest = data
            self._writer.submit(lambda: self._write(data))

    def close(self) -> None:
        """Finish writing what has been saved. Later saves have no effect."""
        self._writer.close(wait=2)

    def _write(self, data: bytes) -> None:
        if data is not self._latest:  # on a slow disk, the newest must not wait behind old ones
            return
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


def load(
    path: Path, parse: Callable[[dict[str, Any]], T], header: dict[str, str] | None = None
) -> T | None:
    """None without such a file. A damaged one counts as none, whatever is wrong with it."""
    wanted = {"format": _FORMAT, **(header or {})}
    try:
        if files.exists(path):
            content = json.loads(files.read_bytes(path, 16 << 20))
            if wanted == {name: content.pop(name, None) for name in wanted}:
                return parse(content)
    except Refusal as refusal:
        log.error("cannot read the saved state; starting without it", error=str(refusal))
    except Exception as error:  # noqa: BLE001 - a process that did not start would lock nobody
        log.error("ignoring a damaged record", path=str(path), error=repr(error)[:200])
    return None


def dump(content: dict[str, Any]) -> bytes:
    """`build` reads its parts back."""
    return json.dumps({"format": _FORMAT} | content, default=_as_json).encode()


def _as_json(value: object) -> object:
    return value.hex() if isinstance(value, bytes) else vars(value)


def build(kind: type[T], value: object) -> T:
    """A value of this type from JSON. Raises unless every part of it has the declared type."""
    return cast(T, _build(kind, value))


def _build(kind: Any, value: Any) -> object:
    origin, parts = get_origin(kind), get_args(kind)
    if origin is UnionType:
        return None if value is None else _build(parts[0], value)
    if isinstance(kind, type) and is_dataclass(kind):
        types = get_type_hints(kind)
        return kind(**{name: _build(types[name], part) for name, part in value.items()})
    if origin is dict:
        return {_build(str, name): _build(parts[1], part) for name, part in value.items()}
    if origin in (list, tuple) and isinstance(value, list):
        parts = parts[:1] * len(value) if origin is list or ... in parts else parts
        return origin(_build(*pair) for pair in zip(parts, value, strict=True))
    if kind is bytes:
        return bytes.fromhex(value)
    # D-Bus cannot carry such text. A number is a small count, or a time that has passed.
    unfit = (kind is str and b"\0" in value.encode()) or (kind is int and not 0 <= value <= now())
    if unfit or type(value) is not kind:
        raise ValueError(f"expected {kind.__name__}, not {value!r:.40}")
    return value
