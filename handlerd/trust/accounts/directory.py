"""Asks SSSD which accounts own a certificate. SSSD validates nothing, so this grants no trust."""

import base64
import ctypes
import errno
import functools
import os
import socket
import time
from typing import Any

from handlerd import accounts
from handlerd.errors import Failure, Refusal, bad_setup

SECONDS = 8.0  # when its server hangs, SSSD answers from its cache after 6 s
_LIBRARY = "libsss_nss_idmap.so.0"
_SOCKET = "/var/lib/sss/pipes/nss"


def accounts_for(der: bytes) -> tuple[list[str], list[str]]:
    """The accounts, and a remark on each name that SSSD gave. Raises if it cannot be asked."""
    users, remarks = [], []
    for name in _names(der):
        try:
            account = accounts.find(name)
            same = accounts.find(account.pw_name)
        except Refusal:
            raise _unavailable(f"it names {name}, whom the name service does not find") from None
        if same.pw_uid != account.pw_uid:
            remarks.append(f"SSSD gives {name}, but a local account has the name {same.pw_name}")
        elif accounts.is_system(account):
            remarks.append(f"SSSD gives {name}, but that is a system account")
        else:
            users.append(account.pw_name)
            remarks.append(f"SSSD gives the account {account.pw_name}")
    return sorted(set(users)), sorted(remarks) or ["SSSD knows no account with this certificate"]


def check_installed() -> None:
    _library()


def check_running() -> None:
    with socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(1)
        if probe.connect_ex(_SOCKET):
            raise _unavailable("it is not running")


def _names(der: bytes) -> list[str]:
    """A timeout and a stopped SSSD both look like "nobody", so those are told apart here."""
    library, free = _library(), ctypes.CDLL(None).free
    names, kinds = ctypes.POINTER(ctypes.c_void_p)(), ctypes.c_void_p()
    check_running()
    start = time.monotonic()
    code = library.sss_nss_getlistbycert_timeout(
        base64.b64encode(der), int(SECONDS * 1000), ctypes.byref(names), ctypes.byref(kinds)
    )
    if code and time.monotonic() - start > SECONDS - 0.5:
        raise _unavailable("it does not answer")
    if code == errno.ENOENT:
        check_running()
        return []
    if code:
        raise _unavailable(os.strerror(code))
    found: list[str] = []
    while address := names[len(found)]:
        found.append(os.fsdecode(ctypes.string_at(address)))
        free(ctypes.c_void_p(address))
    free(names)
    free(kinds)
    return found


@functools.cache
def _library() -> Any:
    try:
        return ctypes.CDLL(_LIBRARY)
    except OSError:
        raise bad_setup(
            f"trust.directory: {_LIBRARY} is missing; install the package libsss-nss-idmap0"
        ) from None


def _unavailable(why: str) -> Refusal:
    return Refusal(Failure.DIRECTORY, f"SSSD cannot say whose card this is: {why}.")
