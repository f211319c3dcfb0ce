"""What was fitted to what, as a result's sidecar records it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from cma_neuro.errors import counted
from cma_neuro.formatting import POINTS
from cma_neuro.group.fit.named import MediatorFit
from cma_neuro.mediation.run_comparison import uses_scatter
from cma_neuro.version import FORMAT_VERSION


@dataclass(frozen=True)
class Description:
    """What was fitted to what. The counts are those of the first mediator."""

    treatment: str
    contrast: str
    mediators: list[str]
    outcome: str
    methods: list[str]
    detailed: list[str]  #: the mediators that have diagnostics
    levels: int
    n_participants: int
    n_runs: int
    n_trials: int
    units: dict[str, str] = field(default_factory=dict)
    #: After mapping voxels: how many were tested, and how many each method found.
    voxels: dict[str, int] = field(default_factory=dict)
    background_regions: int = 0
    run_covariates: list[str] = field(default_factory=list)  #: those constant within every run
    #: The design is blocked, so nc took the noise from the scatter of each participant's runs.
    noise_from_scatter: bool = False
    format_version: int = FORMAT_VERSION  #: of the release that fitted it
    has_runs: bool = True  #: the table has a column of runs or sessions
    #: Of an outcome with two values: the one that counts, and how far it lies above the other.
    outcome_event: str = ""
    outcome_step: float = 0.0
    #: Where named mediators differ in their samples: each one's participants, runs and trials.
    samples: dict[str, list[int]] = field(default_factory=dict)
    #: What was done about the design: "levels", "order", "covariate_terms", "shared_slopes",
    #: "far_out" and, in a map, "far_out_betas".
    adjustments: list[str] = field(default_factory=list)
    n_far_out: int = 0  #: the trials that were left out as far out
    #: The mediators for which both conditions count alike in B, though one of them is rarer.
    equal_weights: list[str] = field(default_factory=list)
    #: The methods whose standard errors are a bootstrap's. None where an earlier release, with
    #: its percentile intervals, fitted the result.
    bootstrapped: list[str] | None = None
    #: Where the treatment varies: between "trials" within runs, between "runs" within people,
    #: between a few "conditions" with one row each, or between "people".
    design: str = "trials"
    items: str = ""  #: the column of the stimuli, if they were taken as a sample

    @classmethod
    def from_fits(
        cls, fits: Sequence[MediatorFit], units: Mapping[str, str], candidates: Sequence[str] = ()
    ) -> "Description":
        """Describe an analysis from the `fits` of its detailed mediators.

        `units` are those of any columns, and `candidates` are a search's, in their ranking.
        """
        data, detailed = fits[0].data, [fit.name for fit in fits]
        layout, background = data.layout, fits[0].controls.background
        outcome = layout.columns["outcome"]
        items = data.trials.items
        n_shared = len(data.trials.shared) - (len(items.kind) if items else 0)
        shared = ["shared_slopes"] if n_shared and layout.level == "trials" else []
        samples = {
            fit.name: [fit.data.n_participants, fit.data.n_runs, int(fit.moments.n.sum())]
            for fit in fits
        }
        return cls(
            treatment=layout.columns["treatment"],
            contrast=layout.contrast,
            mediators=list(candidates) or detailed,
            outcome=outcome,
            methods=list(fits[0].methods),
            detailed=detailed,
            levels=data.levels,
            n_participants=data.n_participants,
            n_runs=data.n_runs if layout.scan is None else len(np.unique(layout.scan[data.used])),
            n_trials=int(data.moments.n.sum()),
            units={name: unit for name, unit in units.items() if name in (*detailed, outcome)},
            background_regions=sum(name != data.name for name in background.names),
            run_covariates=layout.covariates.run_names,
            noise_from_scatter=data.n_participants > 1 and uses_scatter(data.moments),
            bootstrapped=fits[0].bootstrapped_methods,
            has_runs=bool({"run", "session"} & layout.columns.keys()),
            design=layout.level,
            items=layout.columns["items"] if items else "",
            outcome_event=layout.binary.event if layout.binary else "",
            outcome_step=layout.binary.step if layout.binary else 0.0,
            samples=samples if len(set(map(tuple, samples.values()))) > 1 else {},
            adjustments=layout.design.adjustments + shared,
            n_far_out=int(layout.design.far_out.sum()),
            equal_weights=[fit.name for fit in fits if fit.data.layout.design.equal_weights],
        )

    @property
    def sample(self) -> str:
        """The numbers of participants, runs and trials in words; each mediator's if they differ."""

        def describe_counts(participants: int, runs: int, trials: int) -> str:
            parts = [counted(participants, "participant")]
            if self.design in ("trials", "runs"):
                parts += [counted(runs, "run")] if self.has_runs else []
                parts.append(counted(trials, "trial"))
            elif trials > participants:
                parts.append(counted(trials, "row"))
            return ", ".join(parts)

        each = "; ".join(
            f"{describe_counts(*counts)} for {name}" for name, counts in self.samples.items()
        )
        return each or describe_counts(self.n_participants, self.n_runs, self.n_trials)

    @property
    def treatment_label(self) -> str:
        """For a box in a diagram; the name trial_type would say nothing."""
        return (
            self.contrast.replace(" against ", "\nvs ")
            if self.treatment == "trial_type"
            else self.treatment
        )

    @property
    def outcome_units(self) -> str:
        """Of the total, direct and indirect effects, in every sentence, table and figure."""
        if self.outcome_step:
            return POINTS
        return self.units.get(self.outcome, f"units of {self.outcome}")
