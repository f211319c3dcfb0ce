"""The trials and runs that several mediators share, and how alike those mediators are."""

from dataclasses import dataclass, replace

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.errors import DataError, listing
from cma_neuro.group.trials.layout import TrialLayout
from cma_neuro.group.trials.usable import UsableTrials
from cma_neuro.mediation.core.adjusted_trials import (
    FIXED_BY_OTHERS,
    FIXED_MEDIATOR,
)
from cma_neuro.mediation.core.within_runs import MIN_RESIDUAL_DF
from cma_neuro.mediation.estimators.joint_sample import variance_inflation

#: A mediator that keeps less than this share of its variance is the others' sum, but for rounding.
_REPEATED = 1e-5
#: Of the mediators that predict another, those with this share of the largest weight are named.
_NAMED_WEIGHT = 0.25


@dataclass(frozen=True)
class JointTrials:
    together: UsableTrials  #: with a column for each further mediator
    each: list[UsableTrials]  #: one mediator, with the others' errors as covariates
    correlation: Array  #: of the mediators within runs, beyond the treatment and covariates

    @classmethod
    def from_mediators(
        cls, layout: TrialLayout, names: list[str], *, center: bool
    ) -> "JointTrials":
        """Gather the trials and runs that all of the mediators can use."""
        values = layout.numbers(names)
        complete = np.isfinite(values).all(axis=0)
        if not complete.any():
            raise DataError(
                f"{layout.source}: no trial has a value for all of {listing(names)}, which a joint "
                "model needs. Check those columns for missing values, or name fewer mediators."
            )
        values = np.where(complete, values, np.nan)
        further = {f"mediator {number}": row for number, row in enumerate(values[1:], start=2)}
        widened = replace(layout, summaries=further | layout.summaries)
        together = UsableTrials.from_mediator(widened, names[0], values[0], center=center)
        errors = together.trials.adjust(together.select_complete(values), treatment=True)
        for name, row, error in zip(names, values, errors, strict=True):
            if not error.any():  # it is refused as it would be alone
                UsableTrials.from_mediator(layout, name, row, center=center)
        correlation = _correlate_mediators(together, errors)
        _require_distinct(together, names, correlation)

        held = np.full(values.shape, np.nan)
        held[:, together.complete] = errors
        each = []
        for index, name in enumerate(names):
            of_trials = np.vstack([layout.covariates.of_trials, np.delete(held, index, axis=0)])
            covariates = layout.covariates._replace(of_trials=of_trials)
            own = replace(layout, covariates=covariates)
            each.append(UsableTrials.from_mediator(own, name, values[index], center=center))
        problems = _find_shared_problems(each)
        if problems.all():
            raise DataError(
                f"{layout.source}: in no run can all of {listing(names)} be used at once. "
                "Fit them one at a time to see which runs each loses, or name fewer mediators."
            )
        together, *each = (
            replace(x, problems=problems, moments=x.moments.drop_runs(problems > 0))
            for x in (replace(together, layout=layout), *each)
        )
        return cls(together, each, correlation)

    @property
    def names(self) -> list[str]:
        return [data.name for data in self.each]


def rank_predictors(correlation: Array, index: int) -> list[int]:
    """List the other mediators that do most to predict the one at `index`, the strongest first."""
    others = np.delete(np.arange(len(correlation)), index)
    weights = abs(np.linalg.solve(correlation[others][:, others], correlation[others, index]))
    order = np.argsort(-weights)
    return others[order[weights[order] >= _NAMED_WEIGHT * weights.max()]].tolist()


def _correlate_mediators(together: UsableTrials, errors: Array) -> Array:
    """Correlate the mediators over all runs, which count by their trials whatever their noise."""
    trials, errors = together.trials, errors / np.linalg.norm(errors, axis=1, keepdims=True)
    spread = np.sqrt(trials.run_sums(errors**2).sum(axis=0) / trials.sizes)
    scaled = errors / np.repeat(np.where(spread > 0, spread, 1), trials.sizes)
    products = scaled @ scaled.T
    return products / np.sqrt(np.outer(products.diagonal(), products.diagonal()))


def _require_distinct(together: UsableTrials, names: list[str], correlation: Array) -> None:
    source, moments = together.layout.source, together.moments
    needed = moments.absorbed + 1 + len(names) + MIN_RESIDUAL_DF
    if not np.any(moments.n >= needed):
        raise DataError(
            f"{source}: a joint model of {len(names)} mediators needs runs of at least "
            f"{needed[moments.n > 0].min():.0f} usable trials, and the longest has "
            f"{moments.n.max():.0f}. Name fewer mediators."
        )
    repeated = np.flatnonzero(variance_inflation(correlation) * _REPEATED > 1)
    if len(repeated):
        raise DataError(
            f"{source}: the mediators {listing(names[index] for index in repeated)} cannot be told "
            "apart, since each is a copy or a weighted sum of the others. Leave one of them out."
        )


def _find_shared_problems(each: list[UsableTrials]) -> Array:
    """Find, for each run, the first problem that any mediator has there."""
    problems = np.stack([data.problems for data in each])
    first = np.where(problems > 0, problems, problems.max(axis=0)).min(axis=0)
    return np.where(first == FIXED_MEDIATOR, FIXED_BY_OTHERS, first)
