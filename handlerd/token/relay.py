"""Puts the card of one of this machine's readers into a token's slot."""

import asyncio
import threading
from contextlib import ExitStack

from handlerd.errors import Refusal
from handlerd.machine.events import Blinded, Observed, Slot
from handlerd.pcsc.connection import Connection
from handlerd.pcsc.features import Features
from handlerd.pcsc.pinpad import has_pinpad
from handlerd.pcsc.watcher import Watcher
from handlerd.token.reader import Reader
from handlerd.worker import Worker

_RETRY = 1.0


class _HeldCard:
    """The link's thread uses the card, and the relay's thread closes it. libpcsclite frees a
    connection that another thread is still using, so they take turns."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._turn = threading.Lock()
        self.pinpad: Features | None = None

    def look_for_pinpad(self) -> None:
        features = Features(self._control)
        self.pinpad = features if has_pinpad(features) else None

    def _control(self, code: int, data: bytes) -> bytes:
        with self._turn:
            return self._connection.control(code, data)

    @property
    def atr(self) -> bytes:
        return self._connection.atr

    def reset(self) -> None:
        with self._turn:
            self._connection.reset()

    def transmit(self, apdu: bytes) -> bytes:
        with self._turn:
            return self._connection.transmit(apdu)

    def close(self) -> None:
        with self._turn:
            self._connection.close()


class Relay:
    """It holds the card exclusively, so no program here gets to use the host's PIN."""

    def __init__(self, name: str, reader: Reader) -> None:
        self._name = name
        self._reader = reader
        self._slot: Slot | None = None
        self._holding: asyncio.Task[None] | None = None
        Watcher(self._on_readers)

    def _on_readers(self, event: Observed | Blinded) -> None:
        slot = event.slots.get(self._name) if isinstance(event, Observed) else None
        if slot != self._slot:
            self._slot = slot
            self._reader.pull()
            if self._holding:
                self._holding.cancel()
            if slot and slot.present:
                self._holding = asyncio.create_task(self._hold(slot.counter))

    async def _hold(self, counter: int) -> None:
        """One thread opens the connection and then closes it, however early we are cancelled."""
        worker, held = Worker("relay"), ExitStack()
        try:
            while not (
                card := await asyncio.wrap_future(
                    worker.submit(lambda: self._connect(counter, held))
                )
            ):
                await asyncio.sleep(_RETRY)
            self._reader.insert(card)
            await asyncio.Future()
        finally:
            worker.submit(held.close)
            worker.close()

    def _connect(self, counter: int, held: ExitStack) -> _HeldCard | None:
        try:  # its ATR comes with the first reset
            card = _HeldCard(Connection(self._name, counter, exclusive=True))
            held.callback(card.close)
            card.look_for_pinpad()
        except Refusal:
            held.close()
            return None
        return card
