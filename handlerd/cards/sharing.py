"""Leaving a card as we found it, for the gpg or the ssh-agent that is using it.

Leaving an applet clears its PIN. gpg never notices that, and only a reset makes it start over.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from handlerd.cards import openpgp, piv
from handlerd.cards.apdu import Link, interrupt_gpg, is_in_use, select, send
from handlerd.cards.openpgp import Verified
from handlerd.errors import Failure, Refusal


class OtherProgramHasPin(Refusal):
    def __init__(self) -> None:
        super().__init__(
            Failure.CARD_BUSY, "Another program is using the card, and would lose its PIN."
        )


@dataclass(frozen=True)
class Use:
    """What another program is doing with a card."""

    aid: bytes = b""  # of the applet that is selected
    has_pin: bool = False  # or may have
    gpg: Verified | None = None  # if a program is connected to the OpenPGP applet

    @classmethod
    def of(cls, link: Link) -> "Use":
        shared = is_in_use(link)
        if openpgp.is_selected(link):
            gpg = openpgp.verified(link) if shared else None
            return cls(openpgp.AID, gpg not in (None, Verified()), gpg)
        return cls(piv.AID, piv.has_pin(link)) if shared and piv.is_selected(link) else cls()

    def restore(self, link: Link) -> None:
        if self.aid:
            send(link, select(self.aid))
        if self.gpg and self.has_pin and (None in self.gpg or openpgp.verified(link) != self.gpg):
            link.reset()
            interrupt_gpg(link)


@contextmanager
def left_as_found(link: Link, spare_others: bool) -> Iterator[None]:
    """With `spare_others`, raise `OtherProgramHasPin` rather than clear another program's PIN."""
    use = Use.of(link)
    if use.has_pin and spare_others:
        raise OtherProgramHasPin
    if use.gpg and not spare_others:  # now, so that gpg is ready again when the login ends
        interrupt_gpg(link)
    try:
        yield
    finally:
        with suppress(Refusal):
            use.restore(link)
