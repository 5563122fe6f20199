"""Checks that the daemon knows whose the inserted cards are."""

import asyncio
import shlex
from collections.abc import Iterator

from handlerd.bus import summary
from handlerd.bus.client import describe_card, fetch_properties
from handlerd.doctor import Finding
from handlerd.errors import Refusal

_FIXES = {
    "known": "Run `sudo handlerd setup {user}`.",
    "nobodys": "If it is your card, run `sudo handlerd setup {user}`.",
}
_UNSETTLED = "Remove that cause. The daemon keeps trying, and a login makes it try at once."


def watched_cards(user: str) -> Iterator[Finding]:
    try:
        properties = asyncio.run(fetch_properties())
    except Refusal:
        return  # the check of the daemon reports that
    if user in (left := summary.pauses(properties)):
        detail = f"Paused: pulling the card does not lock until {summary.clock_time(left[user])}."
        yield Finding("watch", "warning", detail, f"handlerd resume --user {shlex.quote(user)}")
    for reader, card in sorted(properties.get("Cards", {}).items()):
        if problem := describe_card(properties, reader):
            fix = _FIXES.get(card["ownership"], _UNSETTLED).format(user=user)
            yield Finding("watch", "warning", problem, fix)
