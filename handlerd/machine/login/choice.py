"""Which mechanism comes next in a login, and which card gets the text."""

from collections.abc import Collection

from handlerd.machine.events import Begin
from handlerd.machine.login.entry import Entry, Kind, Pin, interpret
from handlerd.machine.login.levels import Levels
from handlerd.machine.presence.reader import Reader
from handlerd.mechanism import Mechanism

_ANY_CARD = Mechanism("")  # on no level, so no other mechanism takes cards from it


def next_mechanism(
    begin: Begin, levels: Levels, done: Collection[Mechanism], cards: list[Reader]
) -> Mechanism | None:
    if begin.pin is None:
        return levels.next_step(begin.user, begin.level or levels.usual, done)
    if done:
        return None
    # One PIN is for one card: the first that is missing and at hand, or else any.
    ours = [card for card in cards if owns(begin.user, card) or not card.ownership.likely_users]
    missing = (
        mechanism
        for mechanism in levels.required(len(levels.ladder))
        if not levels.holds(begin.user, mechanism)
        and any(levels.counts(card, mechanism) for card in ours)
    )
    return next(missing, _ANY_CARD)


def owns(user: str, card: Reader) -> bool:
    return user in card.ownership.likely_users


def is_unread(card: Reader) -> bool:
    return card.state in ("identifying", "resuming")


def is_worth_a_delay(card: Reader) -> bool:
    """Whether a prompt waits for this card. A slow one is read while the person types."""
    return not (is_unread(card) and card.ownership.reads_slowly)


def need_not_wait(card: Reader, cards: list[Reader], user: str) -> bool:
    """One of the cards that are still being read may be the person's own, or the one in use."""
    unread = [other for other in cards if is_unread(other)]
    if not owns(user, card):
        return not unread
    return user in card.proved or not any(owns(user, other) for other in unread)


def in_order(cards: list[Reader], begin: Begin, prompted_for: str, named: str) -> list[Reader]:
    """The person's own cards come first, and of those the one in use. But while the token that
    the prompt has named is in, no other counts."""
    user, last_used = begin.user, begin.last_used
    cards = [card for card in cards if card.ownership.owner.token == named != ""] or cards

    def rank(card: Reader) -> tuple[int, ...]:
        own, token = owns(user, card), card.ownership.owner.token
        reasons = (
            own,
            user in card.proved,
            own and token == last_used != "",
            card.name == prompted_for,
        )
        # A spare is plugged in after the token in use. Of unknown cards, the newest is likeliest.
        return (*(not holds for holds in reasons), card.insertion if own else -card.insertion)

    cards = sorted(cards, key=rank)
    if cards and owns(user, cards[0]):
        # Beside an own card, one that hides its certificate is a stranger's: no PIN for it.
        return [card for card in cards if card.identity.fingerprint or card.ownership.likely_users]
    return cards


def entry_for(text: str, card: Reader | None, begin: Begin) -> Entry:
    """What the text is for this card. One that has not been read may be any of the user's."""
    if begin.pin is not None:
        return Entry(text)
    pin = card and (card.ownership.pin or begin.pins.get(card.ownership.owner.token))
    pins = [pin] if pin else list(begin.pins.values()) or [Pin()]
    takes_password = begin.or_password and not begin.wait
    entry = interpret(text, pins, begin.password, only_pin=begin.pin_only or not takes_password)
    if begin.pin_only or (entry.kind is Kind.EITHER and not takes_password):
        return Entry(entry.text, Kind.PIN, entry.confirmed)
    return entry
