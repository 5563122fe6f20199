"""Serves a token's reader to pcscd's driver: the ifd_server of NIST IR 7206."""

import select
import socket
import threading
import time
from contextlib import ExitStack, suppress
from typing import Any

from handlerd.logs import log
from handlerd.token import wire
from handlerd.token.reader import Reader
from handlerd.token.transport import Transport
from handlerd.token.wire import Function
from handlerd.worker import Worker

_HEARTBEAT = 0.8  # the driver gives up after 2.5 s of silence
_SEND_SECONDS = 3
_MAX_WAITING = 16


class Server:
    """It has one link at a time. A new one replaces the old, which may be dead without a sign."""

    def __init__(self, reader: Reader, transport: Transport) -> None:
        self.last_request = 0.0
        self._reader = reader
        self._transport = transport
        self._worker = Worker("token")  # a request may wait for the keypad
        self._listener: socket.socket | None = None
        self._accepting: threading.Thread | None = None
        self._link: _Link | None = None
        reader.on_change = lambda: self._link.tell_slot() if self._link else None

    @property
    def on(self) -> bool:
        return self._listener is not None

    @property
    def linked(self) -> bool:
        return bool(self._link and self._link.thread.is_alive())

    def switch_on(self) -> None:
        self._listener = self._transport.listen()
        self._accepting = threading.Thread(target=self._accept, args=[self._listener], daemon=True)
        self._accepting.start()

    def switch_off(self) -> None:
        if self._listener and self._accepting:
            listener, self._listener = self._listener, None
            with suppress(OSError):
                listener.shutdown(socket.SHUT_RDWR)
            self._accepting.join()

    def _accept(self, listener: socket.socket) -> None:
        with listener:
            while self._listener is listener:
                with suppress(OSError):
                    if select.select([listener], [], [], _HEARTBEAT)[0]:
                        self._take(listener.accept()[0])
        if self._link:
            self._link.end()

    def _take(self, connection: socket.socket) -> None:
        with ExitStack() as unless_taken:
            unless_taken.enter_context(connection).settimeout(_SEND_SECONDS)
            if not self._transport.admits(connection):
                log.warning("refused a link", peer=str(connection.getpeername()))
                return
            if not connection.recv(1, socket.MSG_PEEK):  # the peer only checked that we listen
                return
            unless_taken.pop_all()
        if self._link:
            self._link.end()
        packet = self._transport.packet_size(connection)
        self._link = _Link(self, self._reader, self._worker, connection, packet)
        self._link.thread.start()


class _Link:
    def __init__(
        self, server: Server, reader: Reader, worker: Worker, link: socket.socket, packet: int
    ) -> None:
        self.thread = threading.Thread(target=self._serve, name="link", daemon=True)
        self._server = server
        self._reader = reader
        self._worker = worker
        self._socket = link
        self._packet = packet
        self._sending = threading.RLock()
        self._waiting = threading.Semaphore(_MAX_WAITING)
        self._subscribed = self._over = False

    def end(self) -> None:
        self._break()
        self.thread.join()

    def tell_slot(self) -> None:
        with self._sending:  # or an older state could overtake a newer one
            if self._subscribed:
                self._send(self._reader.slot_event())

    def _serve(self) -> None:
        try:
            self._listen()
        except wire.WireError as error:
            log.warning("ending the link", problem=str(error))
        except OSError:
            pass
        self._over = True
        with self._sending:
            self._socket.close()
        # The next link, or whoever takes the card, inherits no entry and no verified PIN.
        done = self._worker.submit(lambda: self._reader.answer(Function.CLOSE_CHANNEL, [0]))
        while self._reader.keypad:
            self._reader.keypad.abort()
            with suppress(TimeoutError):
                done.exception(0.05)
                break

    def _listen(self) -> None:
        pending, next_beat = b"", 0.0
        while True:
            if time.monotonic() >= next_beat:
                next_beat = time.monotonic() + _HEARTBEAT
                self.tell_slot()
            if not select.select([self._socket], [], [], max(next_beat - time.monotonic(), 0))[0]:
                continue
            if not (data := self._socket.recv(1 << 16)):
                return
            pending += data
            while message := wire.decode(wire.REQUESTS, pending):
                function, values, pending = message
                self._receive(function, values)

    def _receive(self, function: Function, values: list[Any]) -> None:
        def answer() -> None:
            try:
                if not self._over:
                    self._send(self._reader.answer(function, values))
            except Exception:  # noqa: BLE001 - the host must not be left waiting
                log.exception("ending the link")
                self._break()
            self._waiting.release()

        self._server.last_request = time.monotonic()
        if function is Function.SLOT_EVENTS:
            self._subscribed = True
            self.tell_slot()
        elif self._waiting.acquire(blocking=False):
            self._worker.submit(answer)
        else:
            raise wire.WireError("too many requests at once")

    def _send(self, message: bytes) -> None:
        with self._sending:
            try:
                for start in range(0, len(message), self._packet):
                    self._socket.sendall(message[start : start + self._packet])
            except OSError:
                self._break()

    def _break(self) -> None:
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
