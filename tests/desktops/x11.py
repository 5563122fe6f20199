"""The desktops that run under Xvfb, each in a real logind session."""

import itertools
import os
import shlex
import time
from configparser import ConfigParser
from pathlib import Path

from tests.desktops.desktop import Desktop, as_user, pids, wait_for
from tests.system.host import Session, output, run

os.environ["DISPLAY"] = ":1"
_KDE_SETTINGS, _NO_IDLE_LOCK = Path("/etc/xdg/kscreenlockerrc"), "[Daemon]\nAutolock=false\n"


class XDesktop(Desktop):
    """There is no session manager, so the package's autostart entry is run from here."""

    command = ""
    kind = "x11"
    name = "none"
    _positions = itertools.cycle(("100", "400", "700"))

    def __init__(self, **environment):
        run("systemd-run", "Xvfb", ":1", "-ac", "-noreset", "-screen", "0", "800x600x24")
        wait_for(lambda: output("xdotool", "getmouselocation"), "Xvfb")
        entry = ConfigParser()
        entry.read("/etc/xdg/autostart/handlerd-session.desktop")
        script = (
            "cd; dbus-update-activation-environment --systemd DISPLAY; "
            f"{entry['Desktop Entry']['Exec']} & exec {self.command}"
        )
        self.session = Session(
            "alice",
            *("sh", "-c", script),
            kind=self.kind,
            secret=None,
            DISPLAY=":1",
            LANG="C.UTF-8",
            XDG_SESSION_DESKTOP=self.name,
            XDG_CURRENT_DESKTOP=self.name,
            **environment,
        )
        wait_for(self._started, "the desktop")

    def _started(self):
        return pids("alice", "xss-lock")

    def unlock(self):
        run("loginctl", "unlock-session", self.session.id)

    def nudge(self):
        run("xdotool", "mousemove", next(self._positions), "100")

    def type(self, text):
        run("xdotool", "type", "--delay", "40", text.removesuffix("\n"))
        if text.endswith("\n"):
            run("xdotool", "key", "Return")

    def _capture(self, path):
        pipeline = f"xwd -root -silent | xwdtopnm | pnmtopng >{shlex.quote(str(path))}"
        run("bash", "-o", "pipefail", "-c", pipeline)


class Xsecurelock(XDesktop):
    command = "xss-lock -- xsecurelock"

    @property
    def locked(self):
        return bool(pids("alice", "xsecurelock"))


class I3lock(XDesktop):
    """It has no prompt: it starts PAM after Enter, and gives every question the same answer."""

    command = "xss-lock -- i3lock --nofork"
    shows_prompt = asks_twice = False

    @property
    def locked(self):
        return bool(pids("alice", "i3lock"))

    def prompt(self):
        time.sleep(self.pause)

    def prompt_again(self):
        time.sleep(6)  # it ignores keys during PAM's delay, and for 2 s more


class Screensaver(XDesktop):
    """One that says on the session bus whether it is active."""

    service = ""

    def call(self, *method):
        path = "/" + self.service.replace(".", "/")
        argv = ["busctl", "--user", "--auto-start=no", "call", self.service, path, self.service]
        return as_user("alice", *argv, *method)

    def _started(self):
        return self.call("GetActive")

    @property
    def locked(self):
        return {"b true": True, "b false": False}[self.call("GetActive")]


class Xfce(Screensaver):
    command, name, service = "xfce4-screensaver", "xfce", "org.xfce.ScreenSaver"

    def disable_locking(self, disabled):
        xfconf = ["org.xfce.Xfconf", "/org/xfce/Xfconf", "org.xfce.Xfconf", "SetProperty", "ssv"]
        setting = ["xfce4-screensaver", "/lock/enabled", "b", str(int(not disabled))]
        as_user("alice", "busctl", "--user", "call", *xfconf, *setting)


class Cinnamon(Screensaver):
    command, name, service = "cinnamon-screensaver --hold", "cinnamon", "org.cinnamon.ScreenSaver"

    def disable_locking(self, disabled):
        run("groupadd", "--force", "nopasswdlogin")
        run("gpasswd", "--add" if disabled else "--delete", "alice", "nopasswdlogin")


class Kde(Screensaver):
    """KWin, which holds Plasma's locker, in a window."""

    command = "kwin_wayland --x11-display :1 --width 800 --height 600"
    kind, name, service = "wayland", "KDE", "org.freedesktop.ScreenSaver"
    pause = 2.0

    def __init__(self):
        _KDE_SETTINGS.write_text(_NO_IDLE_LOCK)
        super().__init__(KWIN_COMPOSE="Q", QT_QUICK_BACKEND="software")
        self.nudge()
        window = output("xdotool", "getmouselocation").rpartition("window:")[2]
        run("xdotool", "windowfocus", window)

    def lock_for_idleness(self):
        """After the shortest time that KDE allows, a minute. Its grace time is then 15 minutes."""
        try:
            self._configure("[Daemon]\nAutolock=true\nTimeout=1\nLockGrace=900\n")
            self.nudge()
            wait_for(lambda: self.session.get("LockedHint") == "yes", "the idle lock", 90)
        finally:
            _KDE_SETTINGS.write_text(_NO_IDLE_LOCK)

    def stop_locking_for_idleness(self):
        self._configure(_NO_IDLE_LOCK)

    def _configure(self, settings):
        _KDE_SETTINGS.write_text(settings)
        place = ["org.kde.screensaver", "/ScreenSaver", "org.kde.screensaver"]
        as_user("alice", "busctl", "--user", "call", *place, "configure")
