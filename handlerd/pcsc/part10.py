"""The numbers and structures of PC/SC part 10, laid out as in pcsc-lite's reader.h."""

import struct
from enum import IntEnum, IntFlag

from handlerd.errors import Failure, Refusal

GET_FEATURES = 0x42000000 + 3400
# Two timeouts, three formats, the most and then the fewest digits, when the entry is complete,
# messages, their language and index, the T=1 prologue, and the length of the command.
VERIFY = struct.Struct("<BBBBBBBBBHB3xI")
# The same, with the offsets of the old and new PIN, what to ask for, and three message indices.
MODIFY = struct.Struct("<BBBBBBBBBBBBH3B3xI")
PIN_PROPERTIES = struct.Struct("<HBB")
MCT = struct.Struct("<BBH")  # source, destination, length
CONFIRM_NEW, ASK_OLD = 0x01, 0x02


class Feature(IntEnum):
    VERIFY_PIN_START = 0x01
    VERIFY_PIN_FINISH = 0x02
    MODIFY_PIN_START = 0x03
    MODIFY_PIN_FINISH = 0x04
    GET_KEY_PRESSED = 0x05
    VERIFY_PIN_DIRECT = 0x06
    MODIFY_PIN_DIRECT = 0x07
    MCT_READER_DIRECT = 0x08
    MCT_UNIVERSAL = 0x09
    IFD_PIN_PROPERTIES = 0x0A
    ABORT = 0x0B
    GET_TLV_PROPERTIES = 0x12
    CCID_ESC_COMMAND = 0x13


class Property(IntEnum):
    LCD_LAYOUT = 1
    VALIDATION = 2
    TIMEOUT_2 = 3
    MIN_PIN_SIZE = 6
    MAX_PIN_SIZE = 7
    MAX_APDU_DATA = 10
    VENDOR = 11
    PRODUCT = 12


class Validation(IntFlag):
    """What completes an entry."""

    FULL = 0x01
    OK_KEY = 0x02
    TIMEOUT = 0x04


class Pressed(IntEnum):
    NOTHING = 0x00
    BACKSPACE = 0x08
    CLEARED = 0x0A
    OK = 0x0D
    TIMED_OUT = 0x0E
    CANCEL = 0x1B
    DIGIT = 0x2B
    ABORTED = 0x40


class Outcome(IntEnum):
    """The reader's own status words. With each of them, the card has not seen a PIN."""

    TIMEOUT = 0x6400
    CANCELLED = 0x6401
    MISMATCH = 0x6402
    LENGTH = 0x6403
    FIREWALLED = 0x6404
    ABORTED = 0x6480
    BAD_PARAMETER = 0x6B80


def fields(data: bytes) -> dict[int, bytes]:
    """Tag, length and value, as features and properties come."""
    found = {}
    while data:
        if len(data) < 2 or len(data) < 2 + data[1]:
            raise Refusal(Failure.CARD_ERROR, "The reader's description of itself is cut short.")
        found[data[0]], data = data[2 : 2 + data[1]], data[2 + data[1] :]
    return found
