"""The container, driven as an administrator and its users would drive a laptop."""

import json
import os
import socket
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

from handlerd.demo.stack import READERS, wait_for
from handlerd.virtual.vpcd import Inserted
from tests.support.peer import BUS, PATH, Peer
from tests.support.terminal import Terminal

PASSWORD = "correct horse"
VPCD_PORT = 35963
REMOTE = ("-h", "localhost.example")  # only a label; nothing connects to it
LOGIND = ("org.freedesktop.login1", "/org/freedesktop/login1", "org.freedesktop.login1.Manager")


def run(*argv, check=True, stdin="", **options):
    done = subprocess.run(argv, input=stdin, capture_output=True, text=True, **options)
    assert not (check and done.returncode), f"{argv}: {done.stdout}{done.stderr}"
    return done


def output(*argv, **options):
    return run(*argv, check=False, **options).stdout.strip()


def apt(*arguments, **options):
    cache = f"Dir::Cache::archives={Path('build/apt').absolute()}"
    flags = [
        "--yes",
        "--no-install-recommends",
        "-o",
        cache,
        "-o",
        "Dpkg::Options::=--force-unsafe-io",
    ]
    return run("apt-get", *flags, *arguments, **options)


def package():
    (path,) = Path("dist").absolute().glob("*.deb")
    return path


def status():
    return json.loads(output("handlerd", "status", "--json") or "{}")


def configure(text):
    Path("/etc/handlerd/conf.d/test.toml").write_text(text)
    before = len(journal("reloaded"))
    run("systemctl", "reload", "handlerd")
    wait_for(lambda: len(journal("reloaded")) > before, "the agent to reload")


def next_event(event, cause):
    before = len(journal(event))
    cause()
    return wait_for(lambda: journal(event)[before:], event)[0]


def journal(event, *filters):
    """The lock agent's events of this name."""
    lines = output("journalctl", "-u", "handlerd-lock", "-o", "cat", *filters).splitlines()
    return [e for e in (json.loads(x) for x in lines if x.startswith("{")) if e["event"] == event]


class Slot:
    """A reader of the system's own pcscd."""

    def __init__(self, number=0):
        self._number, self._inserted = number, None

    def _state(self):
        return {r["name"]: r["state"] for r in status().get("readers", [])}.get(
            READERS[self._number]
        )

    def insert(self, card):
        wait_for(lambda: self._state() == "empty", "the reader")
        self._inserted = Inserted(
            card, socket.create_connection(("127.0.0.1", VPCD_PORT + self._number))
        )
        self.wait_until_read()
        return card

    def wait_until_read(self):
        wait_for(lambda: self._state() == "present", "the card")

    def pull(self):
        """False if there was no card."""
        inserted, self._inserted = self._inserted, None
        if inserted:
            inserted.pull()
            wait_for(lambda: self._state() == "empty", "the card to leave")
        return bool(inserted)


def authenticate(user, secret):
    """The PAM conversation of a greeter or a lock screen."""
    run("pamtester", "common-auth", user, "authenticate", "setcred", stdin=f"{secret}\n")


@contextmanager
def remote_sessions(user, count):
    """Real logind sessions that name a remote host. Nothing connects to it."""
    Path("/etc/pam.d/far").write_text(
        "session required pam_systemd.so\nsession required pam_exec.so /usr/bin/sleep infinity\n"
    )
    argv, started = ["pamtester", "-I", f"rhost={REMOTE[1]}", "far", user, "open_session"], []
    try:
        while len(started) < count:
            started.extend([subprocess.Popen(argv) for _ in range(min(50, count - len(started)))])
            wait_for(lambda: len(sessions(user)) >= len(started), "the sessions", 120)
        yield
    finally:
        run("loginctl", "kill-user", "--signal=KILL", user, check=False)
        for process in started:
            process.kill()
            process.wait()
        wait_for(lambda: not sessions(user), "the sessions to end", 120)


def main_pid(unit):
    return int(output("systemctl", "show", "--value", "--property=MainPID", unit))


