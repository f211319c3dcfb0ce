"""Mediation analysis for task fMRI that estimates the confounding between regions.

How much of a treatment's effect on one region, or on behaviour, passes through another region?
Background activity drives both, and ordinary mediation mistakes that for an effect of one on the
other. cma-neuro estimates this confounding, δ, and corrects for it.

- `fit` analyses a table with one row per trial, and returns a `MediationResult`.
- `trial_betas` makes such a table from region time series and events.
- `region_betas` makes it from single-trial beta images.
- `load_result` opens a saved analysis, such as one by the command `cma-neuro`.
- `plan` gives the power of a study to come.

`cma_neuro.simulate` makes data with a known truth. `cma_neuro.interfaces` and
`cma_neuro.workflows` offer the analysis to Nipype, with the options of `cma_neuro.settings`.

Examples
--------
>>> import cma_neuro
>>> from cma_neuro.simulate import simulate_trials
>>> cma_neuro.fit(simulate_trials(n_participants=20), methods=["nc", "kkb"], n_boot=200)
<MediationResult of 1 mediator(s) by nc, kkb>
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

from cma_neuro.errors import CmaError, DataError, MissingInputError, UsageError
from cma_neuro.version import __version__

if TYPE_CHECKING:
    from cma_neuro.first_level.region_betas import region_betas
    from cma_neuro.first_level.trial_betas import trial_betas
    from cma_neuro.group.analysis import fit
    from cma_neuro.group.result import Identification, MediationResult, load_result
    from cma_neuro.planning.plan import Plan, plan

# Nipype would ask the network for its latest version.
os.environ.setdefault("NIPYPE_NO_ET", "1")
os.environ.setdefault("NO_ET", "1")

__all__ = [
    "CmaError",
    "DataError",
    "Identification",
    "MediationResult",
    "MissingInputError",
    "Plan",
    "UsageError",
    "__version__",
    "fit",
    "load_result",
    "plan",
    "region_betas",
    "trial_betas",
]
_MODULES = {
    "fit": "group.analysis",
    "plan": "planning.plan",
    "Plan": "planning.plan",
    "region_betas": "first_level.region_betas",
    "trial_betas": "first_level.trial_betas",
}


def __getattr__(name: str) -> Any:
    """Load the rest on first use, so that importing the package and `--help` skip pandas."""
    if name not in __all__:
        raise AttributeError(f"module 'cma_neuro' has no attribute {name!r}")
    return getattr(import_module(f"cma_neuro.{_MODULES.get(name, 'group.result')}"), name)


def __dir__() -> list[str]:
    return __all__
