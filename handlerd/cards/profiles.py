"""The kinds of card, and opening one without disturbing the other programs that use it."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from handlerd.cards import keys, openpgp, piv, scp
from handlerd.cards.apdu import Link, Status, check_selected, select, send
from handlerd.cards.card import STRONG_KEYS, Card, Key, no_key
from handlerd.cards.channel import Terms
from handlerd.cards.enroller import Enroller
from handlerd.cards.pkcs11 import Pkcs11
from handlerd.cards.sharing import left_as_found
from handlerd.config import Config

KINDS: dict[str, type[Card]] = {
    kind.profile: kind for kind in (piv.Piv, Enroller, openpgp.OpenPgp, Pkcs11)
}
KEYS = {profile: kind.keys for profile, kind in KINDS.items()}
_ENROLLER_SELECTED = (Status.OK, Status.NOT_ALLOWED)  # a blocked applet may say so here already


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


def open_card(link: Link, config: Config) -> Card:
    """Select the Enroller applet if it is configured, or else PIV. survey.py finds the others."""
    answers = []
    if config.enroller:
        answers.append(send(link, select(config.enroller_aid)))
        if answers[-1].status in _ENROLLER_SELECTED:
            return Enroller(link, config.enroller_aid, lambda: channel_terms(config))
    if piv.Piv(link).select(link):
        return piv.Piv(link)
    for answer in answers:
        check_selected(answer)
    kinds = "neither a PIV nor an Enroller card" if config.enroller else "not a PIV card"
    raise no_key(f"This is {kinds}.")


def find_applet(link: Link, config: Config) -> Card:
    """As `open_card`, for a card that has not been read yet."""
    card = open_card(link, config)
    if isinstance(card, Enroller) and not card.is_there():
        return open_card(link, replace(config, enroller=False))
    return card


def factory_warning(profile: str, secret: str) -> tuple[str, str]:
    """What follows from a secret that is still the factory's, and how to change it."""
    risk, option = {
        "PIN": ("use it", "change-pin"),
        "PUK": ("set a new PIN", "change-puk"),
        "management key": ("replace its keys", "change-management-key --generate"),
    }[secret]
    fix = f"Change it with `ykman piv access {option}`."
    if profile != piv.Piv.profile:
        fix = "Change it, and the admin PIN too, with `gpg --change-pin`."
    return f"The {secret} is still the factory's, so whoever has the token can {risk}.", fix


def usable_keys(config: Config) -> frozenset[Key]:
    return STRONG_KEYS | Enroller.keys if config.enroller else STRONG_KEYS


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
