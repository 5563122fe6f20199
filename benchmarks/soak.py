"""The long soak. Its second half has no restarts, so that any growth has time to show."""

from benchmarks.rig import new_rig, pss, table
from tests.support.soak import Soak

_STEPS = 20_000


def soak() -> str:
    with new_rig(logging_locks=True) as rig:
        rig.configure("[cards.enroller]\nprobe_interval = 0")
        run, rows = Soak(rig.start_all(), seed=7206), []
        for step in range(1, _STEPS + 1):
            run.step(restarts=step <= _STEPS // 2)
            if step > _STEPS // 2 and step % 2000 == 0:
                rows.append([f"{step:,}", f"{pss(rig.pids):.1f}", *run.holdings()])
    done = ", ".join(
        f"{count:,} {name.replace('_', ' ')}" for name, count in run.done.most_common()
    )
    return (
        f"{table(['After steps', 'Memory, MiB', 'Threads', 'Descriptors'], *rows)}\n"
        f"No lock was missed or needless, and no authentication false, in: {done}.\n"
    )
