"""From a trial table and a question to a result: which trials, which methods, which fits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import pandas as pd

from cma_neuro.config.methods import BACKGROUND_METHODS, METHODS
from cma_neuro.errors import DataError, UsageError
from cma_neuro.formatting import FDR_LEVEL
from cma_neuro.group.checks.diagnostics import FitChecks
from cma_neuro.group.checks.doubts import check_doubts
from cma_neuro.group.description import Description
from cma_neuro.group.findings import Findings
from cma_neuro.group.fit.moderation import (
    ModeratedTrials,
    as_candidate,
    list_most_moderated,
    moderate,
)
from cma_neuro.group.fit.named import (
    Controls,
    MediatorFit,
    MethodError,
    check_sample_size,
    choose_methods,
    explain_too_few_controls,
    fit_mediators,
)
from cma_neuro.group.fit.rows import sort_by_mediator
from cma_neuro.group.fit.search import Search, search
from cma_neuro.group.fitted import FittedAnalysis, notices_table
from cma_neuro.group.notice import Notice, raise_for_stops
from cma_neuro.group.result import MediationResult, build_graded_result
from cma_neuro.group.trials.background import Background
from cma_neuro.group.trials.trials import Trials
from cma_neuro.group.trials.usable import Candidates, JointTrials, gather_candidates
from cma_neuro.mediation.background import TooFewControlsError
from cma_neuro.mediation.moments import POOLED_DESIGNS
from cma_neuro.regions.geometry import Geometry
from cma_neuro.settings import MediationSettings

_DELTA_TABLES = {"profile", "diagnostics", "leave_one_out"}
_RUN_FIT_TABLES = {"runs", "participants", "residuals", "b_by_condition"}
#: The tables that each design has nothing to put in.
_TABLES_LACKING = {"trials": set(), "runs": _DELTA_TABLES}
_TABLES_LACKING |= dict.fromkeys(POOLED_DESIGNS, _DELTA_TABLES | _RUN_FIT_TABLES)


def analyse(
    table: pd.DataFrame,
    settings: MediationSettings,
    *,
    source: str = "the trial table",
    candidates: Sequence[str] | None = None,
    units: Mapping[str, str] | None = None,
    earlier_notices: Sequence[Notice] = (),
    geometry: Geometry | None = None,
    n_jobs: int = 1,
) -> MediationResult:
    """Answer the question of `settings` from `table`.

    `candidates` are the table's regions and `geometry` their places, where these are known.
    """
    if settings.searches_voxels:
        raise UsageError("A table has no voxels. Map them with `cma-neuro ... --mediator voxels`.")
    trials = Trials(table, settings, source, candidates, geometry)
    raise_for_stops([*earlier_notices, *trials.notices(trials.mediators)], trials.settings.accept)
    left_out: dict[str, Notice] = {}
    while True:
        notices = [*earlier_notices, *left_out.values()]
        question = _Question(trials, set(left_out), units or {}, n_jobs, notices)
        try:
            return question.answer()
        except TooFewControlsError:
            # quiet comes first: it has half of bg's controls.
            method = next(name for name in BACKGROUND_METHODS if name in question.methods)
            failure = explain_too_few_controls(source, method)
        except MethodError as error:
            failure = error
        # The other methods build on those with δ = 0, so nothing is left without these.
        if settings.methods or METHODS[failure.method].delta in ("zero", "given"):
            raise DataError(str(failure))
        left_out[failure.method] = failure.notice


@dataclass
class _Question:
    """One attempt at an analysis. `analyse` makes another if a default method fails."""

    trials: Trials
    left_out: set[str]  #: the default methods that cannot be fitted
    units: Mapping[str, str]
    n_jobs: int
    notices: list[Notice] = field(default_factory=list)  #: those that come from no fit's checks
    methods: Sequence[str] = ()  #: those that were chosen

    @property
    def settings(self) -> MediationSettings:
        return self.trials.settings

    def answer(self) -> MediationResult:
        """Fit the search, joint model or named mediators, then any moderator, and grade them."""
        settings, found, others = self.settings, None, list[FitChecks]()
        if settings.searches_regions:
            studies = [self._gather_candidates()]
            found, (top, *others) = self._search(*studies[0])
            detailed, ranking = [top], list(found.verdicts["mediator"])
        else:
            fits = self._fit_joint() if settings.joint else self._fit_named()
            studies = [(as_candidate(fit.data), fit.controls) for fit in fits]
            detailed, ranking = list(map(FitChecks, fits)), []
        fits, moderated = [checked.fit for checked in detailed], {}
        if self.trials.moderator:
            each = (ModeratedTrials(self.trials.moderator, *study, settings) for study in studies)
            tables, notices = moderate(each, ranking or self.trials.mediators, fits[0].methods)
            self.notices += notices
            moderated = {name: table.copy for name, table in tables.items()}
            if found:
                done = {checked.fit.name for checked in detailed + others}
                further = [name for name in list_most_moderated(tables) if name not in done]
                others += [self._fit_alone(name, fits[0].controls) for name in further]
        fitted = FittedAnalysis(self.trials, detailed, self.notices, found, others)
        about = Description.from_fits(fits, self.units, ranking)
        makers = fitted.list_makers() | moderated
        kept = {
            name: make for name, make in makers.items() if name not in _TABLES_LACKING[about.design]
        }
        result = build_graded_result(self.settings, about, kept)
        result.table("estimates")  # so that a fit that fails does so here
        return result

    def _choose_methods(self, *backgrounds: Background) -> Sequence[str]:
        methods, notices = choose_methods(self.trials, backgrounds)
        self.notices += notices
        self.methods = [name for name in methods if name not in self.left_out]
        return self.methods

    def _fit_named(self) -> list[MediatorFit]:
        trials, names = self.trials, self.trials.mediators
        backgrounds = [trials.background([name]) for name in names]
        each = list(map(trials.find_usable, names, backgrounds))
        methods = check_sample_size(each, self.settings, self._choose_methods(*backgrounds))
        fits: list[MediatorFit] = []
        for data, background in zip(each, backgrounds, strict=True):
            earlier = (fit.controls for fit in fits if fit.controls.background is background)
            controls = next((x for x in earlier if x.serves(data)), None)
            controls = controls or Controls(background, data, names)
            fits += fit_mediators(data, self.settings, methods, controls, self.n_jobs)
        return fits

    def _fit_joint(self) -> list[MediatorFit]:
        names = self.trials.mediators
        background = self.trials.background(names)
        together = JointTrials.from_mediators(background.layout, names, center=self.settings.center)
        methods = check_sample_size(together.each, self.settings, self._choose_methods(background))
        controls = Controls(background, together.together, names)
        return fit_mediators(together, self.settings, methods, controls)

    def _gather_candidates(self) -> tuple[Candidates, Controls]:
        background, columns = self.trials.background(), self.trials.candidates
        self._choose_methods(background)
        reason = "there is no numeric column besides the outcome."
        if columns:
            found = gather_candidates(background.layout, columns, center=self.settings.center)
            if found.names:
                return found, Controls(background, found.shared, found.names)
            reason = found.refusals[columns[0]]
        raise DataError(f"{background.layout.source}: no mediator can be fitted: {reason}")

    def _search(self, candidates: Candidates, controls: Controls) -> tuple[Search, list[FitChecks]]:
        """Rank the candidates by their grade, and fit the top one and any discoveries in full."""
        trials, settings = self.trials, self.settings
        found = search(candidates, controls, settings, self.methods, self.n_jobs)
        self.notices += found.notices

        fit_alone = partial(self._fit_alone, controls=controls)
        names = list(found.verdicts["mediator"])
        checked = {
            name: fit_alone(name) for name in _list_discoveries(found, settings.delta) or names[:1]
        }
        ranking = self._rank_by_grade(found, list(checked.values()))
        raise_for_stops(trials.notices([ranking[0], *checked]), settings.accept)
        top = checked.pop(ranking[0], None) or fit_alone(ranking[0])
        estimates, verdicts = (sort_by_mediator(table, ranking) for table in found[:2])
        others = [checked[name] for name in ranking if name in checked]
        return found._replace(estimates=estimates, verdicts=verdicts), [top, *others]

    def _fit_alone(self, name: str, controls: Controls) -> FitChecks:
        """Fit a candidate as a named mediator, with the search's `controls` if they serve."""
        data = self.trials.find_usable(name, controls.background)
        if not controls.serves(data):
            controls = Controls(controls.background, data, [name])
        return FitChecks(*fit_mediators(data, self.settings, self.methods, controls, self.n_jobs))

    def _rank_by_grade(self, found: Search, checked: list[FitChecks]) -> list[str]:
        doubts = [Notice(x.fit.name, *warning) for x in checked for warning in check_doubts(x)]
        fitted = FittedAnalysis(self.trials, checked[:1], [], found, checked[1:])
        of_trials = self.trials.notices([x.fit.name for x in checked])
        tables = {
            "estimates": found.estimates,
            "verdicts": fitted.verdicts(),
            "notices": notices_table([*doubts, *self.notices, *of_trials]),
        }
        about = Description.from_fits(fitted.fits, self.units, list(found.verdicts["mediator"]))
        makers = {name: table.copy for name, table in tables.items()}
        return Findings(MediationResult(self.settings, replace(about, detailed=[]), makers)).ranking


def _list_discoveries(found: Search, given_delta: float | None) -> list[str]:
    """List the candidates that some method finds while it measures the confounding."""
    rows = found.estimates
    adjusts = rows["method"].map(lambda method: METHODS[method].assumed_delta(given_delta) is None)
    passes = (rows["parameter"] == "AB_product") & (rows["p_fdr"] <= FDR_LEVEL)
    return list(rows.loc[adjusts & passes, "mediator"].unique())
