"""Logs every PC/SC call of this process with its time, and at the end a summary."""

import atexit
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from handlerd.cards import names
from handlerd.logs import log
from handlerd.pcsc.library import scard

_CALLS = """EstablishContext ReleaseContext ListReaders GetStatusChange Connect Reconnect
Disconnect BeginTransaction EndTransaction Status Transmit Control"""
_totals: dict[str, list[float]] = defaultdict(lambda: [0, 0.0])
_thread = threading.local()


def start() -> None:
    for name in _CALLS.split():
        setattr(scard, f"SCard{name}", _traced(f"SCard{name}", getattr(scard, f"SCard{name}")))
    atexit.register(_summarise)


def _traced(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        began = time.perf_counter()
        result = function(*arguments)
        spent = (time.perf_counter() - began) * 1000
        code = result if isinstance(result, int) else result[0]
        facts = {"result": scard.SCardGetErrorMessage(code) if code else "ok"}
        if name == "SCardTransmit":
            facts |= _exchange(bytes(arguments[2]), bytes(result[1] or ()))
        elif name == "SCardControl":  # an escape can hold anything, so only the code is shown
            facts["code"] = f"{arguments[1]:08X}"
        elif name == "SCardConnect":
            facts["reader"] = arguments[1]
        log.info(name, ms=round(spent, 3), **facts)
        total = _totals[f"{name} {facts.get('apdu', '')}".strip()]
        total[:] = total[0] + 1, total[1] + spent
        return result

    return call


def _exchange(command: bytes, response: bytes) -> dict[str, str]:
    name = names.command_name(command)
    if name != "GET_RESPONSE":  # which goes on with the answer before it
        _thread.public = names.has_public_answer(command)
    data = response[:-2].hex(" ").upper()
    return {
        "apdu": name,
        "command": names.shown_command(command),
        "answer": data if getattr(_thread, "public", False) or not data else "(masked)",
        "status": response[-2:].hex().upper(),
    }


def _summarise() -> None:
    for call, (count, spent) in sorted(_totals.items(), key=lambda item: -item[1][1]):
        log.info("summary", call=call, count=count, ms=round(spent, 3))
