"""For the commands that give a card its PIN themselves, without the daemon."""

import asyncio
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from handlerd.bus.client import Client
from handlerd.bus.connection import Connection as Bus
from handlerd.cards import survey
from handlerd.cards.card import Card, Pad
from handlerd.cards.profiles import opened
from handlerd.cli import terminal
from handlerd.config import Config
from handlerd.errors import Refusal, cancelled
from handlerd.machine.login.entry import Shape
from handlerd.pcsc import pinpad
from handlerd.pcsc.connection import Connection
from handlerd.pcsc.selection import choose_card
from handlerd.text import pad_prompt, pin_prompt


class InsertedCard:
    def __init__(self, reader: str | None, settings: Config) -> None:
        self._insertion = choose_card(reader, settings)
        self.reader = self._insertion[0]
        self._settings = settings
        self._abandoned = threading.Event()

    def look(self) -> survey.Survey:
        with Connection(*self._insertion) as connection, connection.transaction():
            return survey.whole(connection, self._settings)

    def first_key(self, profile: str | None = None) -> Card:
        """The card's first key of this profile; failing that, an empty PIV applet."""
        with Connection(*self._insertion) as connection, connection.transaction():
            found = survey.start(connection, self._settings)
            if not any(profile in (None, key.card.profile) for key in found.keys):
                survey.finish(found, connection, self._settings)
        for card in (*(key.card for key in found.keys), found.applet):
            if card and profile in (None, card.profile):
                return card
        raise found.no_key()

    @contextmanager
    def open(self, known: Card | None = None) -> Iterator[tuple[Card, Pad | None]]:
        """Holds a transaction, so do not keep it open while a person types at the keyboard."""
        known, link = known or self.first_key(), Connection(*self._insertion)
        with link, link.transaction(), opened(link, self._settings, known) as card:
            setting, show = self._settings.pinpad, terminal.show_keys
            yield card, pinpad.choose(link.features, setting, self._abandoned, card, show)

    def choose(self, typed: str, pad: Pad | None) -> str | Pad:
        return pinpad.pin_or_pad(typed, pad, self._settings.pinpad)

    def ask_pin(self, tries: int | None) -> str:
        if (typed := asyncio.run(terminal.ask_pin(pin_prompt(tries)))) is None:
            raise cancelled()
        return typed

    def report_new_pin(self, pin: str) -> None:
        """So that the lock screen tells it from the password. Empty if we have not seen it."""

        async def tell() -> None:
            client = await Client.find(await Bus.open())
            await client.pin_changed(self.reader, Shape.of_pin(pin))

        try:
            asyncio.run(tell())
        except Refusal:
            terminal.complain("The daemon could not be told. Run `handlerd login` once it runs.")

    def announce(self, pin: str | Pad, what: str, tries: int | None) -> None:
        """Prompt for a pinpad entry. Ctrl-C then aborts the entry if it can, or else exits."""
        if isinstance(pin, str):
            return
        prompt = pad_prompt(tries, what)
        if pin.can_abort:
            # Set on another thread, because this one may be holding the event's lock.
            abandon = self._abandoned.set
            signal.signal(signal.SIGINT, lambda *_: threading.Thread(target=abandon).start())
        else:
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            prompt += " Only its Cancel key ends the entry."
        print(prompt, file=sys.stderr, flush=True)
