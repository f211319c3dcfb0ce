"""`cma_neuro.fit`: mediation on a table of trials."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal

import pandas as pd

from cma_neuro.config.docstrings import fill_doc, method_entries
from cma_neuro.config.options import MediationOptions
from cma_neuro.errors import UsageError
from cma_neuro.group.analysis import analyse
from cma_neuro.group.result import MediationResult
from cma_neuro.io.columns import expose_columns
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
