"""Progress in place of Nipype's log: a bar in a terminal, a few lines in a log file."""

import contextlib
import sys
from collections import Counter
from collections.abc import Callable, Iterator

from cma_neuro.cli.harness import say

#: The nodes that a user would count, by their names in the workflows.
_STAGES = {
    "images": "Images",
    "betas": "Runs",
    "fit": "Mediation",
    "maps": "Voxel maps",
    "report": "Report",
}
_LINES = 10


@contextlib.contextmanager
def show_progress(node_names: list[str], *, plain: bool) -> Iterator[Callable[[str], None]]:
    """Yield a function to call with the name of each node that finishes."""
    totals = Counter(name for name in node_names if name in _STAGES)
    if plain or not sys.stderr.isatty():
        done: Counter[str] = Counter()

        def write_line(name: str) -> None:
            done[name] += 1
            count, total = done[name], totals[name]
            if total and count * _LINES // total > (count - 1) * _LINES // total:
                share = f"{count} of {total} " if name in ("images", "betas") else ""
                say(f"{_STAGES[name]}: {share}done")

        yield write_line
        return

    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    label, bar, *_, time_left = Progress.get_default_columns()
    columns = label, bar, MofNCompleteColumn(), time_left
    # No refreshing thread: the workers are forked.
    with Progress(*columns, console=Console(stderr=True), auto_refresh=False) as bars:
        stages = [name for name in _STAGES if name in totals]
        tasks = {name: bars.add_task(_STAGES[name], total=totals[name]) for name in stages}

        def advance(name: str) -> None:
            if name in tasks:
                bars.advance(tasks[name])
                # Drawing takes as long as reading a small image does.
                if bars.tasks[tasks[name]].completed % (totals[name] // 200 + 1) == 0:
                    bars.refresh()

        yield advance
