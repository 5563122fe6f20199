"""pam_handlerd.so through real libpam and pamtester. /etc/pam.d is covered in our namespace."""

import functools
import os
import select
import subprocess
import tempfile
from pathlib import Path

import pytest

from handlerd.demo import namespace
from tests.support import ACCOUNTS
from tests.support.remote import SANITIZE, asan

ROOT = Path(__file__).parents[2]
CODES = {
    "successfully authenticated": "SUCCESS",
    "Authentication failure": "AUTH_ERR",
    "cannot retrieve authentication info": "AUTHINFO_UNAVAIL",
    "User not known": "USER_UNKNOWN",
    "Permission denied": "PERM_DENIED",
    "maximum number of retries": "MAXTRIES",
    "System error": "SYSTEM_ERR",  # which pam_exec gives for a wrong password
    "Conversation error": "CONV_ERR",
    "Error in service module": "SERVICE_ERR",
}
# PAM_IGNORE falls through to pam_permit, so a module that returned it would be seen to succeed.
ALONE = "auth requisite {module}\nauth required pam_permit.so\n"


FIRST_RELEASE = "24ac2b4"


@functools.cache
def _private_pam_d():
    namespace.cover(Path("/etc/pam.d"))


@functools.cache
def build(kind):
    """The module as it is, "sanitized", or as it was "released"."""
    (out := Path(tempfile.mkdtemp(dir="/run"))).chmod(0o755)
    source = ROOT / "native/pam"
    if kind == "released":
        argv = ["git", "-c", "safe.directory=*", "archive", FIRST_RELEASE, "native/pam"]
        if (old := subprocess.run(argv, cwd=ROOT, capture_output=True)).returncode:
            pytest.skip("needs the git history, for the first release's module")
        subprocess.run(["tar", "x", "--no-same-owner", "-C", out], input=old.stdout, check=True)
        source = out / "native/pam"
    flags = [f"CFLAGS={SANITIZE}"] * (kind == "sanitized")
    subprocess.run(["make", "-s", "-C", source, f"OUT={out}", *flags], check=True)
    return out / "pam_handlerd.so"


class Conversation:
    def __init__(self, argv, uid, environment):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        self.process = subprocess.Popen(argv, user=uid, env=os.environ | environment, **pipes)
        self.shown = ""

    def expect(self, text):
        while text not in self.shown:
            assert select.select([self.process.stdout], [], [], 30)[0], self.shown
            data = os.read(self.process.stdout.fileno(), 4096)
            assert data, self.shown
            self.shown += data.decode()
        return self

    def answer(self, prompt, text):
        self.expect(prompt)
        self.process.stdin.write(os.fsencode(text) + b"\n")
        self.process.stdin.flush()
        return self

    @property
    def code(self):
        """Ends the input, and waits for the result."""
        self.shown += self.process.communicate(timeout=30)[0].decode()
        assert "Sanitizer" not in self.shown, self.shown
        assert "runtime error" not in self.shown, self.shown
        (code,) = [name for text, name in CODES.items() if text in self.shown]
        assert (self.process.returncode == 0) == (code == "SUCCESS")
        return code


class Pam:
    """Calling it starts a conversation. `kind` is that of the module, or "user" for no root."""

    def __init__(self, kind="plain"):
        self.unprivileged = kind == "user"
        self.module = build("plain" if self.unprivileged else kind)
        self._environment = {"LC_ALL": "C"} | (asan() if kind == "sanitized" else {})
        _private_pam_d()

    def __call__(
        self,
        user="alice",
        options="",
        stack=ALONE,
        service="test",
        items=(),
        caller="alice",
        flags="",
        before=(),
        steps=("authenticate",),
    ):
        Path("/etc/pam.d", service).write_text(stack.format(module=f"{self.module} {options}"))
        argv = [*before, "pamtester", *items, service, user, *(step + flags for step in steps)]
        return Conversation(
            argv, ACCOUNTS[caller] if self.unprivileged else None, self._environment
        )


def profile(name):
    """A shipped profile as the only primary lines of a stack."""
    lines = (ROOT / "etc/pam" / name).read_text().partition("Auth:\n")[2].splitlines()
    text = "".join(f"auth {line.strip()}\n" for line in lines)
    return text.replace("=end", "=done").replace("pam_handlerd.so", "{module}")


def password_module(desk, password):
    """It takes what we leave, or else asks. `passwords_tried` says what it was given."""
    (expected := desk.directory / "password").write_bytes(os.fsencode(password))
    (tried := desk.directory / "tried").touch()
    tried.chmod(0o666)
    (check := desk.directory / "check").write_text(
        f"#!/bin/sh\necho >>{tried}; tr -d '\\0' | tee -a {tried} | cmp -s - {expected}\n"
    )
    check.chmod(0o755)
    return f"pam_exec.so quiet expose_authtok {check}"


def passwords_tried(desk):
    return (desk.directory / "tried").read_text().splitlines()[1:]


def with_password(desk, password):
    """Our profile's line, then a password module."""
    return f"{profile('handlerd')}auth required {password_module(desk, password)}\n"
