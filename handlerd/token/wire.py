"""The messages of NIST IR 7206, appendix D, and our two more. See native/ifd/README.md."""

from enum import IntEnum
from typing import Any

MAX_FIELD = 65548  # an extended APDU


class Function(IntEnum):
    CREATE_CHANNEL = 1
    CLOSE_CHANNEL = 2
    GET_CAPABILITIES = 3
    SET_CAPABILITIES = 4
    SET_PROTOCOL = 5
    POWER = 6
    TRANSMIT = 7
    OLD_CONTROL = 8
    PRESENCE = 9
    CONTROL = 10
    SLOT_EVENTS = 11


class Code(IntEnum):
    SUCCESS = 0
    POWER_UP = 500
    POWER_DOWN = 501
    RESET = 502
    UNKNOWN_TAG = 600
    COMMUNICATION_ERROR = 612
    NOT_SUPPORTED = 614
    PRESENT = 615
    NOT_PRESENT = 616
    INSUFFICIENT_BUFFER = 618


# D is a number of four bytes, B one of one byte, and V bytes after their length. A request begins
# with the slot's number, and a reply with the response code.
REQUESTS = dict(enumerate(["DD", "D", "DDD", "DDV", "DDBBBB", "DDD", "DDDVD", "DVD", "D"], 1))
REQUESTS |= {Function.CONTROL: "DDVD", Function.SLOT_EVENTS: "D"}
REPLIES = dict(enumerate(["D", "D", "DV", "D", "D", "DV", "DVDD", "DV", "D", "DV", "DD"], 1))


class WireError(Exception):
    pass


def encode(layouts: dict[int, str], function: int, *values: Any) -> bytes:
    parts = [bytes([function])]
    for kind, value in zip(layouts[function], values, strict=True):
        number = len(value) if kind == "V" else value
        parts += [number.to_bytes(1 if kind == "B" else 4, "little"), value if kind == "V" else b""]
    return b"".join(parts)


def decode(layouts: dict[int, str], data: bytes) -> tuple[Function, list[Any], bytes] | None:
    """The first message and what follows it, or None if it is incomplete."""
    if not data:
        return None
    if data[0] not in layouts:
        raise WireError(f"there is no function {data[0]}")
    values: list[Any] = []
    end = 1
    for kind in layouts[data[0]]:
        start, end = end, end + (1 if kind == "B" else 4)
        if end > len(data):
            return None
        values.append(number := int.from_bytes(data[start:end], "little"))
        if kind == "V":
            if number > MAX_FIELD:
                raise WireError(f"a field of {number} bytes is over the limit of {MAX_FIELD}")
            values[-1], end = data[end : end + number], end + number
    return None if end > len(data) else (Function(data[0]), values, data[end:])
