"""The warnings about one mediator's effects along the moderator."""

from collections.abc import Sequence

import numpy as np

from cma_neuro.config.methods import MODERATING_METHODS
from cma_neuro.errors import counted, listing
from cma_neuro.group.fit.moderated import ModeratedFit, Term
from cma_neuro.group.notice import Warnings
from cma_neuro.mediation.core.inference import wald
from cma_neuro.mediation.core.resampling import replicate_covariance
from cma_neuro.mediation.estimators.identification import STRONG_PARTICIPANTS
from cma_neuro.mediation.estimators.moderated_delta import SEPARATE_P

#: Noise counts as unequal where its ratio changes by this share, and at this p-value.
_NOISE_SHARE, _NOISE_P = 0.1, 0.01


def check_moderation(fit: ModeratedFit, methods: Sequence[str], changes: list[Term]) -> Warnings:
    """Yield the warnings. `changes` are the differences between levels, or the slope."""
    name, settings = fit.moderator.name, fit.settings
    if declined := [method for method in settings.methods if method not in MODERATING_METHODS]:
        able = listing(MODERATING_METHODS)
        yield (
            "not_moderated",
            f"The effects by {name} leave out {listing(declined)}: only {able} take a moderator.",
        )
    yield from _check_data(fit)
    if "nc" in methods and settings.delta is None and fit.tau.p_same < SEPARATE_P:
        yield (
            "separate_delta",
            f"δ differs with {name}, so nc lets it differ. Each value rests on part of the data, "
            "which widens the intervals. kkb takes a difference in δ for one in B.",
        )
    if "kkb" in methods and any(_noise_differs(fit, term) for term in changes):
        yield (
            "unequal_noise",
            f"The outcome's noise, relative to the mediator's, differs with {name}. Unless δ is 0, "
            "that alone makes kkb's B differ; the other methods allow for it.",
        )


def _check_data(fit: ModeratedFit) -> Warnings:
    moderator = fit.moderator
    if moderator.varies_between == "trials":
        present = fit.present.reshape(-1, *fit.cells.shape)
        if lost := int(np.sum(fit.in_analysis & ~present.all(axis=0))):
            outcome = "count only for the other levels" if moderator.levels else "are left out"
            yield (
                "moderator_runs",
                f"In {lost} of {counted(int(fit.in_analysis.sum()), 'run')}, too few trials vary "
                f"in both the treatment and {moderator.name}. In the effects by {moderator.name} "
                f"those runs {outcome}.",
            )
    sizes = zip(moderator.levels, fit.n_units, strict=False)
    if small := [f"{level} ({size})" for level, size in sizes if size < STRONG_PARTICIPANTS]:
        yield (
            "small_level",
            f"Some levels of {moderator.name} have few participants, so their intervals are likely "
            f"to be too narrow: {listing(small)}.",
        )


def _noise_differs(fit: ModeratedFit, term: Term) -> bool:
    first, second = term.points @ fit.paths.k
    change = 2 * (second - first) / (second + first)
    size = fit.effective_size(term)
    variance = replicate_covariance(change[1:], change[1:], fit.scheme, size)
    test = wald(change[0], np.sqrt(variance), size - 1)
    return bool(abs(change[0]) > _NOISE_SHARE and test.p_value < _NOISE_P)
