"""The kinds of value that a setting can have. A check raises ValueError with what it expects."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from handlerd.mechanism import Mechanism

USER = "{user}"
_FIELDS = ("upn", "email", "subject.CN", "subject.UID", "subject.serialNumber")
MAX_LEVELS = 9
PROFILES = ("piv", "enroller", "openpgp", "pkcs11")
_NAME = r"[A-Za-z0-9_-]{1,32}"


@dataclass(frozen=True)
class Mapping:
    """One of [[trust.mappings]]."""

    issuer: str
    field: str
    match: str
    account: str = USER
    more_accounts: tuple[str, ...] = ()  # when the setting is a list
    lowercase: bool = False

    @property
    def accounts(self) -> tuple[str, ...]:
        return (self.account, *self.more_accounts)


def path(value: object, base: Path) -> Path:
    if not isinstance(value, str) or not value or "\0" in value:
        raise ValueError("expected a path in quotes")
    return base / os.fsdecode(value.encode())  # the same bytes, whatever the locale


def paths(value: object, base: Path) -> tuple[Path, ...]:
    if not isinstance(value, list):
        raise ValueError('expected a list of paths, such as ["file.pem"]')
    return tuple(path(item, base) for item in value)


def interval(value: object, _: Path) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError("expected a number of seconds")
    if value != 0 and not 0.1 <= value <= 3600:
        raise ValueError("expected 0 (off), or 0.1 to 3600 seconds")
    return value


def grace(value: object, _: Path) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value <= 60:
        raise ValueError("expected 0 to 60 seconds")
    return value


def aid(value: object, _: Path) -> bytes:
    try:
        if isinstance(value, str) and 5 <= len(aid := bytes.fromhex(value.replace(":", ""))) <= 16:
            return aid
    except ValueError:
        pass
    raise ValueError('expected 5 to 16 bytes in hexadecimal, such as "B00000000101"')


def choice(*allowed: str) -> Callable[[object, Path], object]:
    def check(value: object, _: Path) -> object:
        if value not in allowed:
            raise ValueError("expected " + " or ".join(f'"{word}"' for word in allowed))
        return value

    return check


def command(value: object, _: Path) -> tuple[str, ...]:
    if not isinstance(value, list) or not all(isinstance(w, str) and "\0" not in w for w in value):
        raise ValueError('expected a program and its arguments, such as ["logger", "card gone"]')
    return tuple(os.fsdecode(word.encode()) for word in value)


def texts(pattern: str, example: str) -> Callable[[object, Path], object]:
    def check(value: object, _: Path) -> object:
        if isinstance(value, list) and all(
            isinstance(item, str) and re.fullmatch(pattern, item) for item in value
        ):
            return tuple(value)
        raise ValueError(f'expected a list such as ["{example}"]')

    return check


def _mapping(table: object) -> Mapping:
    if not isinstance(table, dict):
        raise ValueError("expected [[trust.mappings]] tables of text in quotes")
    if table.keys() - {"account", "lowercase"} != {"issuer", "field", "match"}:
        raise ValueError(
            "expected the keys issuer, field, match and, if needed, account or lowercase"
        )
    account = table.get("account", USER)
    names = account if isinstance(account, list) and account else [account]
    texts = [table["issuer"], table["field"], table["match"], *names]
    if not all(isinstance(text, str) and text for text in texts):
        raise ValueError("expected [[trust.mappings]] tables of text in quotes")
    if not isinstance(lowercase := table.get("lowercase", False), bool):
        raise ValueError("expected lowercase to be true or false")
    rule = Mapping(texts[0], texts[1], texts[2], names[0], tuple(names[1:]), lowercase)
    if rule.field not in _FIELDS:
        raise ValueError(f"expected field to be one of {', '.join(_FIELDS)}")
    slots = {tuple(re.findall(r"\{\w*\}?", text)) for text in (rule.match, *names)}
    if slots not in ({(USER,)}, {()}):
        raise ValueError(f"expected {USER} once in both match and account, or in neither")
    return rule


def mappings(value: object, _: Path) -> tuple[Mapping, ...]:
    return tuple(map(_mapping, value if isinstance(value, list) else [None]))


oids = texts(r"[0-2](\.(0|[1-9][0-9]*))+", "1.3.6.1.5.5.7.3.2")


def level(value: object, _: Path) -> int:
    if type(value) is not int or not 1 <= value <= MAX_LEVELS:
        raise ValueError(f"expected a level from 1 to {MAX_LEVELS}")
    return value


def levels(value: object, base: Path) -> tuple[object, ...]:
    if not isinstance(value, list) or len(value) > MAX_LEVELS:
        raise ValueError(f"expected up to {MAX_LEVELS} [[levels]] tables")
    if not all(isinstance(t, dict) and t.keys() == {"require"} and t["require"] for t in value):
        raise ValueError('expected each to have just the key require, as in require = ["card"]')
    return tuple(texts(_NAME, "card")(table["require"], base) for table in value)


def mechanisms(value: object, _: Path) -> tuple[Mechanism, ...]:
    if not isinstance(value, dict) or not all(isinstance(t, dict) for t in value.values()):
        raise ValueError("expected [mechanisms.NAME] tables")
    for name, table in value.items():
        if not re.fullmatch(_NAME, name):
            raise ValueError("expected names of up to 32 letters, digits, - and _")
        of_a_card = table and table.keys() <= {"reader", "profile"}
        if not (of_a_card or table.keys() == {"account"}):
            raise ValueError(f"expected {name} to have reader or profile, or else account")
        if not all(isinstance(text, str) and text for text in table.values()):
            raise ValueError(f"expected text in quotes in {name}")
        if table.get("profile", "piv") not in PROFILES:
            raise ValueError(f"expected the profile of {name} to be one of {', '.join(PROFILES)}")
    return tuple(Mechanism(name, **table) for name, table in value.items())
