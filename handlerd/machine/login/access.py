"""Which cards a caller may reach, and what it gets from them. Nobody far away may use up the tries
of a card at the desk."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

from handlerd.errors import Failure, Refusal
from handlerd.machine.events import Begin
from handlerd.machine.lock.journal import NOT_SCREENS
from handlerd.machine.login.choice import is_unread
from handlerd.machine.presence.reader import Reader

_LOCK_SCREENS = {"cinnamon-screensaver", "mate-screensaver", "xfce4-screensaver", "xscreensaver"}
_LOCK_SCREENS |= {"hyprlock", "i3lock", "kde", "physlock", "swaylock", "vlock", "xsecurelock"}


@dataclass(frozen=True)
class Caller:
    """A program that an account other than root has started."""

    own_account: bool  # it logs that account in, and not another, as su does
    remote: bool  # it runs in a session that logind marks remote
    at_seat: bool | None  # its account has the active session of a seat; None without logind


def restricted(begin: Begin, caller: Caller, forwarded: tuple[str, ...]) -> Begin:
    """`forwarded` has the names of the readers whose token comes through a socket, as over ssh."""
    if caller.own_account and (forwarded or not caller.remote):
        away = caller.at_seat is False
        return replace(begin, remote=caller.remote, away=away, forwarded=forwarded)
    if caller.remote or caller.at_seat is False:
        raise Refusal(Failure.PERMISSION_DENIED, "Only the person at this machine can use a card.")
    return replace(begin, pinpad=begin.pinpad and bool(caller.at_seat))


def with_its_rights(begin: Begin, uid: int) -> Begin:
    """`uid` has started the calling program. Only root's greeter or login gets the password, and
    only that or a lock screen gets a ticket."""
    opens_screen = begin.service is not None and begin.service not in NOT_SCREENS
    starts_session = opens_screen and uid == 0 and begin.service not in _LOCK_SCREENS
    return replace(
        begin, keyring=begin.keyring and starts_session, ticket=begin.ticket and opens_screen
    )


def owners_of(cards: Iterable[Reader]) -> list[str] | None:
    """The accounts that the inserted cards are known to belong to. None while one is being read."""
    cards = list(cards)
    if any(map(is_unread, cards)):
        return None
    users = (user for c in cards for user in c.ownership.users if c.ownership.may_log_in(user))
    return [*dict.fromkeys(users)]


def may_reach(card: Reader, begin: Begin) -> bool:
    if re.sub(r" [0-9A-F]{2} [0-9A-F]{2}$", "", card.name) in begin.forwarded:
        return True
    # A card that hides its certificate would take the PIN before it shows whose it is.
    identified = card.identity.fingerprint or begin.user in card.ownership.likely_users
    return not begin.remote and bool(identified or not begin.away)
