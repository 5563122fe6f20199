"""The agent locks through a real logind, and the daemon runs under the real bus policy."""

import shutil
import subprocess
from pathlib import Path

from handlerd.token.stack import HANDLERD, wait_for
from tests.support.desk import Desk
from tests.support.peer import BUS, NAME


def run(*argv):
    return subprocess.run(argv, check=True, capture_output=True, text=True).stdout


def open_session(user, kind, service="local"):
    def sessions():
        return {line.split()[0] for line in run("loginctl", "--no-legend").splitlines()}

    before = sessions()
    seat = ["-E", "XDG_SEAT=seat0"] if service == "local" else []
    run(
        *("systemd-run", "-p", f"User={user}", "-p", f"PAMName={service}", *seat),
        *("-E", f"XDG_SESSION_TYPE={kind}", "-E", "XDG_SESSION_CLASS=user", "sleep", "600"),
    )
    return wait_for(lambda: sessions() - before, "the session")


def test_only_the_owners_local_graphical_logins_are_locked(tmp_path, monkeypatch):
    for user in ("alice", "bob"):
        run("useradd", user)
    Path("/etc/pam.d/local").write_text(
        "auth required pam_permit.so\naccount required pam_permit.so\n"
        "session required pam_systemd.so\n"
    )
    graphical = open_session("alice", "x11") | open_session("alice", "wayland")
    open_session("alice", "tty")
    open_session("bob", "x11")
    shutil.copy(f"etc/dbus/{NAME}.conf", "/etc/dbus-1/system.d")
    with Desk(tmp_path) as desk:
        monkeypatch.delenv("DBUS_SYSTEM_BUS_ADDRESS")
        desk.peer = desk.new_peer()
        desk.peer.call("ReloadConfig", **BUS)
        desk.start_pcscd()
        desk.start_daemon()
        desk.start("agent", [*HANDLERD, "lock-agent"], lambda: "following" in desk.log("agent"))
        desk.log_in(desk.enrolled())
        desk.pull()
        (locked,) = wait_for(lambda: desk.events("agent", "locked"), "the lock")
    assert set(locked["sessions"]) == graphical
