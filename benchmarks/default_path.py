"""From a removal to logind's Lock signal: the installed package beside card_eventmgr.

`measure` runs this module again inside the container of the system tests.
"""

import json
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks.rig import PEERS, peer_settings
from handlerd.demo.stack import wait_for
from handlerd.token import transport
from handlerd.token.reader import Reader
from handlerd.token.server import Server
from handlerd.virtual.issuer import Issuer
from tests.support.cards import PIN, Card
from tests.system import host

_ROOT = Path(__file__).parents[1]
_ROUNDS = 10  # taken in turns, so that a busy spell of the machine hits both alike
_REMOVALS = 30
_SOCKET = Path("/run/token.sock")
_UNITS = ("handlerd", "handlerd-lock")


def measure(part: str) -> dict[str, list[float]]:
    """The milliseconds of each removal, by monitor or by the number of sessions. Needs root."""
    package = subprocess.check_output(["scripts/build-deb"], cwd=_ROOT, text=True).split()[-1]
    (cache := _ROOT / "build/apt").joinpath("partial").mkdir(parents=True, exist_ok=True)
    options = ["-o", f"Dir::Cache::archives={cache}", "-o", "APT::Sandbox::User=root"]
    download = ["apt-get", "-qq", "--yes", "--no-install-recommends", *options, "--download-only"]
    subprocess.run([*download, "install", f"./{package}"], cwd=_ROOT, check=True)
    box = ["tests/system/box", "-b", str(_ROOT), "-w", "build", "env", "-C", str(_ROOT)]
    inside = ["DEBIAN_FRONTEND=noninteractive", ".venv/bin/python", "-B", "-m", __name__, part]
    return dict(json.loads(subprocess.check_output([*box, *inside], cwd=_ROOT)))


class _Laptop:
    """Alice is logged in, and her card is in an event-driven reader of the system's pcscd."""

    def __init__(self) -> None:
        Path("/usr/sbin/policy-rc.d").unlink(missing_ok=True)
        Path("/etc/reader.conf.d/vpcd").unlink(missing_ok=True)
        Path("/etc/pam.d/testdm").write_text(
            "account required pam_permit.so\nsession required pam_systemd.so\n"
        )
        for user in ("alice", "bob"):
            host.run("useradd", "--create-home", user)
        host.apt("install", host.package())
        own = Issuer("alice")
        self._card = Card(certificate=own.certificate)
        self._card.applet.key = own.key
        self._reader = Reader()
        self._reader.insert(self._card)
        Server(self._reader, transport.Unix(_SOCKET)).switch_on()
        host.run("handlerd", "pair", "--socket", _SOCKET)
        host.run("systemctl", "restart", "pcscd")
        wait_for(lambda: any(r["state"] == "present" for r in host.status()["readers"]), "the card")
        host.run("handlerd", "enroll", "alice", "--trust-self-signed", "--pin-stdin", stdin=PIN)
        host.run("systemctl", "stop", *_UNITS)
        host.Session("alice", "sleep", "infinity", secret=None)
        self._signals = host.LockSignals()

    @contextmanager
    def running(self, monitor: str) -> Iterator[None]:
        units: tuple[str, ...] = _UNITS
        if monitor == "handlerd":
            host.run("systemctl", "start", *units)
        else:
            units, settings = (monitor,), Path("/run/peer.conf")
            settings.write_text(peer_settings(monitor, "loginctl lock-sessions"))
            argv = PEERS / monitor, f"config_file={settings}"
            host.run("systemd-run", "--collect", f"--unit={monitor}", *argv)
        time.sleep(1.5)  # card_eventmgr says nothing of what it has seen
        yield
        host.run("systemctl", "stop", *units)

    def removal(self, monitor: str) -> float:
        if monitor == "handlerd":
            wait_for(lambda: self._signals.authenticate(PIN) is None, "the login")
        time.sleep(0.1)
        before, start = self._signals.count(), time.perf_counter()
        self._reader.pull()
        time.sleep(0.1)  # so that our own polling takes no time from either monitor
        arrived: float = wait_for(lambda: self._signals.times[before:], "the Lock signal")[0]
        self._reader.insert(self._card)
        time.sleep(0.05)
        return (arrived - start) * 1000


def _take_turns() -> dict[str, list[float]]:
    laptop = _Laptop()
    times: dict[str, list[float]] = {"card_eventmgr": [], "handlerd": []}
    for monitor in [*times] * _ROUNDS:
        with laptop.running(monitor):
            times[monitor] += [laptop.removal(monitor) for _ in range(_REMOVALS)]
    return times


def _with_many_sessions() -> dict[str, list[float]]:
    """A removal that gives no Lock ends the run with an error."""
    laptop, times = _Laptop(), {}
    for count in (1, 1000):
        with host.remote_sessions("bob", count - 1), laptop.running("handlerd"):
            times[f"{count:,}"] = [laptop.removal("handlerd") for _ in range(5 * _REMOVALS)]
    return times


if __name__ == "__main__":
    if socket.gethostname() != "handlerd-test-box":
        sys.exit("This changes accounts and services. Run it with `scripts/benchmark logind`.")
    print(json.dumps(_take_turns() if sys.argv[1] == "logind" else _with_many_sessions()))
