"""What the tray icon shows and offers."""

from collections.abc import Callable

from handlerd.bus.peers.tray import Look
from handlerd.bus.summary import Summary
from handlerd.text import printable

RESUME = 2
PAUSES = {3: 5 * 60, 4: 3600}  # seconds, by the number in the menu
_LABELS = {RESUME: "Resume", 3: "Pause for 5 minutes", 4: "Pause for 1 hour"}
# From the Icon Naming Specification, so every theme has them.
_ICONS = {
    "watched": "security-high",
    "not-watched": "security-low",
    "paused": "media-playback-pause",
    "touch": "dialog-password",
}


def look(summary: Summary, translate: Callable[[str], str]) -> Look:
    offered = {"watched": [*PAUSES], "paused": [RESUME]}.get(summary.state, [])
    return Look(
        "NeedsAttention" if summary.state == "touch" else "Active",
        _ICONS[summary.state],
        printable(translate(summary.text)),
        tuple((number, translate(_LABELS[number])) for number in offered),
    )
