"""Looks up accounts through NSS. A lookup can be slow."""

import grp
import os
import pwd
import re
from contextlib import suppress
from pathlib import Path

from handlerd.errors import Failure, Refusal

MAX_NAME = 200
CARD_ONLY_GROUP = "handlerd-card-only"
_RESERVED = range(61184, 65536)
_LOCAL_SOURCES = {"files", "compat", "db", "systemd", "extrausers", "altfiles"}


def find(name: str) -> pwd.struct_passwd:
    """The result's `pw_name` is the spelling that handlerd stores and reports."""
    try:
        if len(name) <= MAX_NAME:
            return pwd.getpwnam(name)
    except (KeyError, ValueError):
        pass
    raise Refusal(Failure.UNKNOWN_USER, f"There is no account named {name[:MAX_NAME]!r}.")


def is_system(account: pwd.struct_passwd) -> bool:
    """Root, the accounts below UID_MIN of login.defs, systemd's dynamic ones, and nobody."""
    lowest = 1000
    with suppress(OSError):
        text = Path("/etc/login.defs").read_text(errors="replace")
        if found := re.search(r"^\s*UID_MIN\s+([0-9]+)", text, re.MULTILINE):
            lowest = max(int(found[1]), 1)
    return account.pw_uid < lowest or account.pw_uid in _RESERVED


def has_directory() -> bool:
    """Whether accounts also come from a service that can be down, such as SSSD. The C library
    gives the same answer for such an account as for one that does not exist."""
    with suppress(OSError):
        text = Path("/etc/nsswitch.conf").read_text(errors="replace")
        for sources in re.findall(r"^\s*passwd\s*:([^#\n]*)", text, re.MULTILINE):
            return not _LOCAL_SOURCES.issuperset(re.sub(r"\[.*?\]", " ", sources).split())
    return False


def own_name() -> str:
    try:
        return pwd.getpwuid(os.getuid()).pw_name
    except KeyError:
        raise Refusal(Failure.UNKNOWN_USER, f"User id {os.getuid()} has no account.") from None


def meant(name: str | None) -> pwd.struct_passwd:
    """The account that a command is about: the named one, or that of the person who ran it."""
    asked_by = os.environ.get("SUDO_USER") if os.geteuid() == 0 else None
    return find(name or asked_by or own_name())


def card_only_members() -> list[str]:
    """The group whose password the card-only PAM profile refuses."""
    with suppress(KeyError):
        return grp.getgrnam(CARD_ONLY_GROUP).gr_mem
    return []


def is_card_only(user: str) -> bool:
    return user in card_only_members()
