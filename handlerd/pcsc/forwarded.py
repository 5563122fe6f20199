"""The readers whose token comes through a Unix socket, as one does that is forwarded over ssh."""

import re
from contextlib import suppress
from pathlib import Path

_ENTRIES = Path("/etc/reader.conf.d")
_OURS = re.compile(r'^FRIENDLYNAME "(.*)"\nDEVICENAME unix:.*\nLIBPATH .*/libifdhandlerd\.so', re.M)


def forwarded_readers() -> tuple[str, ...]:
    """Their names, as `handlerd pair --socket` wrote them for pcscd."""
    names: list[str] = []
    for path in _ENTRIES.glob("[!.]*"):
        with suppress(OSError):
            names += _OURS.findall(path.read_text(errors="replace"))
    return tuple(names)
