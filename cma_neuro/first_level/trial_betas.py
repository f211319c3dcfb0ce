"""`cma_neuro.trial_betas`: the trial model for region series that are already in memory."""

import re
import warnings
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cma_neuro.bids.confounds import MOTION, confounds_from_table
from cma_neuro.bids.events import DIRECTIONS, RunEvents, misfilled_warning
from cma_neuro.bids.timing import require_even_index, require_upright, resolve_timing
from cma_neuro.config.stops import stop_unless_accepted
from cma_neuro.errors import DataError, UsageError, listing
from cma_neuro.first_level.checks import Findings, RunData, check_trial_models
from cma_neuro.first_level.records import RunRecord
from cma_neuro.first_level.run_betas import ShapeEvidence, fit_shapes
from cma_neuro.first_level.run_model import PreparedRun, RegionFit, has_baseline
from cma_neuro.glm.design import orthonormal
from cma_neuro.glm.hrf import CANONICAL
from cma_neuro.io.columns import find_name
from cma_neuro.io.tsv import series_from_table
from cma_neuro.settings import MediationSettings, TrialModel

Table: TypeAlias = pd.DataFrame | ArrayLike
#: A table with all of these columns is fMRIPrep's whole file, not a choice from it.
_WHOLE_FILE = {*MOTION, "framewise_displacement", "dvars", "std_dvars"}
#: Another run's confounds fit clearly better if they explain this much more of the variance.
_CONFOUNDS_GAIN = 0.2


