"""What the benchmarks share: the tests' private stack, and ways to measure it."""

import re
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from tests.support.desk import Desk


@contextmanager
def new_desk() -> Iterator[Desk]:
    with tempfile.TemporaryDirectory(dir="/run") as directory, Desk(Path(directory)) as desk:
        try:
            yield desk
        finally:
            for peer in desk.peers:
                peer.close()


def milliseconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return (time.perf_counter() - start) * 1000


def spread(samples: list[float]) -> str:
    """The median and the 99th percentile."""
    high = statistics.quantiles(samples, n=100, method="inclusive")[98]
    return f"{statistics.median(samples):.1f} / {high:.1f}"


def pss(*pids: int) -> float:
    """In MiB."""
    texts = (Path(f"/proc/{pid}/smaps_rollup").read_text() for pid in pids)
    return sum(int(re.findall(r"^Pss: +(\d+)", text, re.MULTILINE)[0]) for text in texts) / 1024
