"""Logging to standard error: readable on a terminal, one JSON object a line otherwise."""

import atexit
import functools
import logging
import os
import queue
import sys
import threading
from contextlib import suppress
from typing import Any

import structlog
from structlog.typing import EventDict, FilteringBoundLogger, Processor

from handlerd.text import printable

log: FilteringBoundLogger = structlog.get_logger()
audit: FilteringBoundLogger = structlog.get_logger(audit=True)

_BACKLOG = 10_000


class _Sink:
    """Writes on a thread of its own, so that a stalled log reader cannot delay a lock."""

    def __init__(self) -> None:
        self._lines: queue.Queue[str | None] = queue.Queue(_BACKLOG)
        self._dropped = 0
        self._thread = threading.Thread(target=self._write, name="log", daemon=True)
        self._thread.start()
        atexit.register(self._drain)

    def info(self, line: str | None) -> None:
        try:
            self._lines.put_nowait(line)
        except queue.Full:
            self._dropped += 1

    debug = warning = error = critical = info

    def _write(self) -> None:
        while (line := self._lines.get()) is not None:
            data = f"{line}\n".encode(errors="backslashreplace")
            try:
                while data:
                    data = data[os.write(2, data) :]
            except OSError:
                self._dropped += 1
                continue
            if self._dropped and self._lines.empty():
                dropped, self._dropped = self._dropped, 0
                log.warning("log lines dropped", count=dropped)

    def _drain(self) -> None:
        self.info(None)
        self._thread.join(1)


class _Libraries(logging.Handler):
    """Sends the messages of asyncio and other libraries to our log."""

    def emit(self, record: logging.LogRecord) -> None:
        log.error(record.getMessage(), library=record.name, exc_info=record.exc_info)


def _escape(_logger: Any, _level: str, event: EventDict) -> EventDict:
    return {
        key: printable(value) if isinstance(value, str) and key != "exception" else value
        for key, value in event.items()
    }


def _with_priority(_logger: Any, level: str, line: Any) -> str:
    """The journal takes this prefix off, and marks and filters the line by it."""
    priority = {"critical": 2, "error": 3, "exception": 3, "warning": 4}.get(level, 6)
    return f"<{priority}>{line}"


@functools.cache
def configure() -> None:
    # Tracebacks are formatted as plain text first: the richer ones print local variables.
    processors: list[Processor] = [
        structlog.processors.add_log_level,
        structlog.processors.format_exc_info,
    ]
    if sys.stderr.isatty():
        processors += [
            structlog.processors.TimeStamper("%H:%M:%S", utc=False),
            _escape,
            structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback),
        ]
    else:
        processors += [structlog.processors.TimeStamper("iso"), structlog.processors.JSONRenderer()]
        with suppress(OSError):
            stream = os.fstat(2)
            if os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}":
                processors.append(_with_priority)
    sink = _Sink()
    structlog.configure(
        processors=processors,
        wrapper_class=structlog.make_filtering_bound_logger("info"),
        logger_factory=lambda: sink,
        cache_logger_on_first_use=True,
    )
    logging.getLogger().addHandler(_Libraries(logging.ERROR))
