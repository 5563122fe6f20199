"""What the scenarios can do with any desktop, and what PAM has logged."""

import os
import pwd
import time
from pathlib import Path

from handlerd.demo import stack
from tests.system.host import output, run

SCREENSHOTS = Path("build/screenshots").absolute()
PASSWORD_FAILED = r"pam_unix\(.*:auth\): authentication failure"
PAM_STARTED = r"pam_warn\(.*:auth\)"  # conftest.py puts that module first


def wait_for(condition, what, seconds=15):
    """Most conditions here start a process, so they are polled slowly."""
    return stack.wait_for(lambda: condition() or time.sleep(0.15), what, seconds)


def logged(pattern):
    run("journalctl", "--sync")
    return len(output("journalctl", "--quiet", "--output=cat", "--grep", pattern).splitlines())


def as_user(user, *argv, **environment):
    account = pwd.getpwnam(user)
    runtime = f"/run/user/{account.pw_uid}"
    usual = {
        "PATH": os.environ["PATH"],
        "HOME": account.pw_dir,
        "XDG_RUNTIME_DIR": runtime,
        "DBUS_SESSION_BUS_ADDRESS": f"unix:path={runtime}/bus",
    }
    return output(*argv, user=user, group=account.pw_gid, env=usual | environment)


def pids(user, program):
    return output("pgrep", "--uid", user, "--exact", "--runstates", "R,S,D", program).split()


class Desktop:
    """Alice's. A subclass has `locked`, `unlock`, `nudge`, `type` and `_capture`."""

    is_greeter = False
    shows_prompt = True
    asks_twice = True  # it shows a second question of the same PAM conversation
    pause = 1.0  # from the start of PAM until the prompt takes keys, which X11 lockers do not show
    _answered = 0

    def wait_until_locked(self):
        wait_for(lambda: self.locked, "the lock")

    def expect_new_prompt(self):
        self._answered = logged(PAM_STARTED)

    @property
    def asking(self):
        return logged(PAM_STARTED) > self._answered

    def prompt(self):
        """Wake the screen, until a PAM conversation has begun that has not been answered."""
        wait_for(lambda: self.nudge() or self.asking, "the prompt")
        time.sleep(self.pause)

    def prompt_again(self):
        """After a failure."""
        self.prompt()

    def second_question(self):
        time.sleep(2 * self.pause)

    def answer(self, text):
        self.expect_new_prompt()
        self.type(f"{text}\n")

    def screenshot(self, name):
        self._capture(SCREENSHOTS / f"{os.environ['DESKTOP']}-{name}.png")
