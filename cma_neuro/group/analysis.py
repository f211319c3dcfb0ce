"""`cma_neuro.fit`, and the way from a trial table and a question to a result."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from cma_neuro.config.docstrings import fill_doc, method_entries
from cma_neuro.config.methods import BACKGROUND_METHODS, METHODS
from cma_neuro.config.options import MediationOptions
from cma_neuro.errors import DataError, UsageError
from cma_neuro.formatting import FDR_LEVEL
from cma_neuro.group.checks.diagnostics import CheckedFit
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
from cma_neuro.group.trials.usable import Candidates, JointTrials, UsableTrials, gather_candidates
from cma_neuro.io.columns import expose_columns
from cma_neuro.mediation.background import TooFewControlsError
from cma_neuro.regions.geometry import Geometry
from cma_neuro.settings import MediationSettings

Levels = str | float | Sequence[str | float]
#: Then a change to a table cannot reach even a shallow copy of it.
_COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


@fill_doc(MediationOptions, methods=method_entries())
def fit(
    trials: pd.DataFrame | str | Path,
    treatment: str = "treatment",
    mediator: str | Sequence[str] = "mediator",
    outcome: str = "outcome",
    participant: str | None = "participant",
    run: str | None = "run",
    *,
    session: str | None = "session",
    treated: Levels = (),
    control: Levels = (),
    joint: bool = False,
    methods: str | Sequence[str] | None = None,
    delta: float | None = None,
    covariates: str | Sequence[str] = (),
    moderator: str | None = None,
    background: str | Sequence[str] = (),
    items: str | None = None,
    where: str | Sequence[str] = (),
    missing_values: Levels | Mapping[str, Levels] = (),
    accept: str | Sequence[str] = (),
    center: bool = True,
    macc_compatible: bool = False,
    diagnostics: bool = False,
    smooth: float = 0.0,
    min_cluster: int = 1,
    n_boot: int = 1000,
    bootstrap: Literal["auto", "participant", "wild"] = "auto",
    seed: int = 0,
    n_jobs: int = 1,
) -> MediationResult:
    """Estimate how much of a treatment's effect on an outcome passes through a mediator.

    Unlike ordinary mediation, this allows for confounding: whatever else, such as arousal or
    background activity, moves both the mediator and the outcome from trial to trial. The Notes
    give the model, and say what each method is.

    Parameters
    ----------
    trials : pandas.DataFrame or path
        One row per trial, condition or person, with columns for the treatment, the mediator and
        the outcome, and usually for the participant and the run. The level at which the treatment
        varies decides the model. A path may be a TSV, CSV or xlsx file.
    {options}
    n_jobs : int
        Threads for the bootstrap of the methods h and m (default: 1). The results do not depend
        on it.

    Returns
    -------
    MediationResult
        The estimates, with their diagnostics and warnings. Print it for a summary.

    Raises
    ------
    UsageError
        If an argument is wrong, or names a column or level that does not exist.
    DataError
        If the data cannot answer the question.
    MissingInputError
        If `trials` is the path of no file.

    See Also
    --------
    cma_neuro.trial_betas : Make a trial table from region time series.
    cma_neuro.load_result : Open a saved result.

    Notes
    -----
    **The model.** In each run, with the treatment Z, the mediator M and the outcome R::

        M = A Z + E₁        R = C Z + B M + E₂        corr(E₁, E₂) = δ

    A × B is the indirect effect, C is the direct effect, and δ is the confounding. A, B and C
    vary between participants and between their runs. A and the total effect do not depend on δ,
    but B and C do, and a single run fits every δ equally well. So δ must come from elsewhere:
    from background regions, from how runs differ, or from your assumption.

    Runs tell δ only if A truly varies between them, and independently of C. The result's
    `identification` gives a verdict on the first condition: "strong", "weak" or "none". Real
    studies seldom reach "strong". Then rely on quiet and bg, which need `background` regions, or
    report the result's `sensitivity` curve. The result's `evidence` grades what all of them show.

    **The methods.** Those that are cma-neuro's own have not been peer reviewed.

    {methods}

    **The design.** Each (session, run) pair of a participant is one run. Give None for
    `participant`, `session` or `run` to ignore a column of that name. Given only `treated` or
    only `control`, the other is all the remaining levels. A table with a single run is fitted by
    bk unless you name a method, and first by the method delta if you give δ.

    References
    ----------
    - Zhao Y, Luo X (2014). Estimating causal mediation effects under correlated errors.
      arXiv:1410.7217.
    - Zhao Y, Luo X (2023). Multilevel mediation analysis with structured unmeasured
      mediator-outcome confounding. Computational Statistics & Data Analysis 179, 107623.

    A report's methods text gives the full references for the methods that were used.

    Examples
    --------
    In these simulated trials B is 0.8 and δ is −0.45. The intervals of nc and bg hold the true B,
    and that of ordinary mediation, kkb, is far below it:

    >>> import cma_neuro
    >>> from cma_neuro.simulate import simulate_trials
    >>> trials = simulate_trials(n_background=40)
    >>> result = cma_neuro.fit(trials, methods=["nc", "bg", "kkb"], background="region*")
    >>> result.identification.verdict
    'strong'
    >>> for row in result.estimates.query("parameter == 'B'").itertuples():
    ...     print(f"{row.method}: {row.estimate:.2f} ({row.ci_lower:.2f} to {row.ci_upper:.2f})")
    nc: 0.64 (0.42 to 0.86)
    bg: 0.75 (0.65 to 0.82)
    kkb: 0.33 (0.29 to 0.36)

    Search all regions for mediators:

    >>> search = cma_neuro.fit(trials, mediator="all", methods="nc", n_boot=0)
    >>> search.description.mediators[0]
    'mediator'
    """
    settings = MediationSettings.from_options(locals())
    if n_jobs < 1:
        raise UsageError(f"n_jobs = {n_jobs} is not valid: give 1 or more.")
    if isinstance(trials, pd.DataFrame):
        # Most tables are made later, and must not see what the caller changes meanwhile.
        own = expose_columns(trials, settings.column_names).copy(deep=not _COPIES_ON_WRITE)
        return analyse(own, settings, n_jobs=n_jobs)
    if not isinstance(trials, str | Path):
        raise UsageError(f"trials must be a DataFrame or a path, not {type(trials).__name__}.")
    from cma_neuro.group.job import TrialFiles  # a DataFrame need not wait for the trial model

    return TrialFiles([Path(trials)], settings, n_jobs=n_jobs).analyse()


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
        attempt = _Attempt(trials, trials.settings, set(left_out), notices, units or {}, n_jobs)
        try:
            return attempt.search() if settings.searches_regions else attempt.fit_named()
        except TooFewControlsError:
            # quiet comes first: it has half of bg's controls.
            method = next(name for name in BACKGROUND_METHODS if name in attempt.methods)
            failure = explain_too_few_controls(source, method)
        except MethodError as error:
            failure = error
        # The other methods build on those with δ = 0, so nothing is left without these.
        if settings.methods or METHODS[failure.method].delta in ("zero", "given"):
            raise DataError(str(failure))
        left_out[failure.method] = failure.notice


@dataclass
class _Attempt:
    """One attempt at an analysis. `analyse` makes another if a default method fails."""

    trials: Trials
    settings: MediationSettings
    left_out: set[str]  #: the default methods that cannot be fitted
    notices: list[Notice]  #: those that come from no fit's checks
    units: Mapping[str, str]
    n_jobs: int
    methods: Sequence[str] = ()  #: those that were chosen

    def fit_named(self) -> MediationResult:
        """Fit the named mediators, each alone or all in a joint model."""
        fits = self._fit_jointly() if self.settings.joint else self._fit_separately()
        studies = ((as_candidate(fit.data), fit.controls) for fit in fits)
        moderated = self._moderate(studies, self.trials.mediators)
        fitted = FittedAnalysis(self.trials, list(map(CheckedFit, fits)), self.notices)
        return self._build_result(fitted, [], moderated)

    def search(self) -> MediationResult:
        """Rank the candidates by their grade, and fit the top one and any discoveries in full."""
        trials, settings, background = self.trials, self.settings, self.trials.background()
        self.methods = self._choose_methods(background)
        candidates = self._gather_candidates(background)
        controls = Controls(background, candidates.shared, candidates.names)
        found = search(candidates, controls, settings, self.methods, self.n_jobs)
        self.notices += found.notices

        names = _list_discoveries(found, settings.delta) or [found.verdicts["mediator"].iloc[0]]
        checked = {name: self._fit_candidate(name, controls) for name in names}
        ranking = self._rank_by_grade(found, list(checked.values()))
        raise_for_stops(trials.notices([ranking[0], *checked]), settings.accept)
        found = found._replace(
            estimates=sort_by_mediator(found.estimates, ranking),
            verdicts=sort_by_mediator(found.verdicts, ranking),
        )

        moderated = self._moderate([(candidates, controls)], ranking)
        shown = [ranking[0], *sorted(checked, key=ranking.index), *list_most_moderated(moderated)]
        top, *others = (
            checked.get(name) or self._fit_candidate(name, controls)
            for name in dict.fromkeys(shown)
        )
        fitted = FittedAnalysis(trials, [top], self.notices, found, others)
        return self._build_result(fitted, ranking, moderated)

    def _choose_methods(self, *backgrounds: Background) -> Sequence[str]:
        methods, notices = choose_methods(self.trials, backgrounds)
        self.notices += notices
        return [name for name in methods if name not in self.left_out]

    def _fit_separately(self) -> list[MediatorFit]:
        trials, names = self.trials, self.trials.mediators
        backgrounds = [trials.background([name]) for name in names]
        each = list(map(trials.find_usable, names, backgrounds))
        self.methods = check_sample_size(each, self.settings, self._choose_methods(*backgrounds))
        # Mediators with the same background and trials share their controls.
        groups = defaultdict(list)
        for data, background in zip(each, backgrounds, strict=True):
            groups[id(background), data.used.tobytes()].append(data)
        fits = {}
        for group in groups.values():
            controls = Controls(backgrounds[names.index(group[0].name)], group[0], names)
            for data in group:
                [fits[data.name]] = self._fit(data, controls)
            controls.free_trials()
        return [fits[name] for name in names]

    def _fit_jointly(self) -> list[MediatorFit]:
        names = self.trials.mediators
        background = self.trials.background(names)
        joint = JointTrials.from_mediators(background.layout, names, center=self.settings.center)
        methods = self._choose_methods(background)
        self.methods = check_sample_size(joint.each, self.settings, methods)
        return self._fit(joint, Controls(background, joint.together, names))

    def _gather_candidates(self, background: Background) -> Candidates:
        columns = self.trials.candidates
        reason = "there is no numeric column besides the outcome."
        if columns:
            found = gather_candidates(background.layout, columns, center=self.settings.center)
            if found.names:
                return found
            reason = found.refusals[columns[0]]
        raise DataError(f"{background.layout.source}: no mediator can be fitted: {reason}")

    def _fit_candidate(self, name: str, controls: Controls) -> CheckedFit:
        """Fit a candidate as a named mediator. It needs controls of its own if it lacks people."""
        data = self.trials.find_usable(name, controls.background)
        if np.array_equal(data.participants, controls.data.participants):
            return CheckedFit(*self._fit(data, controls))
        own = Controls(controls.background, data, [name])
        [fit] = self._fit(data, own)
        own.free_trials()
        return CheckedFit(fit)

    def _fit(self, data: UsableTrials | JointTrials, controls: Controls) -> list[MediatorFit]:
        return fit_mediators(data, self.settings, self.methods, controls, self.n_jobs)

    def _moderate(
        self, studies: Iterable[tuple[Candidates, Controls]], ranking: Sequence[str]
    ) -> dict[str, pd.DataFrame]:
        """Make the moderator's tables, if there is one."""
        if not self.trials.moderator:
            return {}
        each = (ModeratedTrials(self.trials.moderator, *x, self.settings) for x in studies)
        tables, notices = moderate(each, ranking, self.methods)
        self.notices += notices
        return tables

    def _build_result(
        self, fitted: FittedAnalysis, ranking: list[str], moderated: dict[str, pd.DataFrame]
    ) -> MediationResult:
        about = Description.from_fits(fitted.fits, self.units, ranking)
        makers = fitted.list_makers() | {name: table.copy for name, table in moderated.items()}
        result = build_graded_result(self.settings, about, makers)
        result.table("estimates")  # so that a fit that fails does so here
        return result

    def _rank_by_grade(self, found: Search, checked: list[CheckedFit]) -> list[str]:
        doubts = [Notice(x.name, *warning) for x in checked for warning in check_doubts(x)]
        fitted = FittedAnalysis(self.trials, checked[:1], [], found, checked[1:])
        of_trials = self.trials.notices([x.name for x in checked])
        tables = {
            "estimates": found.estimates,
            "verdicts": fitted.tabulate_verdicts(),
            "notices": notices_table([*doubts, *self.notices, *of_trials]),
        }
        about = Description.from_fits(fitted.fits, self.units, list(found.verdicts["mediator"]))
        makers = {name: table.copy for name, table in tables.items()}
        return Findings(MediationResult(self.settings, replace(about, detailed=[]), makers)).ranking


def _list_discoveries(found: Search, given_delta: float | None) -> list[str]:
    """List the candidates that some method finds while it measures the confounding."""
    rows = found.estimates
    adjusting = [x for x, method in METHODS.items() if method.assumed_delta(given_delta) is None]
    passes = (rows["parameter"] == "AB_product") & (rows["p_fdr"] <= FDR_LEVEL)
    return list(rows.loc[rows["method"].isin(adjusting) & passes, "mediator"].unique())
