"""A real pcscd, dbus-daemon, daemon and lock agent, to be run after `namespace.enter`."""

import os
import shlex
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from itertools import product
from pathlib import Path
from typing import Self, TypeVar

from handlerd.errors import Failure, Refusal, bad_setup
from handlerd.pcsc.context import Context
from handlerd.virtual.vpcd import Card, Inserted

T = TypeVar("T")
HANDLERD = (sys.executable, "-P", "-m", "handlerd")
READERS = ("Virtual PCD 00 00", "Virtual PCD 00 01")
PATIENCE = 30
_PORT = 35963
_BUS = """<busconfig>
  <listen>unix:path={socket}</listen>
  <auth>EXTERNAL</auth>
  <policy context="default">
    <allow user="*"/><allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/>
  </policy>
</busconfig>
"""


def wait_for(condition: Callable[[], T | None], what: str, seconds: float = 0) -> T:
    deadline = time.monotonic() + (seconds or PATIENCE)
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise Refusal(Failure.TIMEOUT, f"Gave up waiting for {what}.")
        time.sleep(0.02)
    return result


def find_vpcd() -> Path:
    """The driver under $HANDLERD_VPCD, an installed one, or the one that scripts/setup unpacked."""
    named = Path(os.environ.get("HANDLERD_VPCD") or "/")
    roots = named, Path("/"), Path(__file__).parents[2] / "build/vpcd"
    for root, libraries in product(roots, ("lib*", "lib/*")):
        for path in root.glob(f"usr/{libraries}/pcsc/drivers/serial/libifdvpcd.so"):
            return path.absolute()
    raise bad_setup(
        "The demo needs vpcd, a driver for virtual readers. Do not install its package: that makes "
        "pcscd accept virtual cards from the network. Unpack it instead: "
        "`apt-get download vsmartcard-vpcd && dpkg -x vsmartcard-vpcd_*.deb vpcd`. "
        "Then run `HANDLERD_VPCD=vpcd handlerd demo`."
    )


def _program(name: str, package: str) -> str:
    if path := shutil.which(name, path=f"{os.environ.get('PATH', '')}:/usr/sbin:/usr/bin"):
        return path
    raise bad_setup(f"{name} is missing; install the package {package}.")


def _in_readers() -> dict[str, int]:
    with Context() as context:
        return context.cards()


def _listens(path: Path) -> bool:
    with socket.socket(socket.AF_UNIX) as probe:
        return probe.connect_ex(str(path)) == 0


class Stack:
    """All its files are in `directory`. The agent's lock command appends a line to one of them."""

    readers: Sequence[str] = READERS

    def __init__(self, directory: Path, ca_pem: bytes) -> None:
        self.directory = directory
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self.config = directory / "handlerd.toml"
        self.config.write_text(
            'state_dir = "state"\nruntime_dir = "run"\n[trust]\nca_files = ["ca.pem"]\n'
        )
        (directory / "ca.pem").write_bytes(ca_pem)
        self._locks = directory / "locks"
        self._locks.touch()
        # A lock command may outlive the stack, and must not create a file while ours are removed.
        append = 'dd of="$0" oflag=append conv=nocreat,notrunc status=none'
        script = f'echo "$HANDLERD_USER $HANDLERD_REASON" | {append}'
        self.lock_command = shlex.join(["sh", "-c", script, str(self._locks)])
        self._cards: dict[int, Inserted] = {}
        os.environ["HANDLERD_CONFIG"] = str(self.config)
        os.environ["DBUS_SYSTEM_BUS_ADDRESS"] = f"unix:path={directory}/bus"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for name in reversed(list(self.processes)):
            self.kill(name)
        for card in self._cards.values():
            card.pull()

    def start(self, name: str, argv: Sequence[str], ready: Callable[[], object]) -> None:
        """The process dies with us, however we end."""
        with (self.directory / f"{name}.log").open("wb") as log:
            process = self.processes[name] = subprocess.Popen(
                [_program("setpriv", "util-linux"), "--pdeathsig", "KILL", *argv],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        wait_for(lambda: process.poll() is not None or ready(), f"{name} to start")
        if process.poll() is not None:
            raise Refusal(Failure.UNAVAILABLE, f"{name} did not start: {self.log(name).strip()}")

    def kill(self, name: str) -> None:
        process = self.processes.pop(name)
        process.kill()
        process.wait()

    def log(self, name: str) -> str:
        return (self.directory / f"{name}.log").read_text(errors="replace")

    def start_bus(self) -> None:
        config, path = self.directory / "bus.conf", self.directory / "bus"
        if not config.exists():
            config.write_text(_BUS.format(socket=path))
        program = _program("dbus-daemon", "dbus-daemon")
        self.start("bus", [program, "--nofork", f"--config-file={config}"], lambda: _listens(path))

    def start_pcscd(self, reader_name: str = "Virtual PCD") -> None:
        # pcscd cannot read a path with a space in it, which the checkout's may have.
        driver = self.directory / "libifdvpcd.so"
        driver.unlink(missing_ok=True)
        driver.symlink_to(find_vpcd())
        self.start_pcscd_with(
            f'FRIENDLYNAME "{reader_name}"\nDEVICENAME /dev/null:{_PORT}\nLIBPATH {driver}\n'
        )

    def start_pcscd_with(self, entries: str) -> None:
        readers = self.directory / "readers"
        readers.mkdir(exist_ok=True)
        (readers / "entries").write_text(entries)
        shutil.rmtree("/run/pcscd", ignore_errors=True)  # what a killed one leaves behind
        argv = [_program("pcscd", "pcscd"), "--foreground", "--config", str(readers)]
        if b"--disable-polkit" in subprocess.run([argv[0], "--help"], capture_output=True).stdout:
            argv.append("--disable-polkit")
        self.start("pcscd", argv, lambda: _listens(Path("/run/pcscd/pcscd.comm")))

    def start_daemon(self) -> None:
        self.start("daemon", [*HANDLERD, "run"], lambda: '"serving"' in self.log("daemon"))

    def start_agent(self) -> None:
        argv = [*HANDLERD, "lock-agent", "--command", self.lock_command]
        self.start("agent", argv, lambda: "the daemon" in self.log("agent"))

    def run(self, *arguments: str, stdin: str = "") -> subprocess.CompletedProcess[str]:
        """Run a handlerd command."""
        return subprocess.run(
            [*HANDLERD, *arguments], input=stdin, capture_output=True, text=True, timeout=60
        )

    def locks(self) -> list[tuple[str, str]]:
        """The user and the reason of each lock so far."""
        lines = self._locks.read_text().splitlines()
        return [(user, reason) for user, _, reason in (line.rpartition(" ") for line in lines)]

    def insert(self, card: Card, slot: int = 0, wait: bool = True) -> None:
        self._cards[slot] = Inserted(card, socket.create_connection(("127.0.0.1", _PORT + slot)))
        if wait:
            self.wait_for_card(slot, True)

    def pull(self, slot: int = 0, wait: bool = True) -> None:
        self._cards.pop(slot).pull()
        if wait:
            self.wait_for_card(slot, False)

    def wait_for_card(self, slot: int, present: bool) -> None:
        wait_for(lambda: (self.readers[slot] in _in_readers()) == present, "pcscd to see the card")
