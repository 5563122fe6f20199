"""Accounts, as the system's name service knows them. A look-up may be slow."""

import os
import pwd

from handlerd.errors import Failure, Refusal

MAX_NAME = 200


def find(name: str) -> pwd.struct_passwd:
    """The result's `pw_name` is the spelling that handlerd stores and reports."""
    try:
        if len(name) <= MAX_NAME:
            return pwd.getpwnam(name)
    except (KeyError, ValueError):
        pass
    raise Refusal(Failure.UNKNOWN_USER, f"There is no account named {name[:MAX_NAME]!r}.")


def own_name() -> str:
    try:
        return pwd.getpwuid(os.getuid()).pw_name
    except KeyError:
        raise Refusal(Failure.UNKNOWN_USER, f"User id {os.getuid()} has no account.") from None
