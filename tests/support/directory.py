"""Accounts that come and go, as those of a directory service do. Only in the tests' namespaces."""

import ctypes
from contextlib import contextmanager
from pathlib import Path

_BIND, _DETACH = 0x1000, 2


@contextmanager
def account_missing(name):
    """The C library then gives the same answer as with SSSD stopped."""
    with Path("/etc/passwd").open("r+b", buffering=0) as passwd:
        place = passwd.read().index(f"\n{name}:".encode()) + 1
        try:  # one byte, so that no reader ever sees half a file
            passwd.seek(place)
            passwd.write(b"#")
            yield
        finally:
            passwd.seek(place)
            passwd.write(name[:1].encode())


@contextmanager
def name_services(directory, sources):
    libc, settings = ctypes.CDLL(None), directory / "nsswitch.conf"
    settings.write_text(f"passwd: {sources}\ngroup: files\nhosts: files\n")
    assert libc.mount(bytes(settings), b"/etc/nsswitch.conf", None, _BIND, None) == 0
    try:
        yield
    finally:
        assert libc.umount2(b"/etc/nsswitch.conf", _DETACH) == 0
