"""One account's state in a sentence, from the daemon's properties: for an indicator or a bar."""

import time
from typing import Any, NamedTuple


class Summary(NamedTuple):
    state: str  # "watched", "not-watched", "paused" or "touch"
    text: str


def pauses(properties: dict[str, Any]) -> dict[str, float]:
    """The seconds that each has left."""
    now = time.clock_gettime(time.CLOCK_BOOTTIME)
    listed = properties.get("Pauses", {}).items()
    return {user: max(start / 1e6 + seconds - now, 0) for user, (start, seconds) in listed}


def clock_time(seconds_from_now: float) -> str:
    return time.strftime("%H:%M", time.localtime(time.time() + seconds_from_now))


def of(properties: dict[str, Any], user: str, has_agent: bool, action: str) -> Summary:
    """`properties` is empty while the daemon is away. `action` is that of the settings."""
    cards, owners = properties.get("Cards", {}), properties.get("Owners", {})
    own = [reader for reader in sorted(owners) if user in owners[reader]]
    names = {reader: cards.get(reader, {}).get("name", reader) for reader in own}
    if touched := [reader for reader in own if reader in properties.get("TouchWanted", ())]:
        return Summary("touch", f"Touch {names[touched[0]]}.")
    if user in (left := pauses(properties)):
        return Summary("paused", f"Paused until {clock_time(left[user])}.")
    if own and has_agent:
        return Summary("watched", f"Watching {', '.join(names.values())}.")
    problems = [card["problem"] for card in cards.values() if card["problem"]]
    reasons = (
        (not properties, "handlerd is not running."),
        (not properties.get("Watching"), "pcscd does not answer; check that it is running."),
        (own and action == "none", "The settings have locking turned off."),
        (own, "The lock agent is not running."),
        (problems, "".join(problems[:1])),
        (cards, "This is not your card."),
    )
    why = next((text for applies, text in reasons if applies), "No card is inserted.")
    return Summary("not-watched", f"Not watching. {why}")
