"""Redraws the diagrams in the documents from the machine: .venv/bin/python statecharts/draw.py"""

import re
from collections import defaultdict
from pathlib import Path

from handlerd.machine.chart import Chart
from handlerd.machine.login import table
from handlerd.machine.presence import ownership, reader

ROOT = Path(__file__).parent.parent
DOCUMENTS = (ROOT / "README.md", ROOT / "statecharts/README.md")
CHARTS = {
    "reader": reader.CHART,
    "ownership": ownership.CHART,
    "login": table.CHART,
}


def mermaid(chart: Chart) -> str:
    """Transitions that stay in their state are left out."""
    arrows: dict[tuple[str, str], list[str]] = defaultdict(list)
    for source, label, target in chart.arrows():
        arrows[source, target].append(label)
    order = list(chart.machine.states).index
    lines = [
        f"    {source} --> {target}: {', '.join(arrows[source, target])}"
        for source, target in sorted(arrows, key=lambda pair: (order(pair[0]), order(pair[1])))
    ]
    return "\n".join(["stateDiagram-v2", f"    [*] --> {chart.machine.initial}", *lines])


def redrawn(text: str) -> str:
    return re.sub(
        r"(<!-- diagram: (\w+) -->\n```mermaid\n).*?```",
        lambda found: f"{found[1]}{mermaid(CHARTS[found[2]])}\n```",
        text,
        flags=re.DOTALL,
    )


if __name__ == "__main__":
    for document in DOCUMENTS:
        document.write_text(redrawn(document.read_text()))
