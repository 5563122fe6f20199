"""A day of sudo, unlocks, signed commits and ssh, with the desktop's own gpg."""

import os
import pwd
import subprocess
from pathlib import Path

import pytest

from handlerd.trust.certificates import to_der
from handlerd.virtual.issuer import Issuer
from tests.desktops.desktop import wait_for
from tests.support.cards import PIN, shipping
from tests.support.gpg import SHARED, Workday
from tests.system.host import PASSWORD, run

HOME = Path("/home/alice")


def as_alice(*argv, stdin=None):
    """As a program in her desktop: pcscd serves only the session in the foreground."""
    options = "--user", "--machine=alice@", "--quiet", "--pipe", "--wait"
    argv = ["systemd-run", *options, "--expand-environment=no", *argv]
    done = subprocess.run(argv, input=stdin or "", capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.on("gnome")
@pytest.mark.parametrize("model", ["YubiKey 5.4", "YubiKey 5.7"])
@pytest.mark.parametrize("applet", ["piv", "openpgp"])
def test_workday(alice, desktop, model, applet):
    token = shipping(model, openpgp=True, owner=f"{model} {applet}")
    own = Issuer("alice")
    token.chip.piv.key, token.chip.piv.certificate = own.key, to_der(own.certificate)
    alice.slot.insert(token)
    how = "--trust-self-signed", "--pin-stdin", "--profile", applet
    run("handlerd", "enroll", "alice", *how, stdin=PIN)
    Path("/etc/sudoers.d/alice").write_text("alice ALL=(ALL) ALL\nDefaults !fqdn\n")
    run("rm", "-rf", HOME / ".gnupg", HOME / "work")
    day = Workday(HOME, as_alice)
    (HOME / ".gnupg/scdaemon.conf").write_text(SHARED)
    for path in (HOME / ".gnupg", *(HOME / ".gnupg").iterdir(), HOME / "questions"):
        os.chown(path, pwd.getpwnam("alice").pw_uid, -1)

    def unlock(text):
        desktop.prompt()
        desktop.answer(text)
        wait_for(lambda: not desktop.locked, "the desktop to open")

    def sudo(text):
        as_alice("sudo", "--stdin", "--reset-timestamp", "true", stdin=f"{text}\n")

    def lock_and_unlock(text):
        desktop.expect_new_prompt()
        run("loginctl", "lock-sessions")
        desktop.wait_until_locked()
        unlock(text)

    try:
        unlock(PIN)
        day.start()
        day.work()
        for step in (sudo, lock_and_unlock, sudo):
            step(PASSWORD)
            assert day.work() == 0
            step(PIN)
            assert day.work() in ((1, 2) if applet == "piv" else (0,))
    finally:
        as_alice("gpgconf", "--kill", "all")
