"""Finds out which kind of card this is."""

from handlerd.cards import keys, piv, scp
from handlerd.cards.apdu import Link, Status, select, send
from handlerd.cards.card import Card
from handlerd.cards.channel import Terms
from handlerd.cards.enroller import Enroller
from handlerd.config import Config
from handlerd.errors import Failure, Refusal

KEYS = {piv.Piv.profile: piv.Piv.keys, Enroller.profile: Enroller.keys}


def open_card(link: Link, config: Config) -> Card:
    """Select the first configured applet that the card has."""
    if config.enroller and has_enroller(link, config.enroller_aid):
        return Enroller(link, config.enroller_aid, lambda: channel_terms(config))
    if send(link, select(piv.AID, le=0)).ok:
        return piv.Piv(link)
    kinds = "neither a PIV nor an Enroller card" if config.enroller else "not a PIV card"
    raise Refusal(Failure.WRONG_CARD, f"This is {kinds}.")


def has_enroller(link: Link, aid: bytes) -> bool:
    """Selects it. A blocked applet may say so here already."""
    return send(link, select(aid)).status in (Status.OK, Status.NOT_ALLOWED)


def channel_terms(config: Config) -> Terms | None:
    if config.enroller_secure_channel == "none":
        return None
    level = scp.Level[config.enroller_security_level.upper()]
    return Terms(keys.load(config.enroller_key_file), config.enroller_secure_channel, level)


def probe_interval(profile: str, config: Config) -> float:
    """Seconds between reinsertion probes; 0 for none."""
    if profile == Enroller.profile:
        return config.enroller_probe_interval
    return config.piv_probe_interval
