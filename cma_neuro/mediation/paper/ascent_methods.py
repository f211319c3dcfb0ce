"""The methods h, m and h-ts. They have no closed form, so each replicate is a fit of its own."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeVar

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.mediation.core.estimates import CONVERGED, Estimates, concatenate
from cma_neuro.mediation.core.maximize import STENCIL, zoom
from cma_neuro.mediation.core.moments import RunFits
from cma_neuro.mediation.core.sample import Sample
from cma_neuro.mediation.estimators import two_stage
from cma_neuro.mediation.paper import likelihood, macc
from cma_neuro.mediation.paper.ascent import Likelihood

Result = TypeVar("Result")
#: Replicates that are scanned at once, which bounds the memory.
_SCANNED_TOGETHER = 500


def hierarchical(sample: Sample, delta: float | None) -> Estimates:
    return _ascend(sample, "h", delta)


def marginal(sample: Sample, delta: float | None) -> Estimates:
    """Maximise the marginal likelihood, which with one run each is the hierarchical one."""
    return sample.estimate("h") if sample.totals.runs.max() == 1 else _ascend(sample, "m", delta)


def two_stage_at_h(sample: Sample, delta: float | None) -> Estimates:
    if delta is not None:
        return two_stage.estimate(sample, delta)
    h = sample.estimate("h")
    return two_stage.estimate(sample, h["delta"]) | {CONVERGED: h[CONVERGED]}


def _ascend(sample: Sample, kind: Likelihood, delta: float | None) -> Estimates:
    """Maximise a likelihood for each problem: one replicate of one data set."""
    leading, weights = sample.moments.n.shape[:-2], sample.weights
    data_sets = sample.fits.map(lambda x: x.reshape(-1, *x.shape[-2:]))
    data_set, replicate = np.divmod(np.arange(len(data_sets.a) * len(weights)), len(weights))

    def select_participants(problem: int | Array, participants: Array) -> RunFits:
        runs = np.arange(data_sets.a.shape[1])[:, None]
        index = data_set[problem, None, None], runs, participants[..., None, :]
        flat = np.ravel_multi_index(index, data_sets.a.shape)
        return data_sets.map(lambda values: values.take(flat))

    if sample.macc_compatible:
        everyone = np.arange(weights.shape[1])
        parts = [
            macc.estimate(select_participants(problem, everyone.repeat(counts))[None], kind, delta)
            for problem, counts in enumerate(weights[replicate].astype(int))
        ]
        return {name: x.reshape(*leading, -1) for name, x in concatenate(parts).items()}

    start = _scan(sample, data_sets, kind) if delta is None else np.full(len(data_set), delta)
    n_drawn = np.count_nonzero(weights, axis=1)[replicate]
    precision = likelihood.REPLICATE if sample.rough else likelihood.EXACT
    converged = np.empty(len(start), bool)

    def solve(problems: Array, deltas: Array) -> Array:
        def of_batch(batch: Array) -> Array:
            own = problems[batch]
            counts = weights[replicate[own]]
            drawn = np.argsort(counts == 0, axis=1, kind="stable")[:, : n_drawn[own].max()]
            values, converged[own] = likelihood.ascend(
                select_participants(own, drawn),
                sample.totals.flat_subset(own),
                np.take_along_axis(counts, drawn, axis=1),
                kind,
                deltas[batch],
                precision.gain,
            )
            return values

        # Problems of like size go together, so that few participants of weight 0 fill the batch.
        order = np.argsort(n_drawn[problems], kind="stable")
        runs_each = data_sets.a.shape[1] * n_drawn.mean() * deltas.shape[1]
        parts = _map_batches(of_batch, order, likelihood.BATCH_SIZE / runs_each, sample.n_jobs)
        return np.concatenate(parts, axis=1)[:, np.argsort(order)]

    every = np.arange(len(start))
    if delta is None:
        peaks, values = zoom(solve, start, precision.step, precision.delta)
    else:
        peaks, values = start, solve(every, start[:, None])[..., 0]
    found = likelihood.name_estimates(values, converged, sample.totals.flat_subset(every), peaks)
    return {name: x.reshape(*leading, -1) for name, x in found.items()}


def _scan(sample: Sample, data_sets: RunFits, kind: Likelihood) -> Array:
    """Find roughly the likeliest δ of each problem."""
    totals, weights = sample.totals, sample.weights

    def of_data_sets(rows: Array) -> Array:
        return likelihood.scan(data_sets[rows], totals.flat_subset(rows), kind)

    def of_replicates(row: int, replicates: Array) -> Array:
        part = totals.flat_subset(row * len(weights) + replicates)
        return likelihood.scan_replicates(data_sets[[row]], part, kind, weights[replicates])

    rows, replicates = np.arange(len(data_sets.a)), np.arange(len(weights))
    if sample.replicates is None:
        size = likelihood.BATCH_SIZE / (len(STENCIL) * data_sets.a[0].size)
        return np.concatenate(_map_batches(of_data_sets, rows, size, sample.n_jobs))
    return np.concatenate(
        [
            peaks
            for row in rows.tolist()
            for peaks in _map_batches(
                partial(of_replicates, row), replicates, _SCANNED_TOGETHER, sample.n_jobs
            )
        ]
    )


def _map_batches(
    function: Callable[[Array], Result], items: Array, size: float, n_jobs: int
) -> list[Result]:
    """Apply `function` to batches that do not depend on the number of threads."""

    def quiet(batch: Array) -> Result:
        with np.errstate(all="ignore"):  # each thread has its own error state
            return function(batch)

    batches = np.array_split(items, min(int(len(items) / size) + 1, len(items)))
    if n_jobs == 1 or len(batches) == 1:
        return list(map(quiet, batches))
    with ThreadPoolExecutor(n_jobs) as pool:
        return list(pool.map(quiet, batches))
