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
from handlerd.config import values
from handlerd.errors import Refusal, bad_setup
from handlerd.mechanism import CARD, Ladder, Mechanism

DEFAULT_PATH = Path("/etc/handlerd/handlerd.toml")
_MAX_SIZE = 256 << 10
_QUOTED_OR_COMMENT = re.compile(
    r'"""(?:\\[\s\S]|[^\\])*?(?:"""|\\?\Z)|"(?:\\.|[^"\\\n])*"?|#.*'
    r"|'''[\s\S]*?(?:'''|\Z)|'[^'\n]*'?"
)


@dataclass(frozen=True)
class Config:
    state_dir: Path = Path("/var/lib/handlerd")
    runtime_dir: Path = Path("/run/handlerd")
    levels: tuple[tuple[str, ...], ...] = ()
    mechanisms: tuple[Mechanism, ...] = ()
    ca_files: tuple[Path, ...] = ()
    intermediate_files: tuple[Path, ...] = ()
    crl_files: tuple[Path, ...] = ()
    crl_urls: tuple[str, ...] = ()
    stale_revocation: str = "allow"
    missing_revocation: str = "allow"
    extended_key_usages: tuple[str, ...] = ()
    policies: tuple[str, ...] = ()
    mappings: tuple[values.Mapping, ...] = ()
    lock_action: str = "lock"
    lock_command: tuple[str, ...] = ()
    lock_cards: str = "enrolled"
    lock_below_level: int = 1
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
    directory: str = "none"
    pkcs11_modules: tuple[Path, ...] = ()
    lock_grace: float = 0

    @property
    def ladder(self) -> Ladder:
        """Empty without [[levels]]."""
        known = {mechanism.name: mechanism for mechanism in (CARD, *self.mechanisms)}
        return tuple(tuple(known[name] for name in own) for own in self.levels)


# Key in the file -> (field of Config, its check).
KEYS: dict[str, tuple[str, Callable[[object, Path], object]]] = {
    "state_dir": ("state_dir", values.path),
    "runtime_dir": ("runtime_dir", values.path),
    "levels": ("levels", values.levels),
    "mechanisms": ("mechanisms", values.mechanisms),
    "trust.ca_files": ("ca_files", values.paths),
    "trust.intermediate_files": ("intermediate_files", values.paths),
    "trust.crl_files": ("crl_files", values.paths),
    "trust.crl_urls": (
        "crl_urls",
        values.texts(r"https?://[^/\s].*", "http://pki.example.com/ca.crl"),
    ),
    "trust.stale_revocation": ("stale_revocation", values.choice("allow", "refuse")),
    "trust.missing_revocation": ("missing_revocation", values.choice("allow", "refuse")),
    "trust.extended_key_usages": ("extended_key_usages", values.oids),
    "trust.policies": ("policies", values.oids),
    "trust.mappings": ("mappings", values.mappings),
    "trust.directory": ("directory", values.choice("none", "sssd")),
    "lock.action": ("lock_action", values.choice("lock", "logout", "command", "none")),
    "lock.command": ("lock_command", values.command),
    "lock.cards": ("lock_cards", values.choice("enrolled", "any")),
    "lock.below_level": ("lock_below_level", values.level),
    "lock.grace": ("lock_grace", values.grace),
    "lock.confirm_timeout": ("confirm_timeout", values.interval),
    "lock.escalation": ("escalation", values.choice("none", "logout", "command")),
    "lock.escalation_command": ("escalation_command", values.command),
    "readers.allow": ("allowed_readers", values.texts(r".*\S.*", "1050:0407")),
    "readers.ignore": ("ignored_readers", values.texts(r".*\S.*", "Broadcom")),
    "readers.pinpad": ("pinpad", values.choice("auto", "require", "forbid")),
    "cards.piv.probe_interval": ("piv_probe_interval", values.interval),
    "cards.pkcs11.modules": ("pkcs11_modules", values.paths),
    "cards.enroller.aid": ("enroller_aid", values.aid),
    "cards.enroller.secure_channel": (
        "enroller_secure_channel",
        values.choice("none", "scp01", "scp02", "scp03"),
    ),
    "cards.enroller.security_level": (
        "enroller_security_level",
        values.choice("authenticate", "mac", "encrypt"),
    ),
    "cards.enroller.key_file": ("enroller_key_file", values.path),
    "cards.enroller.probe_interval": ("enroller_probe_interval", values.interval),
}


def load() -> Config:
    """Later files replace what earlier ones set, and mechanisms by name.

    Only the default file may be absent.
    """
    named = os.environ.get("HANDLERD_CONFIG")
    main = Path(named).absolute() if named else DEFAULT_PATH
    extra = main.parent / "conf.d"
    try:
        paths = [main] if named or files.exists(main) else []
        if files.exists(extra):
            files.check_protected(extra)
            paths += sorted(p for p in extra.iterdir() if p.suffix == ".toml" and p.name[0] != ".")
    except OSError as error:
        raise bad_setup(f"{error.filename}: {error.strerror}") from None
    fields: dict[str, Any] = {}
    origin: dict[str, Path] = {}
    for path in paths:
        for field, value in _settings(path, _parse(path)):
            if field == "mechanisms":
                value = (*{one.name: one for one in (*fields.get(field, ()), *value)}.values(),)
            fields[field], origin[field] = value, path
    for choice, command in (("action", "command"), ("escalation", "escalation_command")):
        field = KEYS[f"lock.{choice}"][0]
        if fields.get(field) == "command" and not fields.get(KEYS[f"lock.{command}"][0]):
            raise bad_setup(f'{origin[field]}: lock.{choice}: "command" needs lock.{command}')
    _check_levels(config := Config(**fields), origin)
    return config


def load_or_default() -> Config:
    """For a program that only shows things. The daemon and `doctor` report a bad file."""
    try:
        return load()
    except Refusal:
        return Config()


def _check_levels(config: Config, origin: dict[str, Path]) -> None:
    known = {mechanism.name for mechanism in (CARD, *config.mechanisms)}
    required = [name for own in config.levels for name in own]
    for name in required:
        if name not in known:
            raise bad_setup(f"{origin['levels']}: levels: there is no [mechanisms.{name}]")
        if required.count(name) > 1:
            raise bad_setup(f"{origin['levels']}: levels: {name} is required twice")
    if config.lock_below_level > (top := len(config.levels) or 1):
        raise bad_setup(f"{origin['lock_below_level']}: lock.below_level: the highest is {top}")


def _parse(path: Path) -> dict[str, Any]:
    files.check_protected(path)
    text = files.read_text(path, _MAX_SIZE)
    _check_sizes(path, text)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise bad_setup(f"{path}: not valid TOML: {error}") from None


def _check_sizes(path: Path, text: str) -> None:
    """tomllib would take minutes over some of these, and Python cannot even print others."""
    bare = _QUOTED_OR_COMMENT.sub(lambda found: "_" + "\n" * found[0].count("\n"), text)
    for number, line in enumerate(bare.split("\n"), 1):
        if re.search(r"(?<!\w)\w{101}", line):
            raise bad_setup(f"{path}: line {number}: a number or a name is far too long")
        if any(part.count(".") > 10 for part in re.split("[,=]", line)):
            raise bad_setup(f"{path}: line {number}: a key has far too many dots")


def _settings(path: Path, table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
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
