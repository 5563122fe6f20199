"""Which cards a caller may reach. Nobody far away may use up the tries of a card at the desk."""

import re
from dataclasses import dataclass, replace

from handlerd.errors import Failure, Refusal
from handlerd.machine.events import Begin
from handlerd.machine.presence.reader import Reader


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


def may_reach(card: Reader, begin: Begin) -> bool:
    if re.sub(r" [0-9A-F]{2} [0-9A-F]{2}$", "", card.name) in begin.forwarded:
        return True
    # A card that hides its certificate would take the PIN before it shows whose it is.
    identified = card.identity.fingerprint or begin.user in card.ownership.likely_users
    return not begin.remote and bool(identified or not begin.away)
