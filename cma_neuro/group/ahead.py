"""The slow parts of named mediators' tables, shared among processes.

Fits and checks are lazy, and keep what they have computed. Here workers compute some of that
ahead of time. The tables are then made as ever, and find it there.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from cma_neuro.group.checks.checked import Checked
from cma_neuro.group.checks.controls import tested_by_runs, tests_of_background
from cma_neuro.group.fit.named import MediatorFit
from cma_neuro.group.fitted import Fitted
from cma_neuro.group.result import MediationResult
from cma_neuro.runtime.workers import can_fork, forked_map

#: The methods that fit each replicate by iteration.
_SLOW_METHODS = ("h", "m")
_SLOW_CHECKS = ("leave_one_out", "profile", "sensitivity", "diagnostics", "conditions")
#: Tables that are worth making while the workers run, and need nothing from them.
_QUICK_TABLES = ("inputs", "runs", "residuals")


class _Task(NamedTuple):
    compute: Callable[[], Any]  #: in a worker
    keep: Callable[[Any], None]  #: in this process


def work_ahead(fitted: Fitted, result: MediationResult, n_jobs: int) -> None:
    """No result depends on this. Where it cannot fork, h and m use threads, which gain less."""
    if n_jobs == 1 or not can_fork():
        return
    fits = fitted.fits
    # The slowest come first.
    tasks = [*_background_tests(fits), *_replicates(fits), *_checks(fitted.detailed)]
    values = forked_map(_compute, tasks, n_jobs, meanwhile=partial(_own_share, fitted, result))
    for task, value in zip(tasks, values, strict=True):
        task.keep(value)


def _own_share(fitted: Fitted, result: MediationResult) -> None:
    """What waits for no worker. The background's scores are too large to come back from one."""
    for fit in fitted.fits:
        for method in fit.point:
            if method not in (*_SLOW_METHODS, "h-ts"):  # h-ts takes its δ from h
                fit.draws(method)
    fitted.trials.notices()
    for name in _QUICK_TABLES:
        result.table(name)


def _compute(task: _Task) -> Any:
    return task.compute()


def _background_tests(fits: list[MediatorFit]) -> Iterator[_Task]:
    for controls, fit in {fit.controls: fit for fit in filter(tested_by_runs, fits)}.items():
        yield _Task(partial(tests_of_background, fit), partial(setattr, controls, "tests_by_runs"))


def _replicates(fits: list[MediatorFit]) -> Iterator[_Task]:
    for fit in fits:
        if fit.levels == 1 or (sample := fit.resampled) is None:
            continue
        # With one run each, m is h.
        slow = _SLOW_METHODS if fit.levels == 3 else _SLOW_METHODS[:1]
        for method in (name for name in slow if name in fit.methods):
            compute = partial(replace(sample, n_jobs=1).estimate, method)
            yield _Task(compute, partial(sample.estimates.__setitem__, method))


def _checks(mediators: Sequence[Checked]) -> Iterator[_Task]:
    for name in _SLOW_CHECKS:
        for checked in mediators:
            yield _Task(partial(getattr, checked, name), partial(setattr, checked, name))
