"""The binary objects in a file, whether it is binary itself, PEM among other text, or base64."""

import base64
import re
from collections.abc import Iterator
from dataclasses import dataclass

from handlerd import files
from handlerd.trust.reading import der

# A word processor makes other dashes of the hyphens. Joined files have byte-order marks inside.
_DASHES = "[-\u2010-\u2015\u2212]"
_INVISIBLE = r"[\s\x1a\u200b\u2060\ufeff\ufffd]"
_MARKER = re.compile(rf"{_DASHES}{{1,5}} ?(BEGIN|END)\s([A-Z0-9#\s]{{1,40}}?) ?{_DASHES}{{1,5}}")
_DER_START = re.compile(rb"\x30(?:\x81.|\x82..|\x83...|\x84....)\x30", re.DOTALL)
SERIALIZED_STORE = b"\0\0\0\0CERT"  # how Windows starts an .sst file


@dataclass(frozen=True)
class Block:
    data: bytes | None  # None if its base64 is damaged
    label: str = ""
    line: int = 0
    commented_out: bool = False


def blocks(data: bytes) -> list[Block]:
    if (data[:1] == b"\x30" and data[1:2] >= b"\x80") or data.startswith(SERIALIZED_STORE):
        return [Block(data)]
    # PowerShell's >> appends UTF-16 to a file that is not.
    texts = files.decode(data, "replace"), files.decode(data.replace(b"\0", b""), "replace")
    text = max(texts, key=lambda text: len(_MARKER.findall(text)))
    if found := list(_pem(text)):
        return [*found, *_binary_among_text(data)]
    bare = _base64(text)
    return [Block(bare)] if bare and bare[0] == 0x30 else []


def _pem(text: str) -> Iterator[Block]:
    """Like OpenSSL, we take no block with text before it on its line. It may be indented."""
    markers, line, after_last, is_open = list(_MARKER.finditer(text)), 1, 0, False
    for marker, following in zip(markers, [*markers[1:], None], strict=False):
        between = text[after_last : marker.start()]
        line, after_last = line + between.count("\n"), marker.end()
        if marker[1] == "END" and not is_open:
            yield Block(None, " ".join(marker[2].split()), line)  # it has lost its first line
        if is_open := marker[1] == "BEGIN":
            commented_out = bool(re.sub(_INVISIBLE, "", between.rpartition("\n")[2]))
            body = text[marker.end() : following.start() if following else None]
            yield Block(_base64(body), " ".join(marker[2].split()), line, commented_out)


def _binary_among_text(data: bytes) -> Iterator[Block]:
    """As `cat base.pem delta.crl` leaves it. No UTF-8 has the bytes that DER starts with."""
    position = 0
    while found := _DER_START.search(data, position):
        try:
            position = der.element(data, found.start()).end
        except ValueError:
            yield Block(None)
            return
        yield Block(data[found.start() : position])


def _base64(text: str) -> bytes | None:
    text = re.sub(_INVISIBLE, "", text).rstrip("=")
    try:
        return base64.b64decode(text + "=" * (-len(text) % 4), validate=True)
    except ValueError:
        return None
