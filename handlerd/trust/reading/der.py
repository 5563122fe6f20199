"""Finding the elements in DER or BER, without parsing or copying them."""

from collections.abc import Iterator
from typing import NamedTuple

SEQUENCE, OID = 0x30, 0x06
FIRST_CONTEXT, SECOND_CONTEXT = 0xA0, 0xA1
_MAX_DEPTH = 20


class Element(NamedTuple):
    tag: int
    start: int
    body: int  # where its content starts
    end: int


def element(data: bytes, start: int = 0, depth: int = 0) -> Element:
    """Raises ValueError if it is cut short."""
    if start + 2 > len(data) or depth > _MAX_DEPTH:
        raise ValueError("cut short")
    size, body = data[start + 1], start + 2
    if size == 0x80:  # BER: it goes on until two zero bytes
        end = body
        while data[end : end + 2] != b"\0\0":
            end = element(data, end, depth + 1).end
        return Element(data[start], start, body, end + 2)
    if size > 0x80:
        body += size - 0x80
        size = int.from_bytes(data[start + 2 : body])
    if body + size > len(data):
        raise ValueError("cut short")
    return Element(data[start], start, body, body + size)


def children(data: bytes, parent: Element) -> Iterator[Element]:
    position = parent.body
    while position < parent.end and data[position]:
        yield (child := element(data, position))
        position = child.end
