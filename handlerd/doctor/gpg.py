"""Checks that gpg shares the token with other programs."""

import pwd
import re
import shutil
from collections.abc import Iterator
from pathlib import Path

from handlerd import files
from handlerd.doctor import Finding
from handlerd.errors import Refusal

_NEEDED = ("disable-ccid", "pcsc-shared")
_SCDAEMON = ("/usr/lib/gnupg/scdaemon", "/usr/libexec/scdaemon")


def sharing(account: pwd.struct_passwd) -> Iterator[Finding]:
    """Only for someone who has used gpg, on a machine where it can talk to cards."""
    own = Path(account.pw_dir, ".gnupg/scdaemon.conf")
    try:
        if not (any(map(shutil.which, _SCDAEMON)) and files.exists(own.parent)):
            return
        paths = filter(files.exists, (Path("/etc/gnupg/scdaemon.conf"), own))
        text = "\n".join(files.read_text(path, 64 << 10) for path in paths)
    except Refusal as refusal:
        yield Finding("gpg", "warning", str(refusal), "sudo handlerd doctor")
        return
    if missing := [name for name in _NEEDED if not re.search(rf"^\s*{name}\s*$", text, re.M)]:
        lines = " ".join(missing)
        fix = f"printf '%s\\n' {lines} >>~/.gnupg/scdaemon.conf && gpgconf --kill scdaemon"
        detail = "Once gpg has used the token, the PIN works only after you plug it in again."
        yield Finding("gpg", "warning", detail, fix)
    else:
        yield Finding("gpg", "ok", "It shares the token with other programs.")
