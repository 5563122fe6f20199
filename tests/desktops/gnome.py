"""gdm's greeter, and a whole GNOME session begun from it. Both shells run without a monitor."""

import json
import shutil
import time
from pathlib import Path

from tests.desktops.desktop import Desktop, as_user, pids, wait_for
from tests.system.host import PASSWORD, Session, output, run, sessions

_GREETER = "Debian-gdm"
_RETURN, _ESCAPE, _SHIFT = 0xFF0D, 0xFF1B, 0xFFE1
# --unsafe-mode allows Eval, through which the tests press keys and read the prompt.
_WRAPPER = """#!/bin/sh
LP_NUM_THREADS=1 exec /usr/libexec/gnome-shell --headless --wayland --no-x11 \
    --virtual-monitor 800x600 --unsafe-mode "$@"
"""


class Shell(Desktop):
    user = ""
    pause = 0.5
    _PROMPT = "Main.screenShield._dialog?._authPrompt"

    def _call(self, *method):
        name = "org.gnome.Shell"
        for pid in pids(self.user, "gnome-shell")[:1]:
            variables = Path(f"/proc/{pid}/environ").read_text().split("\0")
            bus = dict(v.split("=", 1) for v in variables if v.startswith("DBUS_SESSION_BUS_AD"))
            path = "/" + name.replace(".", "/")
            argv = ["busctl", "--user", "--json=short", "call", name, path, name, *method]
            if reply := as_user(self.user, *argv, **bus):
                return json.loads(reply)["data"]
        return False, ""

    def evaluate(self, script):
        """None if the shell is not there yet, or the script fails."""
        succeeded, result = self._call("Eval", "s", script)
        return json.loads(result) if succeeded and result else None

    def _wait_for_start(self):
        wait_for(lambda: self.evaluate("!Main.layoutManager._startingUp"), "GNOME Shell", 90)
        self._press(_SHIFT)  # the first key of a new keyboard is lost

    def _press(self, *keys):
        assert self.evaluate(f"""
            globalThis.keyboard ??= global.stage.context.get_backend().get_default_seat()
                .create_virtual_device(imports.gi.Clutter.InputDeviceType.KEYBOARD_DEVICE);
            for (const key of {list(keys)}) for (const down of [1, 0])
                keyboard.notify_keyval(imports.gi.GLib.get_monotonic_time(), key, down);
            true""")

    def type(self, text):
        self._press(*(_RETURN if character == "\n" else ord(character) for character in text))

    def second_question(self):
        """The shell holds an answer back until its messages have been shown long enough."""
        hint = f"{self._PROMPT}._entry.hint_text"
        wait_for(lambda: "Type yes" in self.evaluate(hint), "the second question")
        time.sleep(self.pause)

    @property
    def message(self):
        return self.evaluate(f"{self._PROMPT}._message.text")

    def _capture(self, path):
        file = f"/tmp/screenshot-{self.user}.png"
        assert self.evaluate(f"""(async () => {{
            const stream = imports.gi.Gio.File.new_for_path("{file}").replace(null, false, 0, null);
            await new imports.gi.Shell.Screenshot().screenshot(false, stream);
            return stream.close(null);
        }})()""")
        shutil.copy(file, path)


class Greeter(Shell):
    """It counts as locked for as long as alice has no session."""

    user, is_greeter = _GREETER, True

    def __init__(self):
        shutil.move("/usr/bin/gnome-shell", "/usr/libexec/gnome-shell")
        Path("/usr/bin/gnome-shell").write_text(_WRAPPER)
        Path("/usr/bin/gnome-shell").chmod(0o755)
        self._start()

    def _start(self):
        run("systemctl", "reset-failed")
        run("systemctl", "start", "gdm")
        self._wait_for_start()
        wait_for(lambda: self._shows("_userSelectionBox"), "the list of users")

    def _shows(self, part):
        return self.evaluate(f"Main.screenShield._dialog.{part}.visible")

    @property
    def locked(self):
        return not sessions("alice")

    def log_out(self):
        """Without virtual terminals, gdm does not come back to its greeter by itself."""
        run("systemctl", "stop", "gdm")
        for user in ("alice", _GREETER):
            run("loginctl", "kill-user", "--signal=KILL", user, check=False)
            wait_for(lambda user=user: not output("pgrep", "--uid", user), f"{user} to be gone")
        wait_for(lambda: self.locked, "the session to end")
        self._start()

    def nudge(self):
        if self._shows("_userSelectionBox"):
            self.type("\n")


class Gnome(Shell):
    user = "alice"

    def __init__(self):
        greeter = Greeter()
        greeter.expect_new_prompt()
        greeter.prompt()
        greeter.answer(PASSWORD)
        self._wait_for_start()
        self.evaluate("Main.welcomeDialog?.close(); Main.overview.hide()")
        self.session = Session.existing("alice")

    @property
    def locked(self):
        return {True: True, False: False}[self.evaluate("Main.screenShield.locked")]

    def wait_until_locked(self):
        wait_for(lambda: self.evaluate("Main.screenShield._shortLightbox.active"), "a dark screen")

    def unlock(self):
        self.dismiss()  # or gdm would keep that PAM conversation open
        run("loginctl", "unlock-session", self.session.id)

    def nudge(self):
        if not self.evaluate(f"!!{self._PROMPT}"):
            self.type("\n")

    def dismiss(self):
        self.expect_new_prompt()
        self._press(_ESCAPE)
        wait_for(lambda: self.evaluate(f"!{self._PROMPT}"), "the clock")

    def choose_in_indicator(self, number, picture):
        """Entry 0 says the state."""
        button = "Main.panel.statusArea.handlerd"
        wait_for(lambda: self.evaluate(f"{button}.visible"), "the indicator")
        self.evaluate(f"Main.overview.hide(); {button}.menu.open()")
        time.sleep(3 * self.pause)
        self.screenshot(picture)
        self.evaluate(f"{button}.menu._getMenuItems()[{number}].activate(null)")
