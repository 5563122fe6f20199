"""The settings: one TOML file and the conf.d directory beside it."""

import difflib
import os
import re
import tomllib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from handlerd import files
from handlerd.errors import bad_setup

DEFAULT_PATH = Path("/etc/handlerd/handlerd.toml")
USER = "{user}"
_MAX_SIZE = 256 << 10
_FIELDS = ("upn", "email", "subject.CN", "subject.UID", "subject.serialNumber")


@dataclass(frozen=True)
class Mapping:
    """One of [[trust.mappings]]."""

    issuer: str
    field: str
    match: str
    account: str = USER


@dataclass(frozen=True)
class Config:
    state_dir: Path = Path("/var/lib/handlerd")
    runtime_dir: Path = Path("/run/handlerd")
    ca_files: tuple[Path, ...] = ()
    intermediate_files: tuple[Path, ...] = ()
    crl_files: tuple[Path, ...] = ()
    crl_urls: tuple[str, ...] = ()
    stale_revocation: str = "allow"
    missing_revocation: str = "allow"
    extended_key_usages: tuple[str, ...] = ()
    policies: tuple[str, ...] = ()
    mappings: tuple[Mapping, ...] = ()
    lock_action: str = "lock"
    lock_command: tuple[str, ...] = ()
    lock_cards: str = "enrolled"
    confirm_timeout: float = 5
    escalation: str = "none"
    escalation_command: tuple[str, ...] = ()
    allowed_readers: tuple[str, ...] = ()
    ignored_readers: tuple[str, ...] = ()
    pinpad: str = "auto"
    piv_probe_interval: float = 0
    enroller: bool = False
    enroller_aid: bytes = bytes.fromhex("B00000000101")
    enroller_secure_channel: str = "none"
    enroller_security_level: str = "encrypt"
    enroller_key_file: Path = Path("/etc/handlerd/enroller.keys")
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


def _texts(pattern: str, example: str) -> Callable[[object, Path], object]:
    def check(value: object, _: Path) -> object:
        if isinstance(value, list) and all(
            isinstance(item, str) and re.fullmatch(pattern, item) for item in value
        ):
            return tuple(value)
        raise ValueError(f'expected a list such as ["{example}"]')

    return check


def _mapping(table: object) -> Mapping:
    if not isinstance(table, dict) or not all(isinstance(v, str) and v for v in table.values()):
        raise ValueError("expected [[trust.mappings]] tables of text in quotes")
    if table.keys() - {"account"} != {"issuer", "field", "match"}:
        raise ValueError("expected the keys issuer, field, match and, if needed, account")
    rule = Mapping(**table)
    if rule.field not in _FIELDS:
        raise ValueError(f"expected field to be one of {', '.join(_FIELDS)}")
    slots = [re.findall(r"\{\w*\}?", text) for text in (rule.match, rule.account)]
    if slots not in ([[USER], [USER]], [[], []]):
        raise ValueError(f"expected {USER} once in both match and account, or in neither")
    return rule


def _mappings(value: object, _: Path) -> tuple[Mapping, ...]:
    return tuple(map(_mapping, value if isinstance(value, list) else [None]))


_oids = _texts(r"[0-2](\.(0|[1-9][0-9]*))+", "1.3.6.1.5.5.7.3.2")

# Key in the file -> (field of Config, its check).
KEYS: dict[str, tuple[str, Callable[[object, Path], object]]] = {
    "state_dir": ("state_dir", _path),
    "runtime_dir": ("runtime_dir", _path),
    "trust.ca_files": ("ca_files", _paths),
    "trust.intermediate_files": ("intermediate_files", _paths),
    "trust.crl_files": ("crl_files", _paths),
    "trust.crl_urls": ("crl_urls", _texts(r"https?://[^/\s].*", "http://pki.example.com/ca.crl")),
    "trust.stale_revocation": ("stale_revocation", _choice("allow", "refuse")),
    "trust.missing_revocation": ("missing_revocation", _choice("allow", "refuse")),
    "trust.extended_key_usages": ("extended_key_usages", _oids),
    "trust.policies": ("policies", _oids),
    "trust.mappings": ("mappings", _mappings),
    "lock.action": ("lock_action", _choice("lock", "logout", "command", "none")),
    "lock.command": ("lock_command", _command),
    "lock.cards": ("lock_cards", _choice("enrolled", "any")),
    "lock.confirm_timeout": ("confirm_timeout", _interval),
    "lock.escalation": ("escalation", _choice("none", "logout", "command")),
    "lock.escalation_command": ("escalation_command", _command),
    "readers.allow": ("allowed_readers", _texts(r".*\S.*", "1050:0407")),
    "readers.ignore": ("ignored_readers", _texts(r".*\S.*", "Broadcom")),
    "readers.pinpad": ("pinpad", _choice("auto", "require", "forbid")),
    "cards.piv.probe_interval": ("piv_probe_interval", _interval),
    "cards.enroller.aid": ("enroller_aid", _aid),
    "cards.enroller.secure_channel": (
        "enroller_secure_channel",
        _choice("none", "scp01", "scp02", "scp03"),
    ),
    "cards.enroller.security_level": (
        "enroller_security_level",
        _choice("authenticate", "mac", "encrypt"),
    ),
    "cards.enroller.key_file": ("enroller_key_file", _path),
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
    files.check_protected(path)
    try:
        return tomllib.loads(files.read_text(path, _MAX_SIZE))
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
