r"""A reader's name is any bytes to pcscd, and text that D-Bus and JSON can carry to the rest of us.

Printable UTF-8 stays as it is, and so does a name that is all ASCII. Other bytes become \xNN, and
a literal \x becomes \x5cx, so two readers never get the same text.
"""

import re


def to_text(raw: bytes) -> str:
    raw = raw.replace(rb"\x", rb"\x5cx")
    return raw.decode() if raw.isascii() else _escape_unprintable(raw)


def to_bytes(name: str) -> bytes:
    return re.sub(rb"\\x([0-9a-f]{2})", lambda found: bytes([int(found[1], 16)]), name.encode())


def contains(name: str, part: str) -> bool:
    """Ignores case. `part` may have escapes, or the bytes that they stand for."""
    escaped = _escape_unprintable(_encode(part))
    return part.lower() in name.lower() or escaped.lower() in name.lower()


def _escape_unprintable(raw: bytes) -> str:
    return "".join(
        c if c.isprintable() else "".join(f"\\x{byte:02x}" for byte in _encode(c))
        for c in raw.decode(errors="surrogateescape")
    )


def _encode(text: str) -> bytes:
    return text.encode(errors="surrogateescape")
