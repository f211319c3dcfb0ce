"""What a covariate does beyond one slope, which would otherwise pass for B.

Numbers may be mere codes, as of eight sites on the skin, and a cue may act at one heat only. Such
a term costs trials, and can make a B only if the outcome follows it. So it is added only then.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc, fdtrc

from cma_neuro.arrays import Array
from cma_neuro.group.trials.layout import TrialLayout
from cma_neuro.group.trials.usable import mark_complete_trials
from cma_neuro.mediation.adjustment import (
    DesignTerm,
    count_directions,
    design_directions,
    orthonormalise,
    project_out,
    run_starts,
    run_sums,
    select_trials,
)

#: Numbers with no more distinct values than this may be codes.
_MOST_CODES = 12
_FOLLOWS_P = 0.005


def add_covariate_terms(layout: TrialLayout) -> TrialLayout:
    """Add the covariates' levels, and products with the treatment, that the outcome follows."""
    rows = mark_complete_trials(layout)
    if not (len(layout.covariates.of_trials) and rows.any()):
        return layout
    starts, z = run_starts(layout.cell[rows]), layout.treatment[rows]
    basis = orthonormalise([np.ones(len(z)), *layout.covariates.of_trials[:, rows]], [], starts)
    basis += design_directions(select_trials(layout.design.terms, rows), [z], basis, starts)[0]
    basis += orthonormalise([z], basis, starts)
    errors = project_out(layout.outcome[rows], basis, starts)
    df = len(z) - count_directions(basis, starts).sum()
    terms = [
        DesignTerm(columns)
        for columns in _list_terms(layout, rows)
        if _test_slopes(errors, orthonormalise(columns[:, rows], basis, starts), starts, df)
        < _FOLLOWS_P
    ]
    if not terms:
        return layout
    adjustments = [*layout.design.adjustments, "covariate_terms"]
    design = replace(layout.design, terms=terms + layout.design.terms, adjustments=adjustments)
    return replace(layout, design=design)


def _list_terms(layout: TrialLayout, rows: Array) -> Iterator[Array]:
    for column in layout.covariates.of_trials:
        values = np.unique(column[rows])
        if 2 < len(values) <= _MOST_CODES:
            yield np.equal.outer(values, column).astype(float)
        yield np.nan_to_num((column - column[rows].mean()) * layout.treatment)[None]


@np.errstate(all="ignore")
def _test_slopes(errors: Array, directions: list[Array], starts: Array, df: float) -> float:
    """Test that the runs' slopes are 0: each on its own, and their mean. Give the smaller p."""
    slopes = run_sums(np.array(directions) * errors, starts)
    counts = run_sums(np.square(directions), starts).sum(axis=1).round()
    squares, n_slopes = np.square(slopes).sum(), counts.sum()
    noise = (errors @ errors - squares) / (df - n_slopes)
    of_means = np.sum(slopes.sum(axis=1) ** 2 / np.maximum(counts, 1)) / noise
    each = fdtrc(n_slopes, df - n_slopes, squares / n_slopes / noise)
    return float(np.minimum(each, chdtrc(np.count_nonzero(counts), of_means)))
