"""A converted applet: the ZIP archive that the Java Card converter writes."""

import io
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path

from handlerd import files
from handlerd.cards.manager import MAX_CODE
from handlerd.errors import bad_setup

# In the order of loading. The descriptor and debug components stay off the card.
_COMPONENTS = (
    "Header Directory Import Applet Class Method StaticField Export ConstantPool RefLocation"
)
_MAGIC = bytes.fromhex("DECAFFED")
_DAMAGED = (zipfile.BadZipFile, zlib.error, ValueError, LookupError, EOFError, RuntimeError)


@dataclass(frozen=True)
class Cap:
    package: bytes
    applet: bytes
    code: bytes


def load(path: Path) -> Cap:
    try:
        with zipfile.ZipFile(io.BytesIO(files.read_bytes(path, 4 << 20))) as archive:
            members = {name.rpartition("/")[2]: name for name in archive.namelist()}
            parts = {
                name: archive.open(member).read(MAX_CODE + 1)
                for name in _COMPONENTS.split()
                if (member := members.get(f"{name}.cap"))
            }
        header, applets = parts["Header"], parts["Applet"]
        cap = Cap(header[13:][: header[12]], applets[5:][: applets[4]], b"".join(parts.values()))
        if header[3:7] != _MAGIC or not all(5 <= len(a) <= 16 for a in (cap.package, cap.applet)):
            raise ValueError
    except _DAMAGED:
        raise bad_setup(f"{path}: not a CAP file with an applet in it") from None
    if len(cap.code) > MAX_CODE:
        raise bad_setup(f"{path}: its code is larger than the limit of {MAX_CODE >> 10} KiB")
    return cap
