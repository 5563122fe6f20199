"""The machine's state, as the D-Bus properties show it."""

from collections.abc import Collection
from typing import Any

from handlerd.errors import mute_card
from handlerd.machine.core import Core
from handlerd.machine.presence.ownership import Ownership
from handlerd.text import printable


def of(core: Core, signing_by_touch: Collection[str]) -> dict[str, Any]:
    cards = {name: reader for name, reader in core.readers.items() if reader.state != "empty"}
    return {
        "Readers": {
            name: {"state": r.state, "user": r.identity.user, "profile": r.identity.profile}
            | ({"problem": str(mute_card())} if r.slot.mute else {})
            for name, r in core.readers.items()
        },
        "Owners": {
            name: {user: user in r.proved for user in r.ownership.users}
            for name, r in cards.items()
        },
        "Cards": {name: _describe(reader.ownership) for name, reader in cards.items()},
        "Levels": [[mechanism.name for mechanism in own] for own in core.levels.configured],
        "UserLevels": core.levels.everyone(),
        "Watching": core.observing,
        "Presumed": {name: users for name, r in cards.items() if (users := r.presumed_users)},
        "TouchWanted": sorted(cards.keys() & {*core.waiting_for_touch(), *signing_by_touch}),
    }


def _describe(card: Ownership) -> dict[str, str]:
    known = {
        "name": card.name,
        "id": card.shown.token,
        "tries_left": "" if card.tries_left is None else str(card.tries_left),
    }
    facts = {"ownership": card.state, "problem": printable(card.problem)}
    return facts | {key: value for key, value in known.items() if value}
