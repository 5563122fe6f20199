"""handlerd beside card_eventmgr and pkcs11_eventmgr, on the same reader and card."""

import sys
import time
from dataclasses import dataclass, field

from benchmarks.rig import MONITORS, context_switches, new_rig, pss
from tests.support.situations import MUST_LOCK, MUST_NOT_LOCK

_ROUNDS = 6  # taken in turns, so that a busy spell of the machine hits all alike
_REMOVALS = dict(zip(MONITORS, (50, 4, 50), strict=True))
_IDLE_SECONDS = 60
_LOCK_SECONDS = 10


@dataclass
class Result:
    removals: list[float] = field(default_factory=list)
    switches: int = 0
    memory: float = 0
    situations: dict[str, bool] = field(default_factory=dict)


def compare() -> dict[str, Result]:
    results = {monitor: Result() for monitor in MONITORS}
    for monitor in MONITORS * _ROUNDS:
        with new_rig(monitor) as rig:
            rig.start_monitor()
            results[monitor].removals += rig.removals(_REMOVALS[monitor])
    for monitor, result in results.items():
        print(f"{monitor}: idling, then the situations", file=sys.stderr)
        with new_rig(monitor) as rig:
            rig.start_monitor()
            time.sleep(6)  # until pcscd has powered the card down
            before = context_switches(rig.pids)
            time.sleep(_IDLE_SECONDS)
            result.switches = (context_switches(rig.pids) - before) * 60 // _IDLE_SECONDS
            result.memory = pss(rig.pids)
        for situation in (*MUST_LOCK, *MUST_NOT_LOCK):
            with new_rig(monitor) as rig:
                rig.start_monitor()
                start, got_its_way = time.monotonic(), situation(rig, rig.watcher)
                if situation in MUST_LOCK:
                    right = rig.has_locked(max(start + _LOCK_SECONDS - time.monotonic(), 0))
                else:
                    right = got_its_way and not rig.has_locked(2.5)
                result.situations[situation.__name__.replace("_", " ")] = right
    return results