def trial_betas(
    series: Table | Sequence[Table],
    events: pd.DataFrame | Sequence[pd.DataFrame],
    repetition_time: float,
    confounds: Table | Sequence[Table | None] | None = None,
    *,
    treatment: str | None = None,
    confound_names: str | Sequence[str] | None = None,
    accept: str | Sequence[str] = (),
    **options: Any,
) -> pd.DataFrame:
    """Estimate each region's response to each trial, from time series that you have extracted.

    This is the trial model of the command `cma-neuro`, for series from nilearn or elsewhere. Call
    it for each participant, add a column `participant`, and join the tables for `fit`.

    Parameters
    ----------
    series : pandas.DataFrame or array, or a list of them
        A row for each volume and a column for each region, as a nilearn masker returns. An array's
        regions are named region1, region2 and so on. Best are raw means, with no volume dropped
        and nothing filtered or regressed out: the model does that together with the trials. A
        list holds the runs of one participant.
    events : pandas.DataFrame, or a list of them
        A row for each event: `onset` in seconds from the start of the first volume, `duration` in
        seconds, and any other columns, such as `trial_type`.
    repetition_time : float
        Seconds between volumes.
    confounds : pandas.DataFrame or array, or a list of them, optional
        A row for each volume. Every column is used, except that of fMRIPrep's whole table only
        the six motion parameters are. Columns named as fMRIPrep's outliers censor volumes, and
        its cosines take the place of `high_pass`.
    treatment : str, optional
        The column of `events` that `fit` will take as the treatment, be it text or a number
        (default: trial_type). The ridge leaves its effect alone, and that of trial_type. Give a
        moderator that varies from trial to trial as `moderator`.
    confound_names : str or list of str, optional
        Which columns of `confounds` to use: presets, names or patterns, such as
        ``["motion24", "csf"]``. nilearn's strategies ``"simple"`` and ``"scrubbing"`` work on
        fMRIPrep's whole table. ``"compcor"`` is refused where only fMRIPrep's JSON file could
        tell its components apart; then give as `confounds` the table from nilearn's
        ``load_confounds_strategy``.
    accept : str or list of str, optional
        The codes of the checks to go on after, such as ``"timing"``. They then give warnings.
    **options
        Any other parameter of `cma_neuro.settings.TrialModel`, such as `trial_types`, `glm`,
        `ridge` or `high_pass` (a period in seconds, not nilearn's frequency). Three need thought:

        - `slice_time_ref`: where in the TR the volumes were sampled, from 0 to 1. If it is not
          given, it is 0.5 with a warning. nilearn's default is 0.
        - `scaling`: if it is not given, betas are in percent signal change; but series without a
          baseline, such as standardised ones, keep their units, with a warning.
        - `hrf`: ``"fitted"`` fits each region's response shape to all the runs of the call.

    Returns
    -------
    pandas.DataFrame
        A row for each trial, with the columns of `events`, a column of betas for each region, and:

        ``run``
            The run's place in the lists, from 1; only if lists were given.
        ``trial``
            The trial's row in `events`, from 1.
        ``trial_observed``
            The share of the response's energy that falls in volumes that were kept.
        ``trial_vif``
            The factor by which overlap with other trials inflates the beta's variance.
        ``trial_fd``
            The largest framewise displacement, in mm, from the onset until 10 s after the event.
        ``trial_excluded``
            Why the trial has no beta; missing if it has one.
        ``trial_effects``
            The columns whose effects the ridge left alone, which `fit` checks.

        The table's ``attrs`` hold the ``"warnings"``, the betas' ``"units"``, and ``"regions"``.
        That has a dict for each run and region, with the `lag` in seconds by which the response
        is later than the events say, the share of variance `explained` by the task, and the
        `latency` and `width` of the response shape that was used.

    Raises
    ------
    UsageError
        If an argument or option is wrong.
    DataError
        If the series, events and confounds do not fit together, no trial can be estimated, or the
        responses are plainly not where the events say.

    Warns
    -----
    UserWarning
        For each default that had to be guessed, and for doubtful data.

    Notes
    -----
    Each trial has two regressors: SPM's canonical response convolved with the trial's duration,
    whose coefficient is the beta, and its derivative. The treatment's effect is that of an
    ordinary GLM. A ridge penalty steadies what is each trial's own, which is then scaled back to
    its size. The model has autoregressive prewhitening, and the confounds and drift. A beta of 1
    means that an event of 1 s peaks at 1% of the region's mean.

    Examples
    --------
    A simulated region responds by 1% to go trials, and by 2% to stop trials:

    >>> import numpy as np
    >>> import pandas as pd
    >>> import cma_neuro
    >>> from cma_neuro.simulate import Scanner
    >>> stop = np.arange(40) % 2
    >>> scan = Scanner().record(1.0 + stop[:, None], stop, np.random.default_rng(0))
    >>> series = pd.DataFrame(100 + scan.series, columns=["preSMA"])
    >>> events = pd.DataFrame({"onset": scan.onsets, "duration": 1.0, "stop": stop})
    >>> betas = cma_neuro.trial_betas(
    ...     series, events, 2.0, scan.motion, treatment="stop", slice_time_ref=0.5
    ... )
    >>> betas.groupby("stop")["preSMA"].mean().round().tolist()
    [1.0, 2.0]
    """
    if repetition_time is None:
        raise UsageError("Give repetition_time, the seconds between volumes.")
    settings = TrialModel(**options | {"repetition_time": repetition_time})
    if treatment is not None:
        settings = settings.replace(treatment=treatment)
    accept = MediationSettings.from_options({"accept": accept}).accept
    runs = _split_runs(series, events, confounds)
    _require_same_regions(runs)
    notes = []
    if settings.slice_time_ref is None:
        settings = settings.replace(slice_time_ref=0.5)
        notes.append(
            "The volumes are taken to be sampled in the middle of each TR. Give slice_time_ref: "
            "0.5 is right for fMRIPrep's default and for data without slice-time correction."
        )
    if "scaling" not in options and not any(run.has_baseline() for run in runs):
        settings = settings.replace(scaling="none")
        notes.append(
            "The series have no baseline, so the betas are in their units, not in percent signal "
            "change. If each run was standardised, its unit is its own, which distorts the "
            "comparison of runs that identifies δ. Give raw series, or scaling='none'."
        )
    try:
        fits = {run.label: run.prepare(settings, confound_names) for run in runs}
    except (DataError, UsageError) as error:
        raise type(error)(_spell_as_arguments(str(error))) from None
    table = _fit_runs(list(fits.values()), settings)
    for name in filter(None, (treatment, settings.moderator)):
        find_name(name, table.columns, "column", "events")
    findings = [(code, _spell_as_arguments(message)) for code, message in _check_runs(fits)]
    stop_unless_accepted(findings, accept)
    notes += [message for _, message in findings]
    for note in notes:
        warnings.warn(note, stacklevel=2)
    table.attrs["warnings"] = notes
    return table