def forget_losses():
    """Both services start as after a boot."""
    run("systemctl", "stop", "handlerd", "handlerd-lock")
    for path in Path("/run").glob("handlerd*/*.json"):
        path.unlink()
    run("systemctl", "start", "handlerd", "handlerd-lock")


class LockSignals(Peer):
    """Notes when logind tells any session to lock."""

    def __init__(self):
        self.times = []
        super().__init__()
        self.call("RemoveMatch", "s", f"type='signal',path='{PATH}'", **BUS)
        self.call("AddMatch", "s", f"type='signal',sender='{LOGIND[0]}',member='Lock'", **BUS)

    def _collect(self, message):
        if message.member == "Lock":
            self.times.append(time.perf_counter())

    def count(self):
        """Of all that logind has sent so far."""
        name, path, interface = LOGIND
        self.call("ListSeats", destination=name, path=path, interface=interface)
        return len(self.times)


class Session:
    """A real logind session, in which a command runs. No `secret`: PAM has been passed already."""

    def __init__(self, user, *argv, kind="x11", seat="seat0", secret=PASSWORD, **environment):
        self.user, self.environment = user, environment
        if secret:
            authenticate(user, secret)
        before = sessions()
        variables = {"XDG_SESSION_TYPE": kind, "XDG_SESSION_CLASS": "user", "XDG_SEAT": seat}
        variables |= environment
        settings = [f"--setenv={name}={value}" for name, value in variables.items()]
        run(
            "systemd-run",
            f"--property=User={user}",
            "--property=PAMName=testdm",
            *settings,
            *argv,
        )
        (self.id,) = wait_for(lambda: sessions(user) - before, "the session")

    @classmethod
    def existing(cls, user):
        session = cls.__new__(cls)
        session.user, (session.id,) = user, sessions(user)
        return session

    def get(self, name):
        return output("loginctl", "show-session", "--value", f"--property={name}", self.id)

    def runs(self, program):
        return bool(output("pgrep", "--uid", self.user, "--exact", "--runstates", "R,S,D", program))

    def wait_for_a_listener(self):
        """Until something has subscribed to this session's signals."""
        path = output("busctl", "call", *LOGIND, "GetSession", "s", self.id).split('"')[1]
        stats = (
            "org.freedesktop.DBus",
            "/org/freedesktop/DBus",
            "org.freedesktop.DBus.Debug.Stats",
        )
        wait_for(lambda: path in output("busctl", "call", *stats, "GetAllMatchRules"), "a locker")

    @property
    def ended(self):
        return self.get("State") in ("", "closing")


@contextmanager
def console_login(user, *options):
    """A shell from login(1), in a session that claims to be graphical."""
    login = ["login", "-p", *options, "-f", user]
    with Terminal(program=["env", "XDG_SESSION_TYPE=x11", *login]) as terminal:
        terminal.expect("$ ")
        yield terminal


def sessions(user=None):
    """Ids of logins; newer systemd also lists each user's service manager."""
    rows = [line.split() for line in output("loginctl", "--no-legend").splitlines()]
    return {row[0] for row in rows if user in (None, row[2]) and "manager" not in " ".join(row)}


class XDesktop(Session):
    """xss-lock and xsecurelock, under Xvfb."""

    def __init__(self, user, display, *options, secret=PASSWORD, starts_after=None, **more):
        """With `starts_after`, the desktop is still starting until that file exists."""
        argv = ["xss-lock", *options, "--", "xsecurelock"]
        if starts_after:
            script = f"until test -e {starts_after}; do sleep 0.05; done; exec {' '.join(argv)}"
            argv = ["sh", "-c", script]
        super().__init__(user, *argv, secret=secret, DISPLAY=display, **more)
        if not starts_after:
            self.wait_for_a_listener()

    @property
    def locked(self):
        return self.runs("xsecurelock") and self.get("LockedHint") == "yes"

    def press(self, *arguments):
        run("xdotool", *arguments, env=os.environ | self.environment)

    def screenshot(self, name):
        pipeline = f"xwd -root -silent | xwdtopnm | pnmtopng >build/screenshots/{name}.png"
        run("bash", "-o", "pipefail", "-c", pipeline, env=os.environ | self.environment)
