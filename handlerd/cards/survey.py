"""Finds the keys on a card, in the order in which they count: the Enroller applet, PIV slot 9A,
the other PIV slots, OpenPGP, the PKCS#11 modules, and last the serial numbers."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from handlerd.cards import openpgp, piv, pkcs11, serial
from handlerd.cards.apdu import ChipFailure, Link, UnclearAnswer, is_in_use
from handlerd.cards.card import Card, Found, UnusableKey, no_key
from handlerd.cards.openpgp import OpenPgp
from handlerd.cards.piv import Piv
from handlerd.cards.pkcs11_process import SharedLink
from handlerd.cards.profiles import find_applet
from handlerd.cards.sharing import OtherProgramHasPin, left_as_found
from handlerd.config import Config
from handlerd.errors import Failure, Refusal

_OF_ONE_KEY = (Failure.WRONG_CARD, Failure.CARD_ERROR, Failure.BAD_SETUP)  # the rest may be read


@dataclass
class Survey:
    keys: list[Found] = field(default_factory=list)
    serials: list[Found] = field(default_factory=list)
    shared_serials: list[Found] = field(default_factory=list)  # see serial.Serial
    applet: Card | None = None  # the PIV or Enroller applet, even if it is empty
    lack: Refusal | None = None  # why there is no key in the usual place
    failure: Refusal | None = None  # something that could not be read

    @property
    def found(self) -> list[Found]:
        return self.keys + self.serials + self.shared_serials

    def no_key(self) -> Refusal:
        return self.failure or no_key(f"{self.lack} It has no other key that handlerd can use.")


def start(link: Link, config: Config, spare_others: bool = False) -> Survey:
    """Read only the key in the usual place. For most cards, that is all that is ever needed."""
    survey = Survey()
    try:
        if is_in_use(link) and piv.is_selected(link):
            survey.keys = [_read(applet := Piv(link))]
            survey.applet = applet
            return survey
    except Refusal as refusal:
        if refusal.failure is not Failure.WRONG_CARD:
            raise
    try:
        with left_as_found(link, spare_others):
            survey.applet = find_applet(link, config)
            survey.keys = [_read(survey.applet)]
    except OtherProgramHasPin:
        if not (openpgp.is_selected(link) and (card := OpenPgp(link)).resume(link)):
            raise
        with suppress(Refusal):
            survey.keys = [_read(card)]
    except UnclearAnswer as unclear:
        survey.failure = unclear
    except Refusal as refusal:
        if refusal.failure is not Failure.WRONG_CARD:
            raise
        survey.lack = refusal
    return survey


def finish(survey: Survey, link: Link, config: Config, spare_others: bool = False) -> Survey:
    """Add what is in the other places."""
    if survey.keys and survey.keys[0].der is None:
        return survey

    def add(read: Callable[[], Iterable[Found]]) -> None:
        try:
            survey.keys += read()
        except UnusableKey as unusable:
            survey.lack = unusable
        except Refusal as refusal:
            of_this_key = type(refusal) is not ChipFailure and refusal.failure in _OF_ONE_KEY
            if not of_this_key:
                raise
            if refusal.failure is not Failure.WRONG_CARD:
                survey.failure = survey.failure or refusal

    def has(applet: Card) -> bool:
        try:
            return applet.select(link)
        except UnclearAnswer as unclear:
            survey.failure = survey.failure or unclear
            return False

    def through(module: Path) -> list[Found]:
        assert isinstance(link, SharedLink)
        keys, tokens = pkcs11.survey(link, module)
        of_modules.extend(s for t in tokens for s in serial.of_module(pkcs11.Pkcs11.profile, *t))
        return keys

    serials: list[Found] = []
    of_modules: list[Found] = []
    with left_as_found(link, spare_others):
        if has(Piv(link)):
            if not survey.applet:  # the first SELECT was answered wrongly
                add(lambda: [_read(Piv(link))])
            # A badge has its old encryption keys in the retired slots, and each takes time to read.
            retired = () if survey.keys else piv.RETIRED_SLOTS
            for slot in (*piv.SIGNING_AND_ENCRYPTION_SLOTS, *retired):
                add(lambda slot=slot: [_read(Piv(link, slot))])  # type: ignore[misc]
            serials += serial.of_piv(link)
        if has(card := OpenPgp(link)):
            add(lambda: [_read(card)])
            serials += serial.of_openpgp(card)
        serials[:0] = serial.of_yubikey(link)
        if not survey.keys and isinstance(link, SharedLink):
            for module in config.pkcs11_modules:
                add(partial(through, module))
    # Some applets give every card the same serial number, so a module's is the last resort.
    last = [] if serials else of_modules
    serials += [found for key in survey.keys for found in serial.of_key(key)] + last
    survey.serials = [found for found in serials if serial.is_unique(found)]
    survey.shared_serials = [found for found in serials if not serial.is_unique(found)]
    return survey


def whole(link: Link, config: Config, spare_others: bool = False) -> Survey:
    return finish(start(link, config, spare_others), link, config, spare_others)


def _read(card: Card) -> Found:
    return Found(card, card.certificate(), card.serial_number())