class _GivenRun:
    """One run's arguments. `number` is its place in the lists, if there are any."""

    def __init__(self, series: Any, events: Any, confounds: Any, number: int | None = None) -> None:
        self.number, self.label = number, f"run {number or 1}"
        self._of_run = f" of run {number}" if number else ""
        source = f"series{self._of_run}"
        self.series = series_from_table(_to_table(series, "region", source), source)
        self.events, self.confounds = events, pd.DataFrame(index=self.series.index)
        if confounds is not None:
            self.confounds = _to_table(confounds, "confound", f"confounds{self._of_run}")
        if not isinstance(events, pd.DataFrame):
            raise UsageError(
                f"events{self._of_run}: expected a DataFrame with the columns onset and duration."
            )

    def has_baseline(self) -> bool:
        return bool(has_baseline(self.series.mean(), self.series.std(ddof=0)).any())

    def prepare(self, settings: TrialModel, names: str | Sequence[str] | None) -> RegionFit:
        """Set up the run's model, with the confounds of these `names`."""
        series, source, notes = self.series, f"series{self._of_run}", []
        if names is None and _WHOLE_FILE.issubset(self.confounds.columns):
            names = "motion6"
            notes.append(
                "Of fMRIPrep's confounds, the six motion parameters are used. Choose with "
                "confound_names."
            )
        elif names is None:
            names = list(self.confounds.columns) or "none"
        settings = settings.replace(confounds=names)
        events = RunEvents.from_table(
            self.events.rename(columns=str), settings, f"events{self._of_run}"
        )
        timing = resolve_timing({}, settings, None, source)
        require_upright(series, events.trials.onsets, timing, source)
        confounds = confounds_from_table(
            self.confounds, settings, len(series), f"confounds{self._of_run}"
        )
        labels = {"run": str(self.number)} if self.number else {}
        record = RunRecord(settings=settings, timeseries="", labels=labels, warnings=notes)
        return RegionFit(PreparedRun(events, confounds, settings, timing, source), series, record)


def _split_runs(series: Any, events: Any, confounds: Any) -> list[_GivenRun]:
    if not isinstance(events, list | tuple):
        return [_GivenRun(series, events, confounds)]
    given = series, events, [None] * len(events) if confounds is None else confounds
    if not events or any(not isinstance(x, list | tuple) or len(x) != len(events) for x in given):
        raise UsageError(
            "For several runs, give series, events and any confounds as lists of the same length."
        )
    return list(map(_GivenRun, *given, range(1, len(events) + 1)))


def _to_table(values: Any, prefix: str, source: str) -> pd.DataFrame:
    """Convert series or confounds. Columns without names are numbered after `prefix`."""
    if not isinstance(values, pd.DataFrame | pd.Series):
        try:
            values = np.asarray(values, dtype=float)
        except (TypeError, ValueError):
            values = np.array(np.nan)
    if values.ndim not in (1, 2):
        raise UsageError(
            f"{source}: expected a DataFrame or an array of numbers, with a row for each volume. "
            "Read a file with pandas first; for several runs, give the events as a list too."
        )
    table = pd.DataFrame(values)
    if isinstance(table.columns, pd.RangeIndex):
        table = table.rename(columns=lambda position: f"{prefix}{position + 1}")
    require_even_index(table, source)
    return table.reset_index(drop=True)


