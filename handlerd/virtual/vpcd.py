"""Serves a virtual card to pcscd through vpcd, the virtual reader driver of vsmartcard."""

import socket
import threading
from contextlib import suppress
from typing import Protocol

_GET_ATR = b"\x04"  # the other one-byte messages are power off, power on and reset


class Card(Protocol):
    @property
    def atr(self) -> bytes: ...

    def reset(self) -> None: ...

    def transmit(self, apdu: bytes) -> bytes: ...


class Inserted:
    """The card is in the reader for as long as this connection lasts."""

    def __init__(self, card: Card, connection: socket.socket) -> None:
        self._card = card
        self._socket = connection
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        card.reset()
        threading.Thread(target=self._serve, name="virtual card", daemon=True).start()

    def pull(self) -> None:
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def _serve(self) -> None:
        with self._socket, suppress(OSError, EOFError):
            while True:
                message = self._read(int.from_bytes(self._read(2)))
                if message == _GET_ATR:
                    answer = self._card.atr
                elif len(message) == 1:
                    self._card.reset()
                    continue
                else:
                    answer = self._card.transmit(message)
                self._socket.sendall(len(answer).to_bytes(2) + answer)

    def _read(self, size: int) -> bytes:
        # vpcd sends the length and the body apart; a delayed ACK would add 40 ms to each command.
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
        data = self._socket.recv(size, socket.MSG_WAITALL)
        if len(data) < size:
            raise EOFError
        return data
