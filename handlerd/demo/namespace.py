"""Isolates this process from the host's pcscd, bus, readers and network. Needs no root."""

import ctypes
import fcntl
import os
import socket
import struct
from collections.abc import Mapping
from pathlib import Path

from handlerd.errors import bad_setup

_NEW_MOUNTS, _NEW_USERS, _NEW_NETWORK = 0x00020000, 0x10000000, 0x40000000
_BIND, _RECURSIVE, _PRIVATE = 0x1000, 0x4000, 0x40000
_SET_INTERFACE_FLAGS, _UP = 0x8914, 0x1
_libc = ctypes.CDLL(None, use_errno=True)


def enter(accounts: Mapping[str, int]) -> None:
    """Afterwards we are root, /run is empty and ours, and these accounts exist (name -> uid).

    Unless we are root already, this must come before any thread starts.
    """
    try:
        uid, gid = os.geteuid(), os.getegid()
        if _libc.unshare(_NEW_MOUNTS | _NEW_NETWORK):
            _check(_libc.unshare(_NEW_USERS | _NEW_MOUNTS | _NEW_NETWORK))
            Path("/proc/self/setgroups").write_text("deny")
            Path("/proc/self/uid_map").write_text(f"0 {uid} 1")
            Path("/proc/self/gid_map").write_text(f"0 {gid} 1")
        _check(_libc.mount(None, b"/", None, _RECURSIVE | _PRIVATE, None))
        cover(Path("/run"))
        if (usb := Path("/dev/bus/usb")).exists():
            cover(usb)  # or our pcscd would claim the host's real readers
        if (readers := Path("/etc/reader.conf.d")).exists():
            cover(readers)  # or `doctor` would take the host's readers for ours
        passwd = Path("/run/passwd")
        entries = {"root": 0, **accounts}.items()
        passwd.write_text("".join(f"{name}:x:{n}:{n}::/:/bin/false\n" for name, n in entries))
        passwd.chmod(0o644)
        _check(_libc.mount(bytes(passwd), b"/etc/passwd", None, _BIND, None))
        with socket.socket() as control:
            fcntl.ioctl(control, _SET_INTERFACE_FLAGS, struct.pack("16sH22x", b"lo", _UP))
    except OSError as error:
        raise bad_setup(
            f"Cannot create private namespaces ({error.strerror}). "
            "Allow unprivileged user namespaces, or run this as root outside a container."
        ) from None
    os.umask(0o022)  # handlerd refuses files that others can write
    os.environ.pop("PCSCLITE_CSOCK_NAME", None)


def cover(directory: Path) -> None:
    """Put an empty file system over it, in our namespace only."""
    _check(_libc.mount(b"tmpfs", bytes(directory), b"tmpfs", 0, b"mode=755"))


def _check(result: int) -> None:
    if result:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
