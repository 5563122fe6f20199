"""Finds out which kind of card this is."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from handlerd.cards import enroller, keys, openpgp, piv, scp
from handlerd.cards.apdu import ChipFailure, Link, Status, is_in_use, select, send
from handlerd.cards.card import Card
from handlerd.cards.channel import Terms
from handlerd.cards.enroller import Enroller
from handlerd.config import Config
from handlerd.errors import Failure, Refusal

KEYS = {piv.Piv.profile: piv.Piv.keys, Enroller.profile: Enroller.keys}
_ENROLLER_SELECTED = (Status.OK, Status.NOT_ALLOWED)  # a blocked applet may say so here already
# First bytes of the status words that mean "the chip has failed", not "there is no such applet".
_CHIP_FAILURES = (0x00, 0x64, 0x65, 0x6F, 0xFF)


# What can be said against a PIN without asking the card.
PIN_CHECKS = {piv.Piv.profile: piv.check_length, Enroller.profile: enroller.check_pin}


class GpgHasPin(Refusal):
    def __init__(self) -> None:
        super().__init__(Failure.CARD_BUSY, "gpg is using the card, and would lose its PIN.")


@contextmanager
def opened(
    link: Link, config: Config, known: Card | None = None, spare_gpg: bool = False
) -> Iterator[Card]:
    """Open the card, and afterwards leave it as other programs had it.

    `known` is the card as it was last opened; if it is still the same, it is not read again.
    With `spare_gpg`, raise `GpgHasPin` rather than leave an applet that gpg has given its PIN.
    """
    if known and known.resume(link):
        yield known
    elif is_in_use(link) and not config.enroller and piv.is_selected(link):
        yield piv.Piv(link)
    else:
        with _returning_to_gpg(link, spare_gpg):
            card = open_card(link, config)
            yield known if known and known.profile == card.profile and known.resume(link) else card


@contextmanager
def _returning_to_gpg(link: Link, spare_gpg: bool) -> Iterator[None]:
    """gpg never selects its applet again, and never notices that the card has forgotten its PIN.
    Only a reset makes it start over."""
    was_selected = openpgp.is_selected(link)
    had_pin = was_selected and is_in_use(link) and openpgp.has_pin(link)
    if had_pin and spare_gpg:
        raise GpgHasPin
    try:
        yield
    finally:
        with suppress(Refusal):
            if was_selected:
                send(link, select(openpgp.AID))
            if had_pin and not openpgp.has_pin(link):
                link.reset()
                send(link, select(openpgp.AID))


def open_card(link: Link, config: Config) -> Card:
    """Select the first configured applet that the card has."""
    statuses = []
    if config.enroller:
        statuses.append(send(link, select(config.enroller_aid)).status)
        if statuses[-1] in _ENROLLER_SELECTED:
            return Enroller(link, config.enroller_aid, lambda: channel_terms(config))
    statuses.append(send(link, select(piv.AID, le=0)).status)
    if statuses[-1] == Status.OK:
        return piv.Piv(link)
    for status in statuses:
        if status >> 8 in _CHIP_FAILURES:
            raise ChipFailure(f"it answered {status:04X} when asked to select an applet")
    kinds = "neither a PIV nor an Enroller card" if config.enroller else "not a PIV card"
    raise Refusal(Failure.WRONG_CARD, f"This is {kinds}.")


def has_enroller(link: Link, aid: bytes) -> bool:
    """Selects it."""
    return send(link, select(aid)).status in _ENROLLER_SELECTED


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
