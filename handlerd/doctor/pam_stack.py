"""Reads the files in /etc/pam.d."""

import re
from pathlib import Path

DIRECTORY = Path("/etc/pam.d")
_MODULE = re.compile(r"^[^#\n]*pam_handlerd\.so", re.MULTILINE)
_MAIN_LINE = r"pam_handlerd\.so(?![ \t]+(keyring|password-follows|kerberos|replaces-password))"
_INCLUDE = re.compile(r"^\s*(?:@include|-?auth\s+(?:include|substack))\s+(\S+)", re.MULTILINE)


def read(path: Path) -> str:
    """Empty if it cannot be read."""
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def files_with_module() -> list[str]:
    paths = (path for path in sorted(DIRECTORY.glob("*")) if path.suffix != ".pam-old")
    return [path.name for path in paths if _MODULE.search(read(path))]


def has_line(pattern: str) -> bool:
    """In any service, and not in a comment."""
    paths = (path for path in DIRECTORY.glob("*") if path.suffix != ".pam-old")
    return any(re.search(rf"^[^#\n]*{pattern}", read(path), re.MULTILINE) for path in paths)


def has_option(option: str) -> bool:
    return has_line(rf"pam_handlerd\.so[^#\n]*[ \t]{option}\b")


def asks_for_pin() -> bool:
    return has_line(_MAIN_LINE)


def has_module(service: str, directory: Path = DIRECTORY) -> bool:
    """Whether this service uses our module, by itself or through the files that it includes."""
    names = [service]
    for name in names:
        if _MODULE.search(text := read(directory / name)):
            return True
        names += [other for other in _INCLUDE.findall(text) if other not in names]
    return False
