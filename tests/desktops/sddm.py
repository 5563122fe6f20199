"""sddm's greeter, and a whole Plasma session with KWallet that is begun from it, under Xvfb."""

import os
import time
from pathlib import Path

from tests.desktops import x11
from tests.desktops.desktop import as_user, pids, wait_for
from tests.system.host import PASSWORD, Session, output, run, sessions

_TRAY_ICON = "860", "672"
_FILES = {
    "/usr/local/bin/X": """#!/bin/bash
while (($#)); do [[ $1 == -displayfd ]] && fd=$2; shift; done
exec Xvfb -displayfd "$fd" -ac -noreset -screen 0 1024x700x24
""",
    "/etc/sddm.conf.d/test.conf": """[General]
DisplayServer=x11
GreeterEnvironment=QT_QUICK_BACKEND=software
InputMethod=
[X11]
ServerPath=/usr/local/bin/X
[Wayland]
SessionDir=/none
[Theme]
Current=breeze
""",
    "/etc/environment": "QT_QUICK_BACKEND=software\nKWIN_COMPOSE=N\n",
    "/etc/xdg/kscreenlockerrc": "[Daemon]\nAutolock=false\n",
    "/etc/xdg/baloofilerc": "[Basic Settings]\nIndexing-Enabled=false\n",
}


class Greeter(x11.XDesktop):
    """It counts as locked for as long as alice has no session. It starts PAM after Enter, and
    gives every question the same answer."""

    shows_prompt = asks_twice = False
    is_greeter = True

    def __init__(self):
        for name, content in _FILES.items():
            Path(name).parent.mkdir(exist_ok=True)
            Path(name).write_text(content)
        Path("/usr/local/bin/X").chmod(0o755)
        os.environ["DISPLAY"] = ":0"
        self._start()

    def _start(self):
        run("systemctl", "reset-failed")
        run("systemctl", "start", "sddm")
        wait_for(lambda: output("pgrep", "--full", "sddm-greeter"), "the greeter", 60)
        names = "xdotool", "search", "--onlyvisible", "--name", ".*", "getwindowname", "%@"
        wait_for(lambda: "greeter" in output(*names).lower(), "its window", 60)
        time.sleep(3 * self.pause)

    @property
    def locked(self):
        return not sessions("alice")

    def log_out(self):
        run("systemctl", "stop", "sddm")
        for user in ("alice", "sddm"):
            run("loginctl", "kill-user", "--signal=KILL", user, check=False)
            wait_for(lambda user=user: not output("pgrep", "--uid", user), f"{user} to be gone")
        wait_for(lambda: self.locked, "the session to end")
        self._start()

    def prompt(self):
        run("xdotool", "mousemove", "490", "422", "click", "1")
        run("xdotool", "key", "ctrl+a")
        time.sleep(self.pause)

    def prompt_again(self):
        time.sleep(5)  # PAM's delay
        self.prompt()


class Plasma(x11.Kde):
    def __init__(self):
        greeter = Greeter()
        greeter.prompt()
        greeter.answer(PASSWORD)
        wait_for(lambda: pids("alice", "plasmashell") and self._started(), "Plasma", 120)
        self.session = Session.existing("alice")
        time.sleep(5 * self.pause)

    def choose_in_indicator(self, number, picture):
        """Entry 0 says the state, and the keys pass over it."""
        watcher = "org.kde.StatusNotifierWatcher"
        items = "get-property", watcher, "/StatusNotifierWatcher", watcher
        listed = "busctl", "--user", *items, "RegisteredStatusNotifierItems"
        wait_for(lambda: "handlerd" in as_user("alice", *listed), "the tray to have the icon")
        run("xdotool", "mousemove", *_TRAY_ICON, "click", "3")
        time.sleep(self.pause)
        self.screenshot(picture)
        run("xdotool", "key", *["Down"] * number, "Return")
