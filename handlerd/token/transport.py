"""Where a token listens, and whom it lets in."""

import os
import socket
import struct
from contextlib import suppress
from pathlib import Path
from typing import Protocol

from handlerd import accounts
from handlerd.errors import Refusal, bad_setup

PSM = 0x1C27
_SOL_BLUETOOTH, _BT_SECURITY, _AUTHENTICATED_AND_ENCRYPTED = 274, 4, 3
_SOL_L2CAP, _L2CAP_OPTIONS = 6, 1


class Transport(Protocol):
    def listen(self) -> socket.socket: ...

    def admits(self, link: socket.socket) -> bool: ...

    def packet_size(self, link: socket.socket) -> int: ...


class Unix:
    """For root, pcscd's own account, and ours, which is that of an SSH client."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._users = {0, os.geteuid()}
        with suppress(Refusal):
            self._users.add(accounts.find("pcscd").pw_uid)

    def listen(self) -> socket.socket:
        listener = socket.socket(socket.AF_UNIX)
        try:
            with socket.socket(socket.AF_UNIX) as probe:
                if self._path.is_socket() and probe.connect_ex(bytes(self._path)):
                    self._path.unlink()  # what an earlier run left
            listener.bind(bytes(self._path))
            self._path.chmod(0o666)  # pcscd may run as root without root's privileges
            listener.listen()
        except OSError as error:
            listener.close()
            raise bad_setup(
                f"{self._path}: cannot listen there: {error.strerror or error}"
            ) from None
        return listener

    def admits(self, link: socket.socket) -> bool:
        _, uid, _ = struct.unpack("iII", link.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
        return uid in self._users

    def packet_size(self, link: socket.socket) -> int:
        return 1 << 17


class Bluetooth:
    """For the one host, over a link with a key from an authenticated pairing."""

    def __init__(self, host: str) -> None:
        self._host = host.upper()

    def listen(self) -> socket.socket:
        if not hasattr(socket, "BTPROTO_L2CAP"):
            raise bad_setup("This Python was built without Bluetooth; use the distribution's.")
        try:
            listener = socket.socket(
                socket.AF_BLUETOOTH, socket.SOCK_SEQPACKET, socket.BTPROTO_L2CAP
            )
            listener.setsockopt(
                _SOL_BLUETOOTH, _BT_SECURITY, bytes([_AUTHENTICATED_AND_ENCRYPTED, 0])
            )
            listener.bind((socket.BDADDR_ANY, PSM))
            listener.listen()
        except OSError as error:
            raise bad_setup(f"Cannot listen over Bluetooth: {error.strerror}.") from None
        return listener

    def admits(self, link: socket.socket) -> bool:
        level = link.getsockopt(_SOL_BLUETOOTH, _BT_SECURITY, 2)[0]
        return link.getpeername()[0].upper() == self._host and level >= _AUTHENTICATED_AND_ENCRYPTED

    def packet_size(self, link: socket.socket) -> int:
        return int(struct.unpack_from("H", link.getsockopt(_SOL_L2CAP, _L2CAP_OPTIONS, 12))[0])
