"""Applies the [readers] allow and ignore lists, and chooses the card for a command."""

import asyncio
import re
from collections.abc import Callable, Iterable
from contextlib import suppress

from handlerd.config import Config
from handlerd.errors import Failure, Refusal, bad_setup, mute_card
from handlerd.machine.events import Observed
from handlerd.pcsc.connection import Connection
from handlerd.pcsc.context import Context
from handlerd.pcsc.names import contains
from handlerd.text import printable
from handlerd.worker import Worker

_USB_ID = re.compile(r"[0-9a-f]{4}:[0-9a-f]{4}", re.IGNORECASE)
_RETRY = 1.0


def admits(config: Config, reader: str, usb_id: str) -> bool:
    def listed(entries: Iterable[str]) -> bool:
        return any(
            entry.lower() == usb_id if _USB_ID.fullmatch(entry) else contains(reader, entry)
            for entry in entries
        )

    allowed = not config.allowed_readers or listed(config.allowed_readers)
    return allowed and not listed(config.ignored_readers)


def needs_ids(config: Config) -> bool:
    return any(map(_USB_ID.fullmatch, config.allowed_readers + config.ignored_readers))


def usb_id_of(reader: str) -> str:
    with Connection(reader) as connection:
        return connection.features.usb_id


def admitted(config: Config, readers: Iterable[str]) -> list[str]:
    """A reader that cannot be asked for its ids just now is taken to have none."""
    ids = dict.fromkeys(readers, "")
    for reader in ids if needs_ids(config) else ():
        with suppress(Refusal):
            ids[reader] = usb_id_of(reader)
    return [reader for reader in ids if admits(config, reader, ids[reader])]


def choose_reader(wanted: str | None, among: list[str], what: str) -> str:
    names = (
        [wanted] if wanted in among else [name for name in among if contains(name, wanted or "")]
    )
    if not names:
        where = f" for --reader '{printable(wanted)}'" if wanted else ""
        raise Refusal(Failure.NO_CARD, f"There is no {what}{where}; insert it and try again.")
    if len(names) > 1:
        listing = ", ".join(f"'{printable(name)}'" for name in names)
        raise bad_setup(f"Several readers match ({listing}); choose one with --reader.")
    return str(names[0])


def choose_card(wanted: str | None, config: Config | None = None) -> tuple[str, int]:
    """The reader and the event counter of the one card that a command is to work on."""
    with Context() as context:
        cards = context.cards()
    if context.mute and not cards:
        raise mute_card()
    reader = choose_reader(wanted, admitted(config or Config(), cards), "card")
    return reader, cards[reader]


def readers_with_cards(config: Config) -> list[str]:
    with Context() as context:
        return admitted(config, context.cards())


class Filter:
    """Hides ignored readers from the state machine. It runs on the event loop.

    Asking for a reader's ids can block, so a thread does that, and `again` is called afterwards.
    Until then the reader is hidden, unless the machine has it already.
    """

    def __init__(self, again: Callable[[], None]) -> None:
        self._again = again
        self._ids: dict[str, str] = {}
        self._asking: dict[str, asyncio.Task[None]] = {}

    def apply(self, seen: Observed, config: Config, known: Iterable[str]) -> Observed:
        for reader in self._asking.keys() - seen.slots.keys():
            self._asking.pop(reader).cancel()
            self._ids.pop(reader, None)
        pending = seen.slots.keys() - self._ids.keys() if needs_ids(config) else set()
        for reader in pending - self._asking.keys():
            self._asking[reader] = asyncio.create_task(self._ask(reader))
        return Observed(
            {
                reader: slot
                for reader, slot in seen.slots.items()
                if (
                    reader in known
                    if reader in pending
                    else admits(config, reader, self._ids.get(reader, ""))
                )
            }
        )

    async def _ask(self, reader: str) -> None:
        worker = Worker("reader ids")
        try:
            while reader not in self._ids:
                try:
                    self._ids[reader] = await asyncio.wrap_future(
                        worker.submit(lambda: usb_id_of(reader))
                    )
                except Refusal:
                    await asyncio.sleep(_RETRY)
            self._again()
        finally:
            worker.close()
