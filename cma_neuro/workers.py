"""Worker processes that start quickly, and that cannot outlive or hang the command.

joblib has no such backend: its default imports our libraries again in each worker, which takes as
long as most of these jobs, and the one that forks waits for ever on a worker that was killed.
"""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def make_pool(
    n_jobs: int, start_method: str | None = None, prepare: Callable[[], None] | None = None
) -> ProcessPoolExecutor:
    """Make a pool whose workers are forked where that is safe, and first call `prepare`."""
    method = start_method or ("fork" if sys.platform == "linux" else None)
    context = multiprocessing.get_context(method)
    return ProcessPoolExecutor(n_jobs, context, _start_worker, (prepare,))


def map_in_workers(
    function: Callable[[Item], Result], items: Sequence[Item], n_jobs: int
) -> list[Result]:
    """Apply `function` to each item, in up to `n_jobs` processes."""
    n_jobs = min(n_jobs, len(items))
    if n_jobs < 2 or multiprocessing.current_process().daemon:  # a daemon may have no children
        return list(map(function, items))
    with make_pool(n_jobs) as pool:
        return list(pool.map(function, items))


def _start_worker(prepare: Callable[[], None] | None) -> None:
    """Leave Ctrl-C to the parent process, and end when it does."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_follow_parent, daemon=True).start()
    if prepare:
        prepare()


def _follow_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
