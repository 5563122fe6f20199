"""The demo's view of the daemon's state machines, from the properties that the daemon publishes."""

from typing import Any

from handlerd.machine.events import Reason
from handlerd.machine.presence import ownership, reader

_CHARTS = {"reader": reader.CHART, "owner": ownership.CHART}
# The daemon publishes states, not events. Where two events lead to one state, the reason decides.
_LABEL_FOR_REASON: dict[str, str] = {
    Reason.REMOVED: "observed [card_out]",
    Reason.REINSERTED: "observed [counter_moved]",
}


class States:
    def __init__(self, reader_name: str) -> None:
        self.current = dict.fromkeys(_CHARTS, "")  # empty while that machine does not exist
        self.reason = ""  # of the last Unauthenticated signal
        self._reader = reader_name

    def update(self, properties: dict[str, Any]) -> list[str]:
        """Take the properties that have changed, and describe the transitions."""
        before = self.current.copy()
        if "Readers" in properties:
            self.current["reader"] = properties["Readers"].get(self._reader, {}).get("state", "")
        if "Cards" in properties:
            self.current["owner"] = properties["Cards"].get(self._reader, {}).get("ownership", "")
        if before["reader"] != self.current["reader"] == "identifying":
            before["owner"] = ""  # each insertion has a new one
        return [
            f"{chart}: {before[chart]} --{self._event(chart, before[chart], state)}--> {state}"
            for chart, state in self.current.items()
            if before[chart] not in ("", state) and state
        ]

    def rows(self, mark: str) -> list[str]:
        """A line for each machine, with its current state put into the format `mark`."""
        return [
            f"{chart:<8}"
            + " ".join(mark.format(s) if s == self.current[chart] else f" {s} " for s in states)
            for chart, states in ((name, chart.machine.states) for name, chart in _CHARTS.items())
        ]

    def _event(self, chart: str, source: str, target: str) -> str:
        arrows = _CHARTS[chart].arrows()
        labels = [label for start, label, end in arrows if (start, end) == (source, target)]
        likely = (_LABEL_FOR_REASON.get(self.reason), "lost", *labels)
        return next((label for label in likely if label in labels), "") or ""
