"""What a plan assumes: a pilot's population or a stated one, and what to bear in mind of it."""

from dataclasses import dataclass

import numpy as np

from cma_neuro.config.declaration import declared
from cma_neuro.config.methods import BACKGROUND_METHODS
from cma_neuro.config.options import StatedOptions
from cma_neuro.display.formatting import number
from cma_neuro.errors import DataError, UsageError, counted, suggest
from cma_neuro.group.checks.pilot import Pilot
from cma_neuro.group.checks.study_size import describe_study_size, study_size_table
from cma_neuro.group.findings import Findings
from cma_neuro.group.result import MediationResult
from cma_neuro.mediation.core.drawn_studies import Design, Truth
from cma_neuro.mediation.estimators.identification import MIN_PARTICIPANTS
from cma_neuro.planning.drawn_background import Brains, detectable_b, pilot_brain
from cma_neuro.planning.plan_settings import PlanSettings
from cma_neuro.planning.simulated_brains import simulated_brains
from cma_neuro.simulate import Population

_USUAL_RUNS, _USUAL_TRIALS, _USUAL_REGIONS = 4, 90, 100
_DELTA_SOURCES = {
    "assumed": "δ is the one that the pilot assumed.",
    "nc": "δ is the pilot's, by nc.",
    "bg": "δ is the pilot's, by bg.",
    "unknown": "The pilot does not identify δ, so it is taken to be 0, and B is kkb's. If any of "
    "that B is confounding, bg and nc have less power than shown: try other values of delta.",
}


@dataclass(frozen=True)
class Assumptions:
    """The population that a plan draws its studies from, with notes on where it came from."""

    settings: PlanSettings
    truth: Truth
    runs: int  #: for each participant, unless the settings give numbers to compare
    trials: int  #: in each run, likewise
    notes: list[str]
    own_brains: Brains | None = None  #: the pilot's background regions, if the plan uses them

    @classmethod
    def from_population(cls, population: Population, settings: PlanSettings) -> "Assumptions":
        share = population.treated_share
        shared = {name: value for name, value in vars(population).items() if name in Truth._fields}
        truth = Truth(**shared, treatment_variance=share * (1 - share), coin_toss=True)
        # Held to the limits of the options, which a Population does not check.
        stated = {name: getattr(population, name) for name in declared(StatedOptions)}
        truth = _apply_stated(truth, settings.replace(**stated | settings.stated()))
        notes = ["The errors are taken to be normal."] if population.error_df else []
        return cls(settings, truth, _USUAL_RUNS, _USUAL_TRIALS, notes)

    @classmethod
    def from_result(cls, result: MediationResult, settings: PlanSettings) -> "Assumptions":
        about = result.description
        if about.voxels or result.settings.joint:
            raise UsageError(
                "A plan is for one mediator, and the pilot is a map of voxels or a joint model. "
                "Fit one region alone, and plan from that."
            )
        name = settings.mediator or about.mediators[0]
        if name not in about.detailed:
            raise UsageError(
                f"The pilot has no fit of {name!r} to plan from; a search keeps one for its top "
                f"candidate alone. {suggest(name, about.detailed)}"
            )
        runs, verdict = (x[x["mediator"] == name] for x in (result.runs, result.verdicts))
        row = next(verdict.itertuples())
        pilot = Pilot(runs, row, result.estimates, about.methods, result.settings.delta)
        if pilot.n_participants < MIN_PARTICIPANTS:
            raise DataError(
                f"The pilot has {counted(pilot.n_participants, 'participant')}, and it takes "
                f"{MIN_PARTICIPANTS} to see how people differ. Plan from stated values instead."
            )
        delta = pilot.delta[0] if settings.delta is None else settings.delta
        notes = [_DELTA_SOURCES[pilot.delta[1]]] if settings.delta is None else []
        notes.append(
            f"All that was not stated is estimated from {pilot.n_participants} participants and "
            "taken as true, though a pilot's effects and variances are uncertain. State the "
            "smallest A and B that would matter to you."
        )
        if not settings.stated().keys() - {"A", "B", "C", "delta"}:
            sizes = describe_study_size(study_size_table(pilot, delta), pilot.n_participants)
            notes.append(f"{sizes} That is from a formula; the simulated table is more exact.")
        if len(about.mediators) > len(about.detailed):
            notes.append(
                f"{name} came top in a search, which flatters its effects. The power is that of "
                "one planned test."
            )
        if about.outcome_step:
            notes.append("The outcome has two values. B and C are in its own units, not in points.")
        if pilot.n_runs == 1:
            notes.append("With one run each, all variation is taken to lie between participants.")
        brains = None
        if "bg" in about.methods and settings.n_background is None:
            finding = Findings(result)[name]
            brains = {
                method: pilot_brain(pilot, finding, method, delta, own_error=settings.B is None)
                for method in BACKGROUND_METHODS
                if method in about.methods
            }
            if not finding.lookalikes:
                notes.append(
                    "The pilot was saved without look-alikes or the method quiet, so the chances "
                    "of the grades are too low. Fit it again."
                )
        truth = _apply_stated(pilot.truth(delta), settings)
        return cls(settings, truth, round(pilot.n_runs), round(pilot.n_trials), notes, brains)

    @property
    def n_background(self) -> int:
        if self.own_brains:
            return len(self.own_brains["bg"].leftover) - 1
        return _USUAL_REGIONS if self.settings.n_background is None else self.settings.n_background

    def brains(self, design: Design) -> list[Brains]:
        """Return the sets of background regions: the pilot's, simulated ones, or none."""
        if self.own_brains:
            return [self.own_brains]
        if not self.n_background:
            return []
        return simulated_brains(self.truth, design, self.n_background, self.settings.seed)

    def cautions(self, design: Design) -> list[str]:
        """Give the reader of a plan its sources, and the limits of kkb and bg."""
        truth, notes = self.truth, list(self.notes)
        if truth.A * truth.B == 0:
            notes.append("There is no indirect effect here, so every finding is a false positive.")
        if truth.delta:
            wrong = " That is the wrong sign." if truth.confounded_b * truth.B < 0 else ""
            notes.append(
                f"kkb ignores the confounding and takes B to be {number(truth.confounded_b)}."
                f"{wrong} Its power includes false positives: the column beside it says how often "
                "it would find an effect with B = 0."
            )
        if brains := self.brains(design):
            rng = np.random.default_rng(0)
            lower, upper = np.mean([detectable_b(x["bg"], truth, rng) for x in brains], axis=0)
            source = (
                f"That is measured on the pilot's {self.n_background} background regions."
                if self.own_brains
                else f"That is for {self.n_background} simulated regions. Real brains leave far "
                "more confounding, so take bg's power from a pilot with an atlas."
            )
            notes.append(
                "bg has a floor that more participants do not remove: it cannot tell a B between "
                f"{min(lower, 0):.2g} and {max(upper, 0):.2g} from none. {source}".replace("-", "−")
            )
        return notes


def _apply_stated(truth: Truth, settings: PlanSettings) -> Truth:
    """`truth`, with the values that the user stated in place of its own."""
    stated = settings.stated()
    if share := stated.pop("treated_share", None):
        stated["treatment_variance"] = share * (1 - share)
    return truth._replace(**stated)
