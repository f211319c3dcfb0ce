"""The options of a plan, checked."""

from typing import Any, Self

from pydantic import model_validator

from cma_neuro.config import options
from cma_neuro.config.declaration import declared
from cma_neuro.config.limits import MAX_PLANNED_RUNS
from cma_neuro.mediation.background.calibration import MIN_CONTROLS
from cma_neuro.settings import Settings

_LENGTHS = {"psi2": 3, "lambda2": 3, "sigma": 2}


class PlanSettings(Settings, options.PlanOptions):
    """The sizes of study to compare, and the values to assume."""

    def stated(self) -> dict[str, Any]:
        """Return the values that the user gave to replace the pilot's, by name."""
        values = {name: getattr(self, name) for name in declared(options.StatedOptions)}
        return {name: value for name, value in values.items() if value not in (None, ())}

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, length in _LENGTHS.items():
            if len(getattr(self, name)) not in (0, length):
                meaning = declared(type(self))[name].help
                raise ValueError(f"{name} takes {length} numbers: the {meaning}.")
        if not self.n_participants:
            raise ValueError("Give at least one number of participants.")
        if 0 < (self.n_background or 0) < MIN_CONTROLS:
            raise ValueError(
                f"bg needs at least {MIN_CONTROLS} background regions. Give 0 to leave it out."
            )
        if max(self.n_participants) * max(self.n_runs, default=1) > MAX_PLANNED_RUNS:
            raise ValueError(
                f"A study to plan may have {MAX_PLANNED_RUNS:,} runs in all. Give fewer "
                "participants or runs."
            )
        return self
