"""What surrounds a public call: its one thread pool, the limit on BLAS, and NumPy's warnings."""

import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from dar.plan import threads_for_pass

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass
class Call:
    """The resources of one public call, which the calls inside it share."""

    workers: int = 1
    is_requested: bool = False  # Whether the user chose that number.
    is_remote: bool = False  # Whether the workers are a joblib backend's processes.
    user_errstate: Mapping[str, Any] = field(default_factory=np.geterr)
    notices: set[str] = field(default_factory=set)
    pool: ThreadPoolExecutor | None = None
    is_over: bool = False


# Not an argument, because passes also start from plugins, through the properties of a `Design`.
_call = ContextVar[Call | None]("call", default=None)
_in_pool = ContextVar("in_pool", default=False)
_blas_lock = threading.Lock()
_user_blas_threads = 1


@contextmanager
def running(n_jobs: int | None = None) -> Iterator[None]:
    """Enter a public call. Unless it is interrupted, no thread that it starts outlives it."""
    with ExitStack() as stack:
        if (outer := _call.get()) is None or n_jobs is not None:
            call = _new_call(n_jobs, stack.enter_context(_one_blas_thread()))
            if outer is not None:
                call.user_errstate, call.notices = outer.user_errstate, outer.notices
            stack.callback(_call.reset, _call.set(call))
            stack.callback(_end, call)
        # Overflow in a trial step is expected. The solver tests for it and steps back.
        stack.enter_context(np.errstate(all="ignore"))
        try:
            yield
        except SystemError as error:
            # A Ctrl-C that lands while a kernel returns its arrays comes wrapped in SystemErrors.
            cause: BaseException = error
            while cause.__cause__ is not None:
                cause = cause.__cause__
            if isinstance(cause, KeyboardInterrupt):
                raise cause from None
            raise


def current_call() -> Call:
    return _call.get() or Call()


def raise_if_cancelled() -> None:
    """Long work calls this often, so that the pool's threads stop soon after an error."""
    if (call := _call.get()) and call.is_over:
        raise CancelledError


def notify(message: str) -> None:
    """Print to the standard error, once in a call."""
    notices = current_call().notices
    if message not in notices and sys.stderr is not None:
        notices.add(message)
        print(f"dar: {message}", file=sys.stderr, flush=True)


def thread_map(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`function` of each item, in order, on the call's threads if it has several."""
    call, items = current_call(), list(items)
    if min(call.workers, len(items)) < 2 or call.is_remote or _in_pool.get():
        return list(map(function, items))

    def task(item: Item) -> Result:
        _in_pool.set(True)
        with np.errstate(all="ignore"):
            return function(item)

    call.pool = call.pool or ThreadPoolExecutor(call.workers, "dar")
    futures = [call.pool.submit(copy_context().run, task, item) for item in items]
    return [future.result() for future in futures]


def interruptibly(function: Callable[[], Result]) -> Result:
    """The result of work that may spend seconds in LAPACK, which does not hear Ctrl-C.

    After Ctrl-C the caller is free at once, and the work ends at its next `raise_if_cancelled`.
    """
    function = np.errstate(**np.geterr())(function)  # Before NumPy 2 that belongs to a thread.
    with ExitStack() as stack:
        pool = ThreadPoolExecutor(1, "dar")
        stack.callback(pool.shutdown, wait=False)
        result = pool.submit(copy_context().run, function).result()
        pool.shutdown()
    return result


def map_pieces(
    function: Callable[[Item], Result], pieces: Iterable[Item], entries: int
) -> list[Result]:
    """`function` of each piece of a matrix with so many entries.

    The caller cuts the pieces, so no result depends on the number of threads.
    """
    pieces, threads = list(pieces), min(current_call().workers, threads_for_pass(entries))
    if threads < 2 or not pieces:
        return list(map(function, pieces))
    length = -(-len(pieces) // (4 * threads))  # A thread that is held up leaves runs to the others.
    runs = (pieces[start : start + length] for start in range(0, len(pieces), length))
    return [each for run in thread_map(lambda run: list(map(function, run)), runs) for each in run]


def _new_call(n_jobs: int | None, blas_threads: int) -> Call:
    # joblib is slow to import, and until then nobody can have configured it.
    if n_jobs in (None, 1) and "joblib" not in sys.modules:
        return Call(n_jobs or blas_threads, n_jobs is not None)
    from joblib.parallel import get_active_backend

    backend = get_active_backend(prefer="threads")[0]
    is_remote = not getattr(backend, "uses_threads", False)
    n_jobs = n_jobs or get_active_backend()[1] or (-1 if is_remote else None)
    if n_jobs is None:
        return Call(blas_threads)
    workers = max(backend.effective_n_jobs(n_jobs), 1)
    return Call(workers, True, is_remote and (workers > 1 or n_jobs != 1))


def _end(call: Call) -> None:
    call.is_over = True
    if call.pool is not None:
        call.pool.shutdown(cancel_futures=True)


@contextmanager
def _one_blas_thread() -> Iterator[int]:
    """Hold BLAS to one thread, since folds make better use of the cores. Gives the user's limit.

    threadpoolctl lets only the thread that set a limit lift it. So of overlapping calls only the
    first sets one, and it lifts it when it ends.
    """
    global _user_blas_threads
    with ExitStack() as stack:
        if _blas_lock.acquire(blocking=False):
            stack.callback(_blas_lock.release)
            limits = [library["num_threads"] for library in _blas().info()]
            _user_blas_threads = max(limits, default=os.cpu_count() or 1)
            if _user_blas_threads > 1:
                stack.enter_context(_blas().limit(limits=1))
        yield _user_blas_threads


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (It brings a BLAS of its own, which must be found too.)

    return ThreadpoolController().select(user_api="blas")
