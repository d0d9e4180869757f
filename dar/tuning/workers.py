"""Sharing the splits among threads, or among the workers of a joblib backend."""

import os
import sys
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from itertools import islice, pairwise
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from dar.assembly.problem import Split
from dar.solver.crew import Crew
from dar.solver.leap import BLOCK
from dar.solver.objectives import RowObjective
from dar.solver.sprinter import can_sprint
from dar.tuning.grids import POINTS
from dar.tuning.tracing import Course, Record, trace

# Below this many entries of [X, H], the time goes to Python and threads only get in the way.
_LEAST_THREADED = 200_000
# The same for the columns of a Gram matrix, whose cost along a path does not depend on the rows.
_LEAST_THREADED_GRAM = 800


def records(
    splits: Sequence[Split], course: Course, n_jobs: int | None, *, is_watched: bool
) -> Iterator[list[Record]]:
    """For each λ1, the record of every split. They are the same however the work is shared."""
    count, remote = _workers(splits, n_jobs)
    full = splits[0]
    if not remote and _shares_columns(splits) and can_sprint(full.objective, full.regularizer):
        with Crew(count) as crew:
            yield from trace(splits, course, crew)
        return
    batches = _batches(splits, count)
    if remote:
        blocks = _remote_blocks(batches, course, count)
    else:
        blocks = _local_blocks(batches, course, count, _turn_length(full, course, is_watched))
    for block in blocks:
        # A batch that diverged is short, and so ends them all.
        for point in zip(*block, strict=False):
            yield [record for batch in point for record in batch]
        if not all(block) or len({len(part) for part in block}) > 1:
            return


class _BlasLimit:
    """Holds BLAS to one thread while any fit is running, then restores the user's setting."""

    def __init__(self) -> None:
        self._lock, self._holders = threading.Lock(), 0
        self._limit: Any = None
        self.allowed = 1  # What the user's setting was.

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                blas = _blas()
                self.allowed = min(
                    (each["num_threads"] for each in blas.info()), default=os.cpu_count() or 1
                )
                self._limit = blas.limit(limits=1)
            self._holders += 1
        try:
            # Overflow in a trial step is expected. The solver tests for it and steps back.
            with np.errstate(all="ignore"), _interruptible():
                yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._limit.restore_original_limits()


blas_limit = _BlasLimit()


@contextmanager
def _interruptible() -> Iterator[None]:
    """A Ctrl-C that lands while a kernel hands back its arrays comes wrapped in SystemErrors."""
    try:
        yield
    except SystemError as error:
        cause: BaseException = error
        while cause.__cause__ is not None:
            cause = cause.__cause__
        if isinstance(cause, KeyboardInterrupt):
            raise cause from None
        raise


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (It brings a BLAS of its own, which must be found too.)

    return ThreadpoolController().select(user_api="blas")


def local_threads(n_jobs: int | None) -> int:
    """How many threads a fit may use in this process."""
    count, is_remote = _requested(n_jobs, blas_limit.allowed)
    return 1 if is_remote else count


def _requested(n_jobs: int | None, default: int) -> tuple[int, bool]:
    """The workers that `n_jobs` or joblib asks for, and whether they are other processes."""
    # joblib is slow to import, and until then nobody can have configured it.
    if n_jobs in (None, 1) and "joblib" not in sys.modules:
        return n_jobs or default, False
    import joblib

    backend, configured = joblib.parallel.get_active_backend(prefer="threads")
    if n_jobs is None and configured in (None, 1):
        return default, False
    count = max(backend.effective_n_jobs(configured if n_jobs is None else n_jobs), 1)
    return count, count > 1 and not getattr(backend, "uses_threads", False)


def _workers(splits: Sequence[Split], n_jobs: int | None) -> tuple[int, bool]:
    """How many workers share the splits, and whether they are other processes."""
    if len(splits) == 1:
        return 1, False
    default = blas_limit.allowed if _repays_threads(splits[0]) else 1
    count, is_remote = _requested(n_jobs, default)
    return min(count, len(splits)), is_remote


def _repays_threads(full: Split) -> bool:
    width = len(full.problem.scale)
    if full.trial.objective.is_gram and width < _LEAST_THREADED_GRAM:
        return False
    height = getattr(getattr(full.problem.sample, "columns", None), "height", 0)
    return height * width >= _LEAST_THREADED


def _shares_columns(splits: Sequence[Split]) -> bool:
    return all(split.problem is splits[0].problem for split in splits)


def _batches(splits: Sequence[Split], count: int) -> list[Sequence[Split]]:
    """Splits that share columns on the residual route go together, for one product at each λ."""
    objective = splits[0].trial.objective
    if not _shares_columns(splits) or not isinstance(objective, RowObjective):
        return [[split] for split in splits]
    # Splits that are left over go singly to whichever worker is free. Each must then read all
    # columns for itself, which on a wide design costs more than an uneven share does.
    is_wide = objective.columns.width > 2 * objective.columns.height
    batched = len(splits) if is_wide else len(splits) // count * count
    ends = [*(batched * i // count for i in range(count)), *range(batched, len(splits) + 1)]
    return [splits[start:end] for start, end in pairwise(ends)]


def _turn_length(split: Split, course: Course, is_watched: bool) -> int:
    """How many λ a batch solves before the next has its turn."""
    if course.may_stop:  # The last λ cost the most, so few should be solved beyond the stop.
        return 1
    if split.trial.objective.is_gram and not is_watched:
        # A fold's matrices stay in the cache, and the next reuses their memory.
        return len(course.lambdas) + 1
    return BLOCK


def _local_blocks(
    batches: list[Sequence[Split]], course: Course, count: int, length: int
) -> Iterator[list[Any]]:
    crew = Crew()  # It has no helpers, and serves to end the tracers.
    tracers = [trace(batch, course, crew) for batch in batches]

    def advance(tracer: Iterator[list[Record]], last: Future | None = None) -> list[list[Record]]:
        if last is not None:
            last.result()  # Tasks start in order, so it is running or done.
        return list(islice(tracer, length))

    while count == 1:
        yield list(map(advance, tracers))
    # Turns are queued ahead, so that no thread waits for the results to be read.
    with ThreadPoolExecutor(count, initializer=np.seterr, initargs=("ignore",)) as pool, crew:
        queued = deque([[pool.submit(advance, tracer) for tracer in tracers]])
        while True:
            turns = zip(tracers, queued[-1], strict=True)
            queued.append([pool.submit(advance, *turn) for turn in turns])
            if len(queued) * length > BLOCK:
                yield [future.result() for future in queued.popleft()]


def _remote_blocks(
    batches: list[Sequence[Split]], course: Course, count: int
) -> Iterator[list[Any]]:
    """A worker keeps no state, so it solves a whole grid, and starts again if that must grow."""
    import joblib

    done = 0
    for end in sorted({min(POINTS, len(course.lambdas)), len(course.lambdas)}):
        shortened = replace(course, lambdas=course.lambdas[:end])
        tasks = (joblib.delayed(_whole_trace)(batch, shortened) for batch in batches)
        yield [part[done:] for part in joblib.Parallel(count, max_nbytes=None)(tasks)]
        done = end


def _whole_trace(splits: Sequence[Split], course: Course) -> list[list[Record]]:
    with blas_limit.held():
        return list(trace(splits, course))
