"""Worker processes that neither outlive the command nor hang it."""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

from cma_neuro.errors import CmaError

#: Fewer items than this for each worker do not repay starting it.
_CHUNK = 8

Item = TypeVar("Item")
Result = TypeVar("Result")
Job = Callable[[], Any]
#: The work of each `forked_map` that is running, where its workers find it.
_INHERITED: dict[int, Callable[[int], Any]] = {}


def _start_worker() -> None:
    """Leave Ctrl-C to the parent, and follow it if it is killed."""

    def follow_parent() -> None:
        parent = multiprocessing.parent_process()
        if parent is not None:
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=follow_parent, daemon=True).start()


@contextlib.contextmanager
def worker_pool(size: int, start_method: str | None = None) -> Iterator[ProcessPoolExecutor]:
    """Forked where that is safe, which spares each worker a second of imports."""
    method = start_method or ("fork" if sys.platform == "linux" else None)
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(size, multiprocessing.get_context(method), _start_worker)
    try:
        yield pool
    except BrokenProcessPool:
        raise CmaError(
            "A worker process was killed, most likely for lack of memory. Lower --nprocs, or give "
            "the job more, and run the same command again."
        ) from None
    except BaseException:  # such as Ctrl-C, which must not wait for the jobs that are running
        for worker in set(multiprocessing.active_children()) - others:
            worker.kill()
        raise
    finally:
        pool.shutdown(cancel_futures=True)
