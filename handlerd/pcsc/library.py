"""pyscard's `scard`, with the four calls that carry a reader's name replaced by our own.

pyscard fails on a name that is not UTF-8, and corrupts its memory when it waits on one that is not
ASCII. The replacements call libpcsclite directly. They have pyscard's arguments and results, with
names spelled as in `names`.
"""

import ctypes
from collections.abc import Sequence
from ctypes import byref, c_char, c_char_p, c_long, c_ubyte, c_ulong, c_void_p
from functools import cache
from typing import Any

from smartcard import scard

from handlerd.pcsc import names

__all__ = ["scard"]

_AUTOALLOCATE = -1
_MAX_NAME = 128
_Atr = c_ubyte * 33


class _ReaderState(ctypes.Structure):
    _fields_ = (
        ("name", c_char_p),
        ("user_data", c_void_p),
        ("known_state", c_ulong),
        ("state", c_ulong),
        ("atr_size", c_ulong),
        ("atr", _Atr),
    )


@cache
def _function(name: str) -> Any:
    # pyscard has loaded the library by this name, so its handles are valid here.
    function = ctypes.CDLL("libpcsclite.so.1")[name]
    function.restype = c_long
    return function


def _list_readers(context: int, _groups: Sequence[str]) -> tuple[int, list[str]]:
    """The library allocates the list: asking for its size first would race with a new reader."""
    found, size = c_void_p(), c_ulong(_AUTOALLOCATE)
    if code := _function("SCardListReaders")(c_long(context), None, byref(found), byref(size)):
        return code, []
    listed = ctypes.string_at(found, size.value)
    _function("SCardFreeMemory")(c_long(context), found)
    return code, [names.to_text(raw) for raw in listed.split(b"\0") if raw]


def _get_status_change(
    context: int, milliseconds: int, known: Sequence[tuple[str, int]]
) -> tuple[int, list[tuple[str, int, list[int]]]]:
    readers = (_ReaderState * len(known))()
    for reader, (name, state) in zip(readers, known, strict=True):
        reader.name, reader.known_state = names.to_bytes(name), state & ~scard.SCARD_STATE_CHANGED
    code = _function("SCardGetStatusChange")(
        c_long(context), c_ulong(milliseconds), readers, c_ulong(len(known))
    )
    return code, [
        (name, reader.state, reader.atr[: reader.atr_size])
        for reader, (name, _) in zip(readers, known, strict=True)
    ]


def _connect(context: int, name: str, mode: int, protocols: int) -> tuple[int, int, int]:
    card, protocol = c_long(), c_ulong()
    request = c_long(context), names.to_bytes(name), c_ulong(mode), c_ulong(protocols)
    code = _function("SCardConnect")(*request, byref(card), byref(protocol))
    return code, card.value, protocol.value


def _status(card: int) -> tuple[int, str, int, int, list[int]]:
    name, name_size = (c_char * _MAX_NAME)(), c_ulong(_MAX_NAME)
    atr = _Atr()
    state, protocol, atr_size = c_ulong(), c_ulong(), c_ulong(len(atr))
    code = _function("SCardStatus")(
        c_long(card), name, byref(name_size), byref(state), byref(protocol), atr, byref(atr_size)
    )
    return code, names.to_text(name.value), state.value, protocol.value, atr[: atr_size.value]


scard.SCardListReaders = _list_readers
scard.SCardGetStatusChange = _get_status_change
scard.SCardConnect = _connect
scard.SCardStatus = _status
