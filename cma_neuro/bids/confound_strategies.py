"""The denoising strategies of nilearn's `load_confounds_strategy`, with its defaults since 0.13.

nilearn's function is not called. It finds the confounds from the BOLD file's name, so it cannot
take a table or a file of the user's choice; its thresholds depend on its version; and importing it
costs every worker more than a run's fit. Tests hold these strategies to its answers.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.files.columns import match_name

#: What fMRIPrep adds to a signal's name for itself, its difference and the squares of both.
EXPANSIONS = ("", "_derivative1", "_power2", "_derivative1_power2")
TISSUES = ("csf", "white_matter")
#: Scrubbing censors a volume above this framewise displacement in mm, or this standardised DVARS.
SCRUB_DISPLACEMENT, SCRUB_DVARS = 0.5, 1.5
#: Scrubbing also censors what is left between such volumes, unless it is this many volumes long.
SHORTEST_STRETCH = 5


class Strategy(NamedTuple):
    """What a strategy holds besides the 24 motion regressors and fMRIPrep's cosines."""

    tissue_expansions: tuple[str, ...] = ()
    compcor: bool = False  #: every anatomical CompCor component of the combined mask
    scrubs: bool = False


STRATEGIES = {
    "simple": Strategy(EXPANSIONS[:1]),
    "scrubbing": Strategy(EXPANSIONS, scrubs=True),
    "compcor": Strategy(compcor=True),
}


def chosen_strategies(entries: Iterable[str], columns: Iterable[str]) -> dict[str, Strategy]:
    """Find the strategies among the `entries` of --confounds, unless a column has that name."""
    names = list(columns)
    return {x: STRATEGIES[x] for x in entries if x in STRATEGIES and not match_name(x, names)}


def scrub(displacement: Array, dvars: Array, threshold: float | None) -> Array:
    """Mark the volumes that scrubbing censors. `threshold` replaces that of `displacement`."""
    spikes = (displacement > (threshold or SCRUB_DISPLACEMENT)) | (dvars > SCRUB_DVARS)
    stretch = np.cumsum(spikes)  # the volumes between two spikes share a number
    lengths = np.bincount(stretch, ~spikes)
    return spikes | (lengths[stretch] < SHORTEST_STRETCH)
