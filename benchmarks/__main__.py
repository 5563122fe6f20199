"""Runs the named parts, or all, and writes their results into the marked places of the docs."""

import re
import statistics
import sys
from collections.abc import Callable
from pathlib import Path

from benchmarks import chart, comparison, default_path, growth, refresh, soak, start, unlock
from benchmarks.rig import spread, table
from handlerd.demo import namespace
from tests.support import ACCOUNTS

_ROOT = Path(__file__).parents[1]
_DOCUMENTS = (_ROOT / "docs/benchmarks.md", _ROOT / "README.md")


def _write(name: str, text: str) -> None:
    print(text, flush=True)
    for path in _DOCUMENTS:
        place = rf"(<!-- {name} -->\n).*?(<!-- end -->)"
        path.write_text(re.sub(place, lambda m: m[1] + text + m[2], path.read_text(), flags=re.S))


def _logind() -> str:
    times = default_path.measure("logind")
    peer, ours = (statistics.median(each) for each in times.values())
    return table(
        ["", *times],
        ["Removal until logind's Lock signal, ms (median / 99th)", *map(spread, times.values())],
        ["Median, relative to card_eventmgr", "1.00", f"{ours / peer:.2f}"],
    )


def _sessions() -> str:
    times = default_path.measure("sessions")
    one, many = (statistics.median(each) for each in times.values())
    return table(
        ["Sessions in logind", *times],
        ["Removal until logind's Lock signal, ms (median / 99th)", *map(spread, times.values())],
        ["Median, relative to one session", "1.00", f"{many / one:.2f}"],
    )


def _peers() -> str:
    results = comparison.compare()
    each = list(results.values())
    right: list[float] = [sum(result.situations.values()) for result in each]
    medians = [statistics.median(result.removals) for result in each]
    panels: dict[str, list[float]] = {
        "Removal to command, ms": medians,
        "Context switches a minute": [result.switches for result in each],
        "Memory, MiB": [result.memory for result in each],
        "Right, of 12 situations": right,
    }
    (_ROOT / "docs/benchmarks.svg").write_text(chart.draw(list(results), panels))
    verdicts = [
        [name, ", ".join(who for who in results if not results[who].situations[name]) or "none"]
        for name in each[0].situations
    ]
    _write("situations", table(["Situation", "Who gets it wrong"], *verdicts))
    costs: list[list[object]] = [
        ["Context switches a minute, idle", *(result.switches for result in each)],
        ["Memory (PSS), MiB", *(f"{result.memory:.1f}" for result in each)],
        ["Right outcome in twelve situations", *right],
    ]
    _write("costs", table(["", *results], *costs))
    removals = (spread(result.removals) for result in each)
    row = ["Removal until a lock command has run, ms (median / 99th)", *removals]
    return table(["", *results], row, *costs)


_PARTS: dict[str, Callable[[], str]] = {
    "logind": _logind,
    "sessions": _sessions,
    "peers": _peers,
    "unlock": unlock.unlock,
    "growth": growth.growth,
    "trust": start.trust,
    "status": start.status,
    "refresh": refresh.refresh,
    "load": growth.under_load,
    "soak": soak.soak,
}

if not set(sys.argv[1:]) <= _PARTS.keys():
    sys.exit(f"usage: scripts/benchmark [{' | '.join(_PARTS)}]...")
parts = sys.argv[1:] or [*_PARTS]
in_a_container = [part for part in parts if part in ("logind", "sessions")]
for part in in_a_container:
    _write(part, _PARTS[part]())
if others := [part for part in parts if part not in in_a_container]:
    namespace.enter(ACCOUNTS)
    for part in others:
        _write(part, _PARTS[part]())
