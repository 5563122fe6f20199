"""The kinds of card, and opening one without disturbing the other programs that use it."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from handlerd.cards import keys, openpgp, piv, scp
from handlerd.cards.apdu import Link, Status, check_selected, is_in_use, select, send
from handlerd.cards.card import Card, no_key
from handlerd.cards.channel import Terms
from handlerd.cards.enroller import Enroller
from handlerd.cards.pkcs11 import Pkcs11
from handlerd.config import Config
from handlerd.errors import Failure, Refusal

KINDS: dict[str, type[Card]] = {
    kind.profile: kind for kind in (piv.Piv, Enroller, openpgp.OpenPgp, Pkcs11)
}
KEYS = {profile: kind.keys for profile, kind in KINDS.items()}
_ENROLLER_SELECTED = (Status.OK, Status.NOT_ALLOWED)  # a blocked applet may say so here already


class OtherProgramHasPin(Refusal):
    def __init__(self) -> None:
        super().__init__(
            Failure.CARD_BUSY, "Another program is using the card, and would lose its PIN."
        )


@contextmanager
def opened(link: Link, config: Config, known: Card, spare_others: bool = False) -> Iterator[Card]:
    """Open a key that was found earlier, and afterwards leave the card as it was.

    `spare_others` is for a look at the card that sends no PIN.
    """
    with ExitStack() as stack:
        if not known.resume(link, for_pin=not spare_others):
            stack.enter_context(left_as_found(link, spare_others))
            known = select_again(link, config, known)
        stack.callback(known.close)
        yield known


def select_again(link: Link, config: Config, known: Card) -> Card:
    """An Enroller card is opened anew, since its settings may have changed."""
    if isinstance(known, Enroller):
        return open_card(link, config)
    if not known.select(link):
        raise no_key(f"The card no longer has {known.place}.")
    return known


@contextmanager
def left_as_found(link: Link, spare_others: bool) -> Iterator[None]:
    """Afterwards, select again the applet that gpg or ssh-agent was using.

    Leaving an applet clears its PIN. With `spare_others`, raise `OtherProgramHasPin` rather than
    do that. gpg never notices such a loss, and only a reset makes it start over.
    """
    shared = is_in_use(link)
    used = (
        openpgp if openpgp.is_selected(link) else piv if shared and piv.is_selected(link) else None
    )
    had_pin = used and shared and used.has_pin(link)
    if had_pin and spare_others:
        raise OtherProgramHasPin
    try:
        yield
    finally:
        with suppress(Refusal):
            if used:
                send(link, select(used.AID))
            if had_pin and used is openpgp and not openpgp.has_pin(link):
                link.reset()
                send(link, select(openpgp.AID))


def open_card(link: Link, config: Config) -> Card:
    """Select the Enroller applet if it is configured, or else PIV. survey.py finds the others."""
    answers = []
    if config.enroller:
        answers.append(send(link, select(config.enroller_aid)))
        if answers[-1].status in _ENROLLER_SELECTED:
            return Enroller(link, config.enroller_aid, lambda: channel_terms(config))
    answers.append(send(link, select(piv.AID, le=0)))
    if answers[-1].ok:
        return piv.Piv(link)
    for answer in answers:
        check_selected(answer)
    kinds = "neither a PIV nor an Enroller card" if config.enroller else "not a PIV card"
    raise no_key(f"This is {kinds}.")


def has_enroller(link: Link, aid: bytes) -> bool:
    """Leaves the applet selected."""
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
    return config.piv_probe_interval if profile == piv.Piv.profile else 0
