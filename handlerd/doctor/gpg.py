"""Checks that gpg shares the token with other programs."""

import os
import pwd
import shlex
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path

from handlerd import files
from handlerd.doctor import Finding
from handlerd.errors import Refusal, bad_setup

# Without the last, gpg 2.4 switches to PIV by itself, and then asks for the PIN at each signature.
_NEEDED = ("disable-ccid", "pcsc-shared", "disable-application piv")
_SCDAEMON = ("/usr/lib/gnupg/scdaemon", "/usr/libexec/scdaemon")


def is_used_by(account: pwd.struct_passwd) -> bool:
    """Whether this person has used gpg, on a machine where it can talk to cards."""
    return any(map(shutil.which, _SCDAEMON)) and os.path.isdir(Path(account.pw_dir, ".gnupg"))


def sharing(account: pwd.struct_passwd) -> Iterator[Finding]:
    if not is_used_by(account):
        return
    try:
        missing = _missing(account)
    except Refusal as refusal:
        yield Finding("gpg", "warning", str(refusal), "sudo handlerd doctor")
        return
    if not missing:
        yield Finding("gpg", "ok", "It shares the token with other programs.")
        return
    detail = "Once gpg has used the token, the PIN works only after you plug it in again."
    if missing == [_NEEDED[-1]]:
        detail = "gpg 2.3 and later may use PIV too, and then ask for the PIN at each signature."
    yield Finding("gpg", "warning", detail, _fix(missing))


def share(account: pwd.struct_passwd) -> None:
    """Add the missing settings. It runs as that person, since their files may be links."""
    as_them = ["runuser", "--user", account.pw_name, "--"] * (os.geteuid() != account.pw_uid)
    argv = [*as_them, "env", "-u", "GNUPGHOME", f"HOME={account.pw_dir}"]
    if subprocess.run([*argv, "sh", "-c", _fix(_missing(account))], check=False).returncode:
        raise bad_setup("gpg's settings could not be changed; `handlerd doctor` has the command.")


def _missing(account: pwd.struct_passwd) -> list[str]:
    paths = Path("/etc/gnupg/scdaemon.conf"), Path(account.pw_dir, ".gnupg/scdaemon.conf")
    text = "\n".join(files.read_text(path, 64 << 10) for path in filter(files.exists, paths))
    present = {" ".join(line.lower().split()) for line in text.split("\n")}
    return [line for line in _NEEDED if line not in present]


def _fix(missing: list[str]) -> str:
    """Each line starts with a line break, in case the file ends without one."""
    lines = shlex.join([*missing, ""])
    return f"printf '\\n%s' {lines} >>~/.gnupg/scdaemon.conf && gpgconf --kill scdaemon"
