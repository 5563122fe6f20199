"""How a person logs in on this machine, and changing that."""

import asyncio
import os
import pwd
import shutil
import subprocess
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from handlerd.config import Config
from handlerd.doctor import gpg, lock, pam_stack
from handlerd.errors import Refusal

_PROFILES = Path("/usr/share/pam-configs")
_NEEDS_THE_PASSWORD = r"pam_(gnome_keyring|kwallet5?|ecryptfs|fscrypt|mount)\.so"


@dataclass(frozen=True)
class Login:
    has_profiles: bool = False  # for pam-auth-update
    takes_pin: bool = False
    opens_keyring: bool = False
    has_keyring: bool = False
    has_desktop: bool = False  # that is open now
    may_log_out: bool = False
    gpg_holds_tokens: bool = False
    in_directory: bool = False  # the account has no password on this machine


def examine(account: pwd.struct_passwd, config: Config) -> Login:
    has_desktop = False
    with suppress(Refusal):
        has_desktop = bool(asyncio.run(lock.open_sessions(account.pw_name)))
    return Login(
        has_profiles=bool(shutil.which("pam-auth-update")) and (_PROFILES / "handlerd").exists(),
        takes_pin=pam_stack.asks_for_pin(),
        opens_keyring=pam_stack.has_option("keyring"),
        has_keyring=pam_stack.has_line(_NEEDS_THE_PASSWORD),
        has_desktop=has_desktop,
        may_log_out="logout" in (config.lock_action, config.escalation),
        gpg_holds_tokens=any(finding.status != "ok" for finding in gpg.sharing(account)),
        in_directory=not has_local_password(account.pw_name),
    )


def profiles(login: Login, with_keyring: bool) -> list[str]:
    """The options for pam-auth-update. A keyring that the PIN cannot open needs the password at
    the first login."""
    if with_keyring:
        wanted = ["handlerd", "handlerd-keyring"]
        wanted += ["handlerd-keyring-directory"] * login.in_directory
        return ["--disable", "handlerd-unlock-only", "--enable", *wanted]
    if login.takes_pin:
        return []
    return ["--enable", "handlerd-unlock-only" if login.has_keyring else "handlerd"]


def has_local_password(user: str) -> bool:
    with suppress(OSError):
        entries = (line.split(":") for line in Path("/etc/shadow").read_text().splitlines())
        return any(entry[0] == user and entry[1:] and entry[1][:1] == "$" for entry in entries)
    return False


def is_password(user: str, password: str) -> bool:
    """By pam_unix's own helper, which counts no failure."""
    argv, text = ["/usr/sbin/unix_chkpwd", user, "nonull"], os.fsencode(password) + b"\0"
    return subprocess.run(argv, input=text, check=False).returncode == 0
