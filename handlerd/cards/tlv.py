"""Encodes and decodes BER-TLV (ISO 7816-4)."""

from collections.abc import Iterator

from handlerd.cards.apdu import card_error


def encode(tag: int, value: bytes = b"") -> bytes:
    size = len(value)
    if size < 0x80:
        length = bytes([size])
    else:
        length = b"\x81" + bytes([size]) if size < 0x100 else b"\x82" + size.to_bytes(2)
    return tag.to_bytes((tag.bit_length() + 7) // 8) + length + value


def decode(data: bytes) -> dict[int, bytes]:
    return dict(items(data))


def items(data: bytes) -> Iterator[tuple[int, bytes]]:
    """One level of objects, with their tags. Padding between them (00 or FF) is skipped."""
    position = 0

    def take(count: int) -> bytes:
        nonlocal position
        position += count
        if position > len(data):
            raise card_error("a data object is cut short")
        return data[position - count : position]

    while position < len(data):
        tag = take(1)
        if tag in (b"\x00", b"\xff"):
            continue
        if tag[0] & 0x1F == 0x1F:
            tag += take(1)
            while tag[-1] & 0x80:
                tag += take(1)
        size = take(1)[0]
        if size >= 0x80:
            size = int.from_bytes(take(size & 0x7F))
        yield int.from_bytes(tag), take(size)


def field(data: bytes, tag: int) -> bytes:
    if (value := decode(data).get(tag)) is None:
        raise card_error(f"data object {tag:02X} is missing")
    return value
