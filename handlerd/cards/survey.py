"""Finds the keys on a card, in the order in which they count: the Enroller applet, PIV slot 9A,
the other PIV slots, OpenPGP, the PKCS#11 modules, and last the serial numbers."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from handlerd.cards import openpgp, piv, pkcs11, serial
from handlerd.cards.apdu import ChipFailure, Link, SharedLink, UnclearAnswer, card_error, is_in_use
from handlerd.cards.card import Card, Found, no_key
from handlerd.cards.openpgp import OpenPgp
from handlerd.cards.piv import Piv
from handlerd.cards.profiles import OtherProgramHasPin, left_as_found, open_card
from handlerd.config import Config
from handlerd.errors import Failure, Refusal

_OF_ONE_KEY = (Failure.WRONG_CARD, Failure.CARD_ERROR, Failure.BAD_SETUP)  # the rest may be read


@dataclass
class Survey:
    keys: list[Found] = field(default_factory=list)
    serials: list[Found] = field(default_factory=list)
    applet: Card | None = None  # the PIV or Enroller applet, even if it is empty
    lack: Refusal | None = None  # why there is no key in the usual place
    failure: Refusal | None = None  # something that could not be read

    @property
    def found(self) -> list[Found]:
        return self.keys + self.serials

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
            survey.applet = open_card(link, config)
            # Such a card shows no key, so only this tells it from a wrong answer to SELECT.
            if not (survey.applet.shows_certificate or survey.applet.still_selected()):
                raise card_error(f"it does not behave like {survey.applet.place}")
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

    with left_as_found(link, spare_others):
        if has(Piv(link)):
            if not survey.applet:  # the first SELECT was answered wrongly
                add(lambda: [_read(Piv(link))])
            # A badge has its old encryption keys in the retired slots, and each takes time to read.
            retired = () if survey.keys else piv.RETIRED_SLOTS
            for slot in (*piv.SIGNING_AND_ENCRYPTION_SLOTS, *retired):
                add(lambda slot=slot: [_read(Piv(link, slot))])  # type: ignore[misc]
            survey.serials += serial.of_piv(link)
        if has(card := OpenPgp(link)):
            add(lambda: [_read(card)])
            survey.serials += serial.of_openpgp(card)
        survey.serials[:0] = serial.of_yubikey(link)
        if not survey.keys and isinstance(link, SharedLink):
            for module in config.pkcs11_modules:
                add(partial(pkcs11.keys_on, link, module))
    return survey


def whole(link: Link, config: Config, spare_others: bool = False) -> Survey:
    return finish(start(link, config, spare_others), link, config, spare_others)


def _read(card: Card) -> Found:
    return Found(card, card.certificate(), card.serial_number())
