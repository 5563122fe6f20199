"""For the commands that give a card its PIN themselves, without the daemon."""

import asyncio
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from handlerd.cards import survey
from handlerd.cards.card import Card, Pad
from handlerd.cards.profiles import opened
from handlerd.cli import terminal
from handlerd.config import Config
from handlerd.errors import cancelled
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
        """The one that the daemon would use; failing that, an empty PIV applet."""
        with Connection(*self._insertion) as connection, connection.transaction():
            found = survey.start(connection, self._settings)
            if not found.keys or profile:
                survey.finish(found, connection, self._settings)
        for card in (*(key.card for key in found.keys), found.applet):
            if card and profile in (None, card.profile):
                return card
        raise found.no_key()

    @contextmanager
    def open(self, known: Card | None = None) -> Iterator[tuple[Card, Pad | None]]:
        """Let it go again while a person types at the keyboard."""
        known, link = known or self.first_key(), Connection(*self._insertion)
        with link, link.transaction(), opened(link, self._settings, known) as card:
            yield card, pinpad.choose(link.features, self._settings.pinpad, self._abandoned, card)

    def choose(self, typed: str, pad: Pad | None) -> str | Pad:
        return pinpad.pin_or_pad(typed, pad, self._settings.pinpad)

    def ask_pin(self, tries: int | None) -> str:
        if (typed := asyncio.run(terminal.ask_pin(pin_prompt(tries)))) is None:
            raise cancelled()
        return typed

    def announce(self, pin: str | Pad, what: str, tries: int | None) -> None:
        """From now on Ctrl-C breaks the entry off where it can, and else ends us at once."""
        if isinstance(pin, str):
            return
        prompt = pad_prompt(tries, what)
        if pin.can_abort:
            # On a thread, since the signal may find this one inside the event's own lock.
            abandon = self._abandoned.set
            signal.signal(signal.SIGINT, lambda *_: threading.Thread(target=abandon).start())
        else:
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            prompt += " Only its Cancel key ends the entry."
        print(prompt, file=sys.stderr, flush=True)
