"""Threads that take jobs off the hands of the one that drives a path.

Python is slow when threads take turns at it, so one thread runs nearly all of it, and the helpers
run kernels. The driver also runs jobs whenever it would otherwise wait, first the one it needs.
"""

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

import numpy as np

Result = TypeVar("Result")


class Cancelled(Exception):
    """Ends a job whose results are no longer wanted."""


class Crew:
    """`size` counts the driver. Helpers live for the length of a `with` block."""

    def __init__(self, size: int = 1) -> None:
        self.size, self._is_dismissed = size, False
        self._waiting: SimpleQueue[tuple[Callable[[], Any], Future] | None] = SimpleQueue()
        self._helpers = [threading.Thread(target=self._help, daemon=True) for _ in range(size - 1)]

    def __enter__(self) -> "Crew":
        for helper in self._helpers:
            helper.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._is_dismissed = True
        for _helper in self._helpers:
            self._waiting.put(None)
        for helper in self._helpers:
            helper.join()

    def heed_dismissal(self) -> None:
        """A long job calls this often, so that it ends soon after the `with` block does."""
        if self._is_dismissed:
            raise Cancelled

    def start(self, job: Callable[[], Result]) -> Callable[[], Result]:
        """Returns the way to get the job's result. Call that once."""
        if self.size == 1:
            result = job()  # At once, while what the job reads is still in the cache.
            return lambda: result
        future: Future[Result] = Future()
        self._waiting.put((job, future))
        return partial(self._await, job, future)

    def map(self, function: Callable[[Any], Result], items: Iterable[Any]) -> list[Result]:
        return [result() for result in [self.start(partial(function, item)) for item in items]]

    def _await(self, own: Callable[[], Result], wanted: Future[Result]) -> Result:
        if wanted.cancel():  # No helper has begun it, and the jobs before it can wait.
            return own()
        while not wanted.done():
            try:
                job, future = self._waiting.get_nowait()  # type: ignore[misc]
            except Empty:
                break
            if future.set_running_or_notify_cancel():
                future.set_result(job())
        return wanted.result()

    def _help(self) -> None:
        with np.errstate(all="ignore"):
            for job, future in iter(self._waiting.get, None):
                if not future.set_running_or_notify_cancel():
                    continue
                try:
                    self.heed_dismissal()
                    future.set_result(job())
                except BaseException as error:
                    future.set_exception(error)


SOLO = Crew()
