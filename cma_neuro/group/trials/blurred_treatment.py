"""Betas from a trial model that was not told of the question's treatment."""

import numpy as np
import pandas as pd

from cma_neuro.glm.effects import FREE_EFFECTS
from cma_neuro.group.notice import Warnings
from cma_neuro.group.trials.layout import TrialLayout

#: If neighbours' treatments correlate less than this, blurring moves A by under a tenth.
_ALIKE = 0.1
_STANDARD_ERRORS = 3.5


def check_blurred_treatment(layout: TrialLayout) -> Warnings:
    """Stop where the ridge blurred the treatment's effect into neighbours that are like it."""
    treatment, table = layout.columns["treatment"], layout.table
    cells = table[FREE_EFFECTS].dropna().unique() if FREE_EFFECTS in table else []
    named = [str(cell).split(", ") for cell in cells]
    lacking = [names for names in named if treatment not in names]
    if not lacking:
        return
    from cma_neuro.participant.prepared_run import code_table  # it loads the trial model

    asked = np.isfinite(layout.treatment)
    values, runs = pd.Series(layout.treatment[asked]), layout.cell[asked]
    *_, first, second = ["", "", *(name for name in lacking[0] if name != "trial_type")]
    free = code_table(table.iloc[layout.order[asked]], first, second).free
    blurred = values - free @ (free.T @ values)
    blurred, values = (x - x.groupby(runs).transform("mean") for x in (blurred, values))
    # Centring alone makes neighbours correlate by minus one over the run's length.
    by_centring = blurred**2 / blurred.groupby(runs).transform("size")
    products = blurred * blurred.groupby(runs).shift(fill_value=0) + by_centring
    correlation = products.sum() / max(np.sum(values**2), 1e-300)
    if abs(correlation) <= max(_ALIKE, _STANDARD_ERRORS / np.sqrt(len(values))):
        return
    message = (
        f"The trial model was not told of {treatment!r}, so it blurred that effect into the "
        f"neighbouring trials, whose {treatment!r} correlates by {correlation:.2f}. That distorts "
        f"A. Make the betas again with treatment={treatment!r} (--treatment)."
    )
    yield "trial_model", message
