"""How long the daemon takes to start with many CAs, and how long `handlerd status` takes."""

import os
import re
import statistics
import subprocess
import sys
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

from benchmarks.rig import milliseconds, new_rig, table
from handlerd.demo.stack import HANDLERD, wait_for
from handlerd.virtual.issuer import Issuer
from tests.support.pki import crl

_ENTRIES = 5500  # of a large list, which is then 190 kB


def _peak(pid: int) -> float:
    """The most that it has had resident, in MiB."""
    return int(re.findall(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) / 1024


def _start_with(issuers: list[Issuer], lists: list[bytes]) -> list[str]:
    with new_rig() as rig:
        (rig.directory / "cas.pem").write_bytes(b"".join(issuer.pem for issuer in issuers))
        (rig.directory / "lists").mkdir()
        for number, data in enumerate(lists):
            (rig.directory / f"lists/{number}.crl").write_bytes(data)
        rig.configure('[trust]\nca_files = ["../ca.pem", "../cas.pem"]\ncrl_files = ["../lists"]\n')
        rig.start_monitor()
        rig.kill("daemon")
        start = time.perf_counter()
        rig.start_daemon()
        wait_for(lambda: rig.peer.get("Watching") is True, "the daemon to watch")
        watching, pid, child = time.perf_counter() - start, rig.processes["daemon"].pid, 0.0
        reading = rig.peer.start("RefreshEnrollments")
        while not reading.done():
            with suppress(OSError, IndexError):  # a thread or the child has just ended
                for children in Path(f"/proc/{pid}/task").glob("*/children"):
                    child = max([child, *map(_peak, map(int, children.read_text().split()))])
            time.sleep(0.02)
        read = time.perf_counter() - start
        rig.authenticate()
        return [f"{watching:.1f}", f"{read:.1f}", f"{_peak(pid) + child:.0f}"]


def trust() -> str:
    issuers = [Issuer(f"CA {number}") for number in range(1000)]
    lists = [crl(one, filler=_ENTRIES * (n % 10 == 0)) for n, one in enumerate(issuers)]
    rows = [[f"{n:,}", n // 10, *_start_with(issuers[:n], lists[:n])] for n in (250, 500, 1000)]
    head = "CAs", "Large lists", "Watching after, s", "All lists read after, s", "Peak memory, MiB"
    return table(head, *rows)


def status() -> str:
    programs = {"bare": [sys.executable, "-c", "import asyncio; asyncio.run(asyncio.sleep(0))"]}
    programs["status"] = [*HANDLERD, "status"]
    times: dict[str, list[float]] = {name: [] for name in programs}
    with new_rig() as rig:
        rig.start_monitor()
        # With compiled modules, as in the package.
        compiled = {"PYTHONPYCACHEPREFIX": str(rig.directory), "PYTHONDONTWRITEBYTECODE": ""}
        run = partial(subprocess.check_output, env=os.environ | compiled)
        for name, argv in [*programs.items()] * 60:
            times[name].append(milliseconds(partial(run, argv)))
    bare, ours = map(statistics.median, times.values())
    return (
        f"`handlerd status` takes {ours:.0f} ms, which is {ours / bare:.2f} times as long as a "
        "bare asyncio program.\n"
    )
