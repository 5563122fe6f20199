"""Finds out which kind of card this is."""

from handlerd.cards import piv
from handlerd.cards.apdu import Link, Status, select, send
from handlerd.cards.card import Card
from handlerd.cards.enroller import Enroller
from handlerd.config import Config
from handlerd.errors import Failure, Refusal

KEYS = {piv.Piv.profile: piv.Piv.keys, Enroller.profile: Enroller.keys}


def open_card(link: Link, config: Config) -> Card:
    """Select the first configured applet that the card has."""
    if config.enroller:
        response = send(link, select(config.enroller_aid))
        if response.ok or response.status == Status.NOT_ALLOWED:  # a blocked applet may say so here
            return Enroller(link, config.enroller_aid)
    if send(link, select(piv.AID, le=0)).ok:
        return piv.Piv(link)
    kinds = "neither a PIV nor an Enroller card" if config.enroller else "not a PIV card"
    raise Refusal(Failure.WRONG_CARD, f"This is {kinds}.")


def probe_interval(profile: str, config: Config) -> float:
    """Seconds between reinsertion probes; 0 for none."""
    if profile == Enroller.profile:
        return config.enroller_probe_interval
    return config.piv_probe_interval
