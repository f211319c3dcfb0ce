"""Progress in place of Nipype's log: a bar in a terminal, a few lines in a log file."""

import contextlib
import logging
import sys
from collections import Counter
from collections.abc import Callable, Iterator

from cma_neuro.cli.harness import say

#: The nodes that a user would count, by their names in the workflows.
_STAGES = {"betas": "Runs", "fit": "Mediation", "maps": "Voxel maps", "report": "Report"}
_LINES = 10


def quiet_nipype(verbosity: int) -> None:
    import nipype  # noqa: F401  (importing it sets up its loggers)

    level = {0: logging.CRITICAL + 1, 1: logging.INFO}.get(verbosity, logging.DEBUG)
    for name in ("nipype.workflow", "nipype.interface", "nipype.utils", "nipype.filemanip"):
        logging.getLogger(name).setLevel(level)


@contextlib.contextmanager
def progress(node_names: list[str], *, plain: bool) -> Iterator[Callable[[str], None]]:
    """Yields what to call with the name of each node that finishes."""
    totals = Counter(name for name in node_names if name in _STAGES)
    if plain or not sys.stderr.isatty():
        done: Counter[str] = Counter()

        def write_line(name: str) -> None:
            done[name] += 1
            if (
                name in totals
                and done[name] * _LINES // totals[name] > (done[name] - 1) * _LINES // totals[name]
            ):
                say(
                    f"{_STAGES[name]}: "
                    f"{f'{done[name]} of {totals[name]} ' if name == 'betas' else ''}done"
                )

        yield write_line
        return

    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    # No refreshing thread: the workers are forked.
    columns = (
        *Progress.get_default_columns()[:2],
        MofNCompleteColumn(),
        Progress.get_default_columns()[-1],
    )
    with Progress(*columns, console=Console(stderr=True), auto_refresh=False) as bars:
        tasks = {
            name: bars.add_task(label, total=totals[name])
            for name, label in _STAGES.items()
            if name in totals
        }

        def advance(name: str) -> None:
            if name in tasks:
                bars.update(tasks[name], advance=1, refresh=True)

        yield advance
