import os
import shutil
from pathlib import Path

import pytest

from handlerd.demo.stack import find_vpcd, wait_for
from handlerd.virtual.issuer import Issuer
from tests.conftest import SUITE
from tests.support.cards import PIN, Card
from tests.system.host import LOGIND, PASSWORD, Slot, apt, configure, output, package, run, sessions

if SUITE != "system":
    pytest.exit("Run these with scripts/test-system.")


@pytest.fixture(scope="session")
def laptop():
    """A machine with desktops and two users, as it is before handlerd."""
    Path("/usr/sbin/policy-rc.d").unlink(missing_ok=True)  # container images forbid services
    Path("/var/lib/man-db/auto-update").unlink(missing_ok=True)
    for excludes in Path("/etc/dpkg/dpkg.cfg.d").glob("*"):
        excludes.unlink()
    driver = shutil.copy(find_vpcd(), "/usr/local/lib")
    Path("/etc/reader.conf.d/vpcd").write_text(
        f'FRIENDLYNAME "Virtual PCD"\nDEVICENAME /dev/null:35963\nLIBPATH {driver}\n'
    )
    apt("install", *os.environ["DESKTOPS"].split())
    Path("/etc/pam.d/testdm").write_text(
        "auth required pam_permit.so\naccount required pam_permit.so\n"
        "session required pam_systemd.so\n"
    )
    for user in ("alice", "bob"):
        run("useradd", "--create-home", "--shell", "/bin/sh", user)
        run("chpasswd", stdin=f"{user}:{PASSWORD}\n")
    for display in (":1", ":2"):
        run("systemd-run", "Xvfb", display, "-ac", "-noreset", "-screen", "0", "640x360x24")
        wait_for(Path(f"/tmp/.X11-unix/X{display[1:]}").exists, "Xvfb")


@pytest.fixture(scope="session")
def yubikey(laptop):
    """Alice's, after the three commands of the install guide."""
    own = Issuer("alice")
    card = Card(certificate=own.certificate)
    card.applet.key = own.key
    apt("install", package())
    assert "pam_handlerd" not in Path("/etc/pam.d/common-auth").read_text()
    (slot := Slot()).insert(card)
    run("handlerd", "enroll", "alice", "--trust-self-signed", "--pin-stdin", stdin=PIN)
    run("pam-auth-update", "--enable", "handlerd")
    slot.pull()
    return card


@pytest.fixture
def slot(yubikey):
    """The first reader, with alice's card in it."""
    (slot := Slot()).insert(yubikey)
    yield slot
    print(output("journalctl", "--lines", "40"))
    for session in sessions():
        run("loginctl", "kill-session", "--signal=KILL", session, check=False)
    run("systemctl", "stop", "user@*.service")
    wait_for(lambda: not sessions(), "the sessions to end")
    slot.pull()
    configure("")
    yubikey.applet.pin.failures = 0


@pytest.fixture(scope="session")
def writable_sys(laptop):
    """Without this logind offers neither seats nor sleep. It is the container's own directory."""
    assert output("findmnt", "--noheadings", "--output=FSTYPE", "/sys") == "tmpfs"
    run("mount", "-o", "remount,rw", "/sys")


@pytest.fixture(scope="session")
def second_seat(writable_sys):
    """logind makes a seat for each device that udev's database says can master one."""
    Path("/run/udev/tags/master-of-seat").mkdir(parents=True)
    Path("/run/udev/tags/master-of-seat/c1:5").touch()
    Path("/run/udev/data").mkdir()
    Path("/run/udev/data/c1:5").write_text(
        "I:1\nE:ID_SEAT=seat1\nG:seat\nQ:seat\nG:master-of-seat\nQ:master-of-seat\nV:1\n"
    )
    run("systemctl", "restart", "systemd-logind")
    assert "seat1" in output("loginctl", "list-seats")
    return "seat1"


@pytest.fixture
def pretend_sleep(writable_sys):
    """logind's real sequence for a suspend, with a script in place of the kernel's part."""
    Path("/sys/power").mkdir(exist_ok=True)
    Path("/sys/power/state").write_text("mem\n")
    script, result = Path("/run/sleep.sh"), Path("/run/asleep")
    (drop_in := Path("/run/systemd/system/systemd-suspend.service.d")).mkdir(exist_ok=True)
    unit = f"[Service]\nIgnoreSIGPIPE=no\nExecStart=\nExecStart=/bin/sh {script}\n"
    (drop_in / "test.conf").write_text(unit)
    run("systemctl", "daemon-reload")
    run("systemctl", "restart", "systemd-logind")

    def sleep(commands):
        """What the commands print at the moment when the machine would be asleep."""
        script.write_text(f"({commands}) >{result}.new; mv {result}.new {result}")
        result.unlink(missing_ok=True)
        run("busctl", "call", *LOGIND, "Suspend", "b", "false")
        wait_for(result.exists, "the sleep")
        return result.read_text()

    return sleep
