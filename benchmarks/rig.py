"""What the benchmarks share: the tests' private stack, the three monitors, and ways to measure."""

import os
import random
import re
import select
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

from tests.support.cards import PIN, Card
from tests.support.remote import TokenDesk

PEERS = Path(__file__).parents[1] / "build/peers/usr/bin"
MONITORS = ("card_eventmgr", "pkcs11_eventmgr", "handlerd")
_PEER_SETTINGS = """{name} {{
    daemon = false;
    timeout = 1000;
    polling_time = 1;
    expire_time = 0;
    pkcs11_module = {module};
    event card_remove {{ on_error = ignore; action = "{command}"; }}
}}
"""


def peer_settings(monitor: str, command: str) -> str:
    module = next(Path("/usr/lib").glob("*/opensc-pkcs11.so"))
    return _PEER_SETTINGS.format(name=monitor, module=module, command=command)


class Rig(TokenDesk):  # type: ignore[misc]
    """One monitor watching alice's card. Its lock command writes a byte to a pipe."""

    def __init__(self, directory: Path, monitor: str, readers: int, logging_locks: bool) -> None:
        super().__init__(directory, readers)
        self.monitor = monitor
        self.watcher = "daemon" if monitor == "handlerd" else monitor
        os.mkfifo(pipe := directory / "pipe")
        self._pipe = os.open(pipe, os.O_RDWR | os.O_NONBLOCK)
        if not logging_locks:
            self.lock_command = f"/usr/bin/dd if=/dev/zero of={pipe} bs=1 count=1 status=none"
            self.card: Card = self.enrolled()

    def start_monitor(self) -> None:
        if self.monitor == "handlerd":
            self.start_all()
            self.log_in(self.card)
            return
        for token in self.tokens:
            token.server.switch_on()
        self.start_pcscd()
        self.insert(self.card)
        settings = self.directory / "peer.conf"
        settings.write_text(peer_settings(self.monitor, self.lock_command))
        self.start(self.monitor, [PEERS / self.monitor, f"config_file={settings}"], lambda: True)
        self.settle()
        self.has_locked(0.1)  # card_eventmgr reports an empty reader as a removal when it starts

    def start(self, name: str, argv: Sequence[object], ready: Callable[[], object]) -> None:
        """With the watchdog's signs of life, as under the units."""
        seconds = {"daemon": 8, "agent": 16}.get(name)
        environment = {"NOTIFY_SOCKET": "@nobody", "WATCHDOG_USEC": f"{seconds}000000"}
        with mock.patch.dict(os.environ, environment if seconds else {}):
            super().start(name, argv, ready)

    def settle(self) -> None:
        """The peers say nothing of what they have seen, and the slower looks once a second."""
        time.sleep(1.5)

    def restore(self) -> None:
        """Put the card back, and log in."""
        self.insert(self.card)
        if self.monitor == "handlerd":
            self.authenticate()
        # At no fixed point of the slower peer's second.
        time.sleep(1.2 + random.random() if self.monitor == MONITORS[1] else 0.05)

    def authenticate(self, expected: str | None = None) -> None:
        for _ in range(10_000):  # until pcscd has seen the card
            if (result := self.peer.authenticate(PIN)) not in ("NoCard", "WrongCard"):
                break
        if result != expected:
            raise SystemExit(f"A login ended with {result}.")

    def has_locked(self, seconds: float) -> bool:
        return bool(select.select([self._pipe], [], [], seconds)[0] and os.read(self._pipe, 99))

    def removal(self) -> float:
        """Milliseconds from pulling the card until the lock command has run."""
        start = time.perf_counter()
        self.pull(wait=False)
        if not self.has_locked(20):
            raise SystemExit(f"{self.monitor} missed a removal.")
        spent = (time.perf_counter() - start) * 1000
        time.sleep(0.02)
        return spent

    def removals(self, count: int) -> list[float]:
        times = []
        for _ in range(count):
            times.append(self.removal())
            self.restore()
        return times

    @property
    def pids(self) -> list[int]:
        names = ("daemon", "agent") if self.monitor == "handlerd" else (self.monitor,)
        return [self.processes[name].pid for name in names]

    def close(self) -> None:
        for peer in self.peers:
            peer.close()
        os.close(self._pipe)


@contextmanager
def new_rig(
    monitor: str = "handlerd", readers: int = 2, logging_locks: bool = False
) -> Iterator[Rig]:
    with (
        tempfile.TemporaryDirectory(dir="/run") as where,
        Rig(Path(where), monitor, readers, logging_locks) as rig,
    ):
        try:
            yield rig
        finally:
            rig.close()


def milliseconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return (time.perf_counter() - start) * 1000


def spread(samples: list[float]) -> str:
    """The median and the 99th percentile."""
    high = statistics.quantiles(samples, n=100, method="inclusive")[98]
    return f"{statistics.median(samples):.1f} / {high:.1f}"


def pss(pids: list[int]) -> float:
    """In MiB."""
    texts = (Path(f"/proc/{pid}/smaps_rollup").read_text() for pid in pids)
    return sum(int(re.findall(r"^Pss: +(\d+)", text, re.MULTILINE)[0]) for text in texts) / 1024


def context_switches(pids: list[int]) -> int:
    threads = (path for pid in pids for path in Path(f"/proc/{pid}/task").glob("*/status"))
    counts = (re.findall(r"ctxt_switches:\s+(\d+)", path.read_text()) for path in threads)
    return sum(int(count) for pair in counts for count in pair)


def table(*rows: Sequence[object]) -> str:
    lines = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
