"""What a pairing leaves behind: the host's address on the token, a reader entry on the host."""

import os
import re
from pathlib import Path

from handlerd import files
from handlerd.errors import bad_setup

READER_ENTRY = Path("/etc/reader.conf.d/handlerd-token")
DRIVER = Path("/usr/lib/handlerd/libifdhandlerd.so")


def address(text: str) -> str:
    if not re.fullmatch(r"[0-9A-F]{2}(:[0-9A-F]{2}){5}", text := text.strip().upper()):
        raise bad_setup(f"{text!r:.40} is not a Bluetooth address like 00:1A:7D:DA:71:13")
    return text


def host_file() -> Path:
    home = os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config"
    return Path(home, "handlerd/token-host")


def paired_host() -> str:
    if not host_file().exists():
        raise bad_setup("This token has no host yet; run `handlerd pair --as-token`.")
    return address(files.read_text(host_file(), 1024))


def reader_entry(name: str, device: str, driver: Path = DRIVER) -> str:
    """A pcscd that cannot read one entry does not start, so nothing doubtful goes in."""
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9 ._-]{0,59}", name):
        raise bad_setup(f"{name!r:.70} is not a name of up to 60 letters, digits and spaces")
    if not re.fullmatch(r"l2cap:[0-9A-F:@]+|unix:/[A-Za-z0-9/._@-]{1,106}", device):
        raise bad_setup(f"pcscd cannot take {device!r:.130}; use a short path of plain letters")
    if not driver.exists():
        raise bad_setup(f"{driver} is missing; install handlerd's package, which has the driver")
    return f'FRIENDLYNAME "{name}"\nDEVICENAME {device}\nLIBPATH {driver}\n'


def check_writable(path: Path) -> None:
    if not os.access(next(parent for parent in path.parents if parent.exists()), os.W_OK):
        raise bad_setup(f"{path}: Permission denied; run this as root")


def save(path: Path, text: str) -> None:
    try:
        files.make_directory(path.parent, 0o755)
        files.write_atomically(path, text.encode(), 0o644)
    except OSError as error:
        raise bad_setup(f"{path}: {error.strerror}") from None