def _require_same_regions(runs: list[_GivenRun]) -> None:
    """Refuse runs that differ in their number of regions, where those are named by place."""
    counts = {
        run.series.shape[1]: run.label
        for run in runs
        if list(run.series) == [f"region{place + 1}" for place in range(run.series.shape[1])]
    }
    if len(counts) > 1:
        seen = listing(f"{label} has {count}" for count, label in counts.items())
        raise DataError(
            f"series: the runs differ in their number of regions ({seen}), so a column is not one "
            "region in all. A masker drops those that a run lacks: give DataFrames with the "
            "regions' names."
        )


def _fit_runs(fits: list[RegionFit], settings: TrialModel) -> pd.DataFrame:
    shapes = {}
    if settings.hrf == "fitted":
        evidence = [ShapeEvidence("", str(n), "", x.shape_evidence()) for n, x in enumerate(fits)]
        hrf_fit = fit_shapes(evidence)
        shapes = hrf_fit.shapes
        for fit in fits:
            fit.record.hrf_fit = hrf_fit
    table = pd.concat([fit.trial_table() for fit in fits], ignore_index=True)
    if "run" in table:
        table["run"] = table["run"].astype(int)
    # The events' own participant, session and run columns get their names back, where free.
    own = {f"events_{x}": x for x in ("participant", "session", "run") if x not in table}
    table = table.rename(columns=own)
    regions = []
    for number, fit in enumerate(fits, 1):
        for name, region in fit.record.regions.items():
            found = {"lag": region.lag, "explained": region.explained}
            shape = shapes.get(name, CANONICAL)._asdict()
            regions.append({"run": number, "region": name} | found | shape)
    table.attrs = {"units": fits[0].record.units, "regions": regions}
    return table


def _check_runs(fits: dict[str, RegionFit]) -> Findings:
    """Give the code and the message of each finding once, with its runs unless it holds for all."""
    records = {label: fit.record for label, fit in fits.items()}
    data = RunData(lambda label: fits[label].scan, lambda label: fits[label].model.events.trials)
    yield from check_trial_models(records, data=data)
    yield from _check_confounds(fits)
    columns = {name for fit in fits.values() for name in fit.model.events.table}
    misfilled = {misfilled_warning(name, side) for name in columns for side in DIRECTIONS}
    for text in dict.fromkeys(text for record in records.values() for text in record.warnings):
        runs = [label for label, record in records.items() if text in record.warnings]
        code = "wrong_events" if text in misfilled else "participant_level"
        yield code, text if len(runs) == len(records) else f"{listing(runs)}: {text}"


def _check_confounds(fits: dict[str, RegionFit]) -> Findings:
    """Look for series that follow the confounds of another run of their length.

    Steps between volumes are compared, since any two slow drifts correlate.
    """
    bases = {
        label: orthonormal(np.diff(list(fit.model.confounds.regressors.values())).T)
        for label, fit in fits.items()
        if fit.model.confounds.regressors
    }
    found = []
    for label in bases:
        steps = np.nan_to_num(np.diff(fits[label].series, axis=0))
        total = np.sum(steps**2) or np.inf
        shares = {  # of the steps' variance, less the share by chance
            name: np.sum((basis.T @ steps) ** 2) / total - basis.shape[1] / len(basis)
            for name, basis in bases.items()
            if len(basis) == len(steps)
        }
        best = max(shares, key=shares.__getitem__)
        if shares[best] > shares[label] + _CONFOUNDS_GAIN:
            found.append(f"{label} follows those of {best}")
    if found:
        yield (
            "wrong_confounds",
            "Some series follow another run's confounds far better than their own: "
            f"{listing(found)}. Give the confounds in the order of the series.",
        )


def _spell_as_arguments(message: str) -> str:
    """Spell the command's flags in `message` as the arguments of `trial_betas`."""
    message = re.sub(r"--(scaling|glm|hrf) (none|ls[as]|fitted)\b", r"\1='\2'", message)
    return re.sub(r"(?<!\S)--([a-z-]+)", lambda flag: flag[1].replace("-", "_"), message)
