"""A thread for work that may block forever."""

import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

T = TypeVar("T")


class Worker:
    """Runs jobs one at a time, in order. Unlike an executor, a stuck job cannot delay our exit."""

    def __init__(self, name: str) -> None:
        self._jobs: queue.SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None] = (
            queue.SimpleQueue()
        )
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)
        self._thread.start()

    def submit(self, job: Callable[[], T]) -> Future[T]:
        future: Future[T] = Future()
        self._jobs.put((future, job))
        return future

    def close(self, wait: float = 0) -> None:
        """End the thread after the jobs that it already has, waiting this many seconds at most."""
        self._jobs.put(None)
        self._thread.join(wait)

    def _run(self) -> None:
        while item := self._jobs.get():
            self._do(*item)
            del item  # a job may hold a PIN

    @staticmethod
    def _do(future: Future[T], job: Callable[[], T]) -> None:
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(job())
            except Exception as error:  # noqa: BLE001 - handed to whoever waits
                future.set_exception(error)
