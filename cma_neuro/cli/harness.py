"""What every command does around its work: a safe environment, messages and exit codes."""

import atexit
import contextlib
import gc
import io
import os
import sys
import time
import traceback
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from cma_neuro.cli.parser import Parser
from cma_neuro.errors import CmaError

if TYPE_CHECKING:
    from cma_neuro.group.result import MediationResult

_INTERRUPTED = 130
#: A staged file that nobody has written to for this long belongs to no running job.
_STALE_SECONDS = 24 * 3600
ON_WINDOWS = (
    "This cannot work on Windows itself, which Nipype does not support. Install cma-neuro in the "
    "Windows Subsystem for Linux (WSL), or use Linux or macOS."
)
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
#: The nodes that a user would count, by the first word of their names in the workflows.
_STAGES = {
    "images": "Images",
    "betas": "Runs",
    "fit": "Mediation",
    "maps": "Voxel maps",
    "report": "Report",
}


def show(answer: str) -> None:
    """Print a command's answer to standard output."""
    _write_line(answer, sys.stdout)


def show_result(result: "MediationResult") -> None:
    """Print a result's summary, and to standard error the warnings that it has no room for."""
    summary = str(result)
    for warning in result.warnings:
        if "".join(warning.split()) not in "".join(summary.split()):
            say(f"Warning: {warning}")
    show(f"{summary}\n")


def say(message: str) -> None:
    """Print progress, a warning or an error to standard error."""
    _write_line(message, sys.stderr)


def _write_line(text: str, stream: TextIO) -> None:
    """Print a line, and go on working if the reader has gone, as `head` does."""
    try:
        print(text, file=stream, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def run_command(
    parser: Parser, argv: list[str] | None, work: Callable[[dict[str, Any]], None]
) -> int:
    """Do a command's work and return its exit code. A user's mistake gets no traceback."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a terminal may not know δ
            stream.reconfigure(errors="backslashreplace")
    try:
        options = parser.options(argv)
        # These are read when NumPy is imported, which has not happened yet.
        for variable in _THREAD_VARIABLES:
            os.environ.setdefault(variable, "1")
        atexit.register(gc.freeze)  # or Python spends 0.4 s freeing our libraries as it exits
        work(options)
    except CmaError as error:
        say(f"{parser.prog}: error: {error}")
        return error.exit_code
    except BrokenExecutor:
        say(
            f"{parser.prog}: error: A worker process was killed, most likely for lack of memory. "
            "Lower --nprocs, or give the job more, and run the same command again."
        )
        return 1
    except KeyboardInterrupt:
        say(f"{parser.prog}: interrupted. The same command will pick up where this one stopped.")
        return _INTERRUPTED
    except Exception as error:
        if sys.platform == "win32":
            say(f"{parser.prog}: error: {error!r}. {ON_WINDOWS}")
            return 1
        traceback.print_exc()
        say(
            f"{parser.prog}: this is a fault in cma-neuro, not in your data. "
            "Please report it with the text above."
        )
        return 1
    return 0


def remove_stale_files(root: Path) -> None:
    """Delete the half-written files that killed jobs have left in an output folder."""
    for folder in ("", "*/", "sub-*/func/", "sub-*/ses-*/func/"):
        for path in root.glob(f"{folder}.cma-neuro-*.partial"):
            with contextlib.suppress(OSError):
                if time.time() - path.stat().st_mtime > _STALE_SECONDS:
                    path.unlink()


@contextlib.contextmanager
def show_progress(steps: list[str], *, plain: bool) -> Iterator[Callable[[str], None]]:
    """Yield a function to call as each of the `steps` ends. Only those in `_STAGES` are shown."""
    totals = {name: steps.count(name) for name in _STAGES if name in steps}
    done: Counter[str] = Counter()

    def is_due(name: str, updates: int) -> bool:
        """Count a step, and say whether it completes one of so many parts of its stage."""
        done[name] += 1
        return name in totals and done[name] * updates % totals[name] < updates

    def write_line(name: str) -> None:
        if is_due(name, 10):
            share = f"{done[name]} of {totals[name]} " if name in ("images", "betas") else ""
            say(f"{_STAGES[name]}: {share}done")

    if plain or not sys.stderr.isatty():
        yield write_line
        return

    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    label, bar, *_, time_left = Progress.get_default_columns()
    columns = label, bar, MofNCompleteColumn(), time_left
    # No refreshing thread: the workers are forked.
    with Progress(*columns, console=Console(stderr=True), auto_refresh=False) as bars:
        tasks = {name: bars.add_task(_STAGES[name], total=total) for name, total in totals.items()}

        def draw_bars(name: str) -> None:
            if is_due(name, 200):  # drawing takes as long as reading a small image
                bars.update(tasks[name], completed=done[name], refresh=True)

        yield draw_bars
