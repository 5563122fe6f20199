"""The settings: one TOML file and the conf.d directory beside it."""

import difflib
import os
import tomllib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from handlerd import files
from handlerd.errors import bad_setup

DEFAULT_PATH = Path("/etc/handlerd/handlerd.toml")
_MAX_SIZE = 256 << 10


@dataclass(frozen=True)
class Config:
    state_dir: Path = Path("/var/lib/handlerd")
    runtime_dir: Path = Path("/run/handlerd")
    ca_files: tuple[Path, ...] = ()
    crl_files: tuple[Path, ...] = ()
    lock_action: str = "lock"
    lock_command: tuple[str, ...] = ()
    lock_cards: str = "enrolled"
    confirm_timeout: float = 5
    escalation: str = "none"
    escalation_command: tuple[str, ...] = ()
    piv_probe_interval: float = 0
    enroller: bool = False
    enroller_aid: bytes = bytes.fromhex("B00000000101")
    enroller_secure_channel: str = "none"
    enroller_probe_interval: float = 3


def _path(value: object, base: Path) -> Path:
    if not isinstance(value, str) or not value or "\0" in value:
        raise ValueError("expected a path in quotes")
    return base / os.fsdecode(value.encode())  # the same bytes, whatever the locale


def _paths(value: object, base: Path) -> tuple[Path, ...]:
    if not isinstance(value, list):
        raise ValueError('expected a list of paths, such as ["file.pem"]')
    return tuple(_path(item, base) for item in value)


def _interval(value: object, _: Path) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError("expected a number of seconds")
    if value != 0 and not 0.1 <= value <= 3600:
        raise ValueError("expected 0 (off), or 0.1 to 3600 seconds")
    return value


def _aid(value: object, _: Path) -> bytes:
    try:
        if isinstance(value, str) and 5 <= len(aid := bytes.fromhex(value.replace(":", ""))) <= 16:
            return aid
    except ValueError:
        pass
    raise ValueError('expected 5 to 16 bytes in hexadecimal, such as "B00000000101"')


def _choice(*allowed: str) -> Callable[[object, Path], object]:
    def check(value: object, _: Path) -> object:
        if value not in allowed:
            raise ValueError("expected " + " or ".join(f'"{word}"' for word in allowed))
        return value

    return check


def _command(value: object, _: Path) -> tuple[str, ...]:
    if not isinstance(value, list) or not all(isinstance(w, str) and "\0" not in w for w in value):
        raise ValueError('expected a program and its arguments, such as ["logger", "card gone"]')
    return tuple(os.fsdecode(word.encode()) for word in value)


# Key in the file -> (field of Config, its check).
KEYS: dict[str, tuple[str, Callable[[object, Path], object]]] = {
    "state_dir": ("state_dir", _path),
    "runtime_dir": ("runtime_dir", _path),
    "trust.ca_files": ("ca_files", _paths),
    "trust.crl_files": ("crl_files", _paths),
    "lock.action": ("lock_action", _choice("lock", "logout", "command", "none")),
    "lock.command": ("lock_command", _command),
    "lock.cards": ("lock_cards", _choice("enrolled", "any")),
    "lock.confirm_timeout": ("confirm_timeout", _interval),
    "lock.escalation": ("escalation", _choice("none", "logout", "command")),
    "lock.escalation_command": ("escalation_command", _command),
    "cards.piv.probe_interval": ("piv_probe_interval", _interval),
    "cards.enroller.aid": ("enroller_aid", _aid),
    "cards.enroller.secure_channel": ("enroller_secure_channel", _choice("none")),
    "cards.enroller.probe_interval": ("enroller_probe_interval", _interval),
}


def load() -> Config:
    """Later files replace what earlier ones set. Only the default file may be absent."""
    named = os.environ.get("HANDLERD_CONFIG")
    main = Path(named).absolute() if named else DEFAULT_PATH
    extra = main.parent / "conf.d"
    try:
        paths = [main] if named or main.exists() else []
        if extra.exists():
            files.check_protected(extra)
            paths += sorted(p for p in extra.iterdir() if p.suffix == ".toml" and p.name[0] != ".")
    except OSError as error:
        raise bad_setup(f"{error.filename}: {error.strerror}") from None
    fields: dict[str, Any] = {}
    origin: dict[str, Path] = {}
    for path in paths:
        for field, value in _settings(path, _parse(path)):
            fields[field], origin[field] = value, path
    for choice, command in (("action", "command"), ("escalation", "escalation_command")):
        field = KEYS[f"lock.{choice}"][0]
        if fields.get(field) == "command" and not fields.get(KEYS[f"lock.{command}"][0]):
            raise bad_setup(f'{origin[field]}: lock.{choice}: "command" needs lock.{command}')
    return Config(**fields)


def _parse(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(files.decode(files.read_protected(path, _MAX_SIZE)))
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise bad_setup(f"{path}: line {line} is not UTF-8; save the file as UTF-8") from None
    except (ValueError, RecursionError) as error:
        raise bad_setup(f"{path}: not valid TOML: {error}") from None


def _settings(path: Path, table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, object]]:
    for name, value in table.items():
        key = prefix + name
        if key.startswith("cards.enroller"):
            yield "enroller", True
        if key in KEYS:
            field, check = KEYS[key]
            try:
                yield field, check(value, path.parent)
            except ValueError as error:
                raise bad_setup(f"{path}: {key}: {error}, not {value!r:.80}") from None
        elif not any(known.startswith(f"{key}.") for known in KEYS):
            raise bad_setup(f"{path}: unknown key {key:.80}{_suggestion(key, name)}")
        elif isinstance(value, dict):
            yield from _settings(path, value, f"{key}.")
        else:
            raise bad_setup(f"{path}: {key}: expected a table, written [{key}]")


def _suggestion(key: str, name: str) -> str:
    misplaced = [known for known in KEYS if known.rpartition(".")[2] == name]
    close = misplaced or difflib.get_close_matches(key[:80].lower(), KEYS, n=1)
    if not close:
        return ""
    table, _, setting = close[0].rpartition(".")
    place = f"under [{table}]" if table else "above the first table"
    return f"; did you mean {setting} {place}?"
