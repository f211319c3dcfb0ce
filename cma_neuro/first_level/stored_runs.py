"""A run's trial model, put together again from the participant level's own files."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from cma_neuro.bids.confounds import Confounds
from cma_neuro.bids.derivatives import RunOutputs
from cma_neuro.bids.events import RunEvents
from cma_neuro.bids.timing import Timing
from cma_neuro.first_level.checks import RunData
from cma_neuro.first_level.records import RunRecord
from cma_neuro.first_level.run_betas import read_nuisance, read_run_series
from cma_neuro.first_level.run_model import PreparedRun, RegionFit
from cma_neuro.glm.design import EVENT, Events
from cma_neuro.glm.timing import Scan
from cma_neuro.io.tsv import read_tsv


def restore_fit(path: Path, record: RunRecord, rows: pd.DataFrame) -> RegionFit | None:
    """Restore the fit behind the trial table at `path`, under the settings of `record`.

    `rows` are that table's. The result is None if the series or the design are gone.
    """
    series_file, design_file = record.find_series(path), RunOutputs.beside(path).design
    if not (series_file.is_file() and design_file.is_file()):
        return None
    series, nuisance = read_run_series(series_file, record), read_nuisance(design_file)
    if len(series) != record.quality.volumes or not set(record.regions) <= set(series):
        return None
    kept = ~np.isin(np.arange(len(series)), record.censored_volumes)
    timing = Timing(record.repetition_time, record.start_time, [])
    settings = record.settings.replace(high_pass=0)  # the nuisance has the drift
    events = _restore_events(path, record, rows)
    model = PreparedRun.build(events, Confounds(kept, nuisance), settings, timing, path, path)
    return RegionFit(model, series[list(record.regions)], record.model_copy(), series_file)


def _restore_events(path: Path, record: RunRecord, rows: pd.DataFrame) -> RunEvents:
    every_row = record.settings.replace(trial_types=(), ignore_trial_types=(), fill_from=None)
    events = RunEvents.from_table(rows, every_row, path)
    others = Events(*map(np.array, record.other_events or ([], [], [])))
    return replace(events, others=others)


def stored_data(runs: Mapping[str, tuple[Path, RunRecord]]) -> RunData:
    """Give access to runs by their trial tables and records. Files are read when asked for."""

    @cache
    def rows(label: str) -> pd.DataFrame:
        return read_tsv(runs[label][0], numeric=["trial"])

    def trials(label: str) -> Events:
        return _restore_events(*runs[label], rows(label)).trials

    def scan(label: str) -> Scan | None:
        if not (fit := restore_fit(*runs[label], rows(label))):
            return None
        regressors = fit.model.regressors.items()
        confounds = {name: column for name, column in regressors if not name.startswith(EVENT)}
        return Scan.from_design(fit.model.design, fit.series, confounds)

    return RunData(scan, trials)
