"""One mediator's fit with its checks, which its tables, warnings and doubts all draw on."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cma_neuro.group.checks import diagnostics
from cma_neuro.group.checks.conditions import condition_table
from cma_neuro.group.checks.controls import (
    LOOKALIKE_COLUMNS,
    background_table,
    rank_among_background,
)
from cma_neuro.group.checks.verdicts import identify
from cma_neuro.group.fit.named import MediatorFit
from cma_neuro.mediation.background.lookalikes import Lookalikes


@dataclass
class FitChecks:
    """Each check is made once, when it is first asked for."""

    fit: MediatorFit

    @cached_property
    def verdict(self) -> dict[str, Any]:
        """The mediator's row of the table of verdicts."""
        row = (
            {"mediator": self.fit.name}
            | identify(self.fit)
            | rank_among_background(self.background)
        )
        return row | self.standing_out

    @cached_property
    def standing_out(self) -> dict[str, int]:
        """The part of that row which its look-alikes decide, if it has any."""
        if self._lookalikes is None:
            return {}
        return {
            "stands_out": int(self._lookalikes.stands_out),
            "fits_direction": int(self.fit.controls.fits_direction(self.fit.name)),
        }

    @cached_property
    def background(self) -> pd.DataFrame:
        with np.errstate(all="ignore"):
            return background_table(self.fit)

    @cached_property
    def _lookalikes(self) -> Lookalikes | None:
        comparison = self.fit.comparisons.get("bg")
        return comparison and self.fit.controls.lookalikes(comparison)

    @property
    def lookalikes(self) -> pd.DataFrame:
        if (found := self._lookalikes) is None:
            return pd.DataFrame(columns=LOOKALIKE_COLUMNS)
        values = (found.regions, found.correlation, found.slope, found.mediator_slope)
        return pd.DataFrame(dict(zip(LOOKALIKE_COLUMNS, values, strict=True)))

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        with np.errstate(all="ignore"):
            return diagnostics.checks_table(self.fit)

    @cached_property
    def profile(self) -> pd.DataFrame:
        with np.errstate(all="ignore"):
            return diagnostics.profile_table(self.fit)

    @cached_property
    def sensitivity(self) -> pd.DataFrame:
        with np.errstate(all="ignore"):
            return diagnostics.sensitivity_table(self.fit)

    @cached_property
    def leave_one_out(self) -> pd.DataFrame:
        with np.errstate(all="ignore"):
            return diagnostics.leave_one_out_table(self.fit)

    @cached_property
    def conditions(self) -> pd.DataFrame:
        with np.errstate(all="ignore"):
            return condition_table(self.fit)
