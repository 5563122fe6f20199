"""Puts the card of one of this machine's readers into a token's slot."""

import asyncio

from handlerd.errors import Refusal
from handlerd.machine.events import Blinded, Observed, Slot
from handlerd.pcsc.connection import Connection
from handlerd.pcsc.watcher import Watcher
from handlerd.token.reader import Reader

_RETRY = 1.0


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
        while not (card := await asyncio.to_thread(self._connect, counter)):
            await asyncio.sleep(_RETRY)
        try:
            self._reader.insert(card)
            await asyncio.Future()
        finally:
            asyncio.get_running_loop().run_in_executor(None, card.close)

    def _connect(self, counter: int) -> Connection | None:
        try:
            return Connection(self._name, counter, exclusive=True)  # its ATR comes with a reset
        except Refusal:
            return None
