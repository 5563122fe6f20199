"""Reads the keys of one inserted card, and reports to the machine whose they are."""

import itertools
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Protocol

from handlerd.cards import survey
from handlerd.cards.apdu import Link, card_error
from handlerd.cards.card import Card, Found
from handlerd.config import Config
from handlerd.daemon import owner
from handlerd.daemon.secrets import pin_of
from handlerd.errors import Failure, Refusal
from handlerd.machine import events
from handlerd.machine.effects import Identify
from handlerd.machine.presence.ownership import is_another_card
from handlerd.trust import certificates
from handlerd.trust.accounts import lookup
from handlerd.trust.accounts.lookup import Answer
from handlerd.trust.accounts.store import Store

Opener = Callable[[], AbstractContextManager[Link]]


class Post(Protocol):
    def __call__(self, event: events.Event, lookup: int = 0) -> None:
        """Lookups are numbered as they start, so that a slow one cannot undo a later one."""


def read(link: Opener, config: Config, spare_others: bool) -> tuple[survey.Survey, Answer | None]:
    """The card's keys, and the answer for the one that counts. Raises unless an owner is found or
    the reading is definite. Other programs get the card back during each lookup, which may be slow.
    """
    with link() as connection:
        first = survey.start(connection, config, spare_others)
    answer = lookup.look_up(first.keys, config) if first.keys else None
    if answer and answer.rank == 0 and not _may_have_more(first.keys, config):
        return first, answer
    with link() as connection:
        survey.finish(first, connection, config, spare_others)
    best = lookup.look_up(first.found, config) if first.found else None
    if best and best.failure and not best.certificate:
        raise best.failure
    can_log_in = best and best.key.card.keys and (best.found.enrolled or best.found.mapped)
    if can_log_in and not first.failure:
        return first, best
    # One wrong answer can look like "no such key", and a PKCS#11 module hides even an error.
    with link() as connection:
        second = survey.whole(connection, config, spare_others)
    if [key.der for key in first.found] != [key.der for key in second.found]:
        raise card_error("it does not show the same keys twice")
    if second.failure and not (best and best.found.users):
        raise second.failure
    return first, best


def _may_have_more(keys: Sequence[Found], config: Config) -> bool:
    only_first = len(keys) == 1 and keys[0].card.comes_first
    return only_first and Store(config.state_dir).has_second_keys()


class Reading:
    """Only the card's thread calls `read` and `accept`. Any thread may call `look_up`."""

    def __init__(self, start: Identify, config: Config, post: Post) -> None:
        self.config = config
        self.keys: tuple[Found, ...] = ()
        self._start = start
        self._post = post
        self._lookups = itertools.count(1)

    def read(self, link: Opener, spare_others: bool) -> Answer:
        """Raises WRONG_CARD, after reporting it, if the card has no key."""
        number = next(self._lookups)
        found, answer = read(link, self.config, spare_others)
        if not answer:
            self.keys = ()
            shown = events.Identity(found.applet.profile if found.applet else "")
            self._post(events.Identified(self._start.insertion, shown, str(found.no_key())), number)
            raise found.no_key()
        if answer.key.der is None and self.keys and self.keys[0].der:
            # An Enroller card shows its certificate only at a login, so keep that one.
            same_kind = self.keys[0].card.profile == answer.key.card.profile
            if same_kind and (again := self.look_up()):
                return again
        self.keys = tuple(found.found)
        self._report(answer, self.keys, number)
        return answer

    def look_up(self, claimant: str = "") -> Answer | None:
        """Report the owners of the keys that have been read. None if there are none.

        Raises if the card is known not to be the claimant's.
        """
        number, keys = next(self._lookups), self.keys
        answer = lookup.look_up(keys, self.config) if keys else None
        for fact in self._report(answer, keys, number):
            if isinstance(fact, events.Identified) and claimant not in ("", *fact.identity.users):
                raise owner.not_theirs(claimant, self.config)
        return answer

    def accept(self, card: Card, der: bytes, expected: Answer) -> Answer:
        """The answer for the certificate that a login or the probe has just read.

        Raises if this is another card. The machine sees that too, but too late to stop a PIN.
        """
        if der == expected.key.der:
            return expected
        certificates.parse(der)  # a garbled answer must not replace the keys
        before = owner.key_ids(self.keys) or self._ids_before_the_restart()
        new = Found(card, der, expected.key.serial)
        swapped = is_another_card(before, owner.key_ids([new]))
        kept = [key for key in self.keys if key.card is not expected.key.card and key.card.keys]
        same_kind = [key for key in kept if key.der and key.card.profile == card.profile]
        self.keys = (new,) if swapped or not card.shows_certificate else (new, *same_kind)
        if not (answer := self.look_up()) or swapped:
            raise changed()
        return next((one for one in answer.all if one.key is new), None) or lookup.look_up(
            [new], self.config
        )

    def may_lack_keys(self) -> bool:
        """Whether a key that has not been read may have an owner."""
        return _may_have_more(self.keys, self.config)

    def _ids_before_the_restart(self) -> frozenset[str]:
        return frozenset({self._start.known.fingerprint}) - {""}

    def _report(
        self, answer: Answer | None, keys: tuple[Found, ...], number: int
    ) -> list[events.Fact]:
        insertion, known, ids = self._start.insertion, self._start.known, owner.key_ids(keys)
        facts = []
        if not ids and known.fingerprint and all(k.card.profile == known.profile for k in keys):
            facts.append(owner.fact_of_fingerprint(insertion, known, self.config))
        if answer:
            facts.append(owner.fact_of(insertion, answer, ids, self.config))
        if answer and answer.certificate:  # first, since a login may be waiting for the facts
            pin = pin_of(owner.identity_of(answer), self.config.state_dir)
            self._post(events.PinKnown(insertion, pin), number)
        for fact in facts:
            self._post(fact, number)
        return facts


def changed() -> Refusal:
    return Refusal(Failure.CARD_REMOVED, "The card was changed. Try again.")
