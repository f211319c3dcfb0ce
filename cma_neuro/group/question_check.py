"""Checking a question before the slow work, which finds a mistake in it in seconds."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.config.options import Comparison
from cma_neuro.errors import UsageError, counted, listing
from cma_neuro.first_level.records import run_labels
from cma_neuro.first_level.run_model import trial_rows
from cma_neuro.group.fit.named import check_sample_size, choose_methods
from cma_neuro.group.inputs.joining import concatenate_runs, unify_spellings
from cma_neuro.group.inputs.study_columns import StudyColumns
from cma_neuro.group.notice import Notice
from cma_neuro.group.trials.trials import Trials
from cma_neuro.group.trials.usable import UsableTrials
from cma_neuro.group.what_was_read import describe_trials
from cma_neuro.io.columns import match_name
from cma_neuro.regions.labels import unnamed_hint
from cma_neuro.settings import MediationSettings

#: Besides the betas, the columns of numbers that the participant level adds to the events.
_TRIAL_COLUMNS = ("trial_observed", "trial_vif", "trial_fd")


def join_events(events: Mapping[Path, pd.DataFrame]) -> pd.DataFrame:
    """Join the trials of each BOLD image's events into one table, with their labels."""
    spellings: list[str] = []
    tables = {
        bold: unify_spellings(trial_rows(rows, run_labels(bold)), spellings, set())
        for bold, rows in events.items()
    }
    return concatenate_runs(tables)


def add_stand_ins(table: pd.DataFrame, names: Sequence[str], has_beta: Array) -> pd.DataFrame:
    """Add the columns `names`, which are yet to be estimated, with noise where there is a beta."""
    noise = np.random.default_rng(0).standard_normal((len(table), len(names)), np.float32)
    noise[~has_beta] = np.nan
    return pd.concat([table, pd.DataFrame(noise, table.index, names)], axis=1)


def defer_comparisons(question: MediationSettings, stand_ins: Sequence[str]) -> MediationSettings:
    """Drop the comparisons of `where` that are on stand-ins, which noise would decide."""
    known = (x for x in question.where if not match_name(Comparison.from_text(x).column, stand_ins))
    return question.model_copy(update={"where": tuple(known)})


class QuestionCheck:
    """The trials that a question would use. It raises what an analysis raises before its fit.

    `stand_ins` are the columns from `add_stand_ins`, whose values are never shown.
    """

    def __init__(
        self, trials: Trials, earlier_notices: Sequence[Notice] = (), stand_ins: Sequence[str] = ()
    ) -> None:
        self.trials, self._stand_ins = trials, stand_ins
        question = trials.settings
        self._background = trials.background(trials.mediators)
        each = [trials.find_usable(name, self._background) for name in trials.mediators]
        each = each or [self._find_trials_of_any_region()]
        _, of_methods = choose_methods(trials, [self._background])
        check_sample_size(each, question, question.methods)
        self._data = each[0]
        self.notices = [*earlier_notices, *trials.notices(trials.mediators), *of_methods]

    @classmethod
    def from_events(
        cls,
        events: Mapping[Path, pd.DataFrame],
        regions: list[str],
        question: MediationSettings,
        bids_dir: Path,
        has_beta: Array | None = None,
    ) -> "QuestionCheck":
        """Check runs that have no betas yet. `events` has the trials of each BOLD image."""
        table, source = join_events(events), "the events and regions"
        stand_ins = [*regions, *_TRIAL_COLUMNS]
        has_beta = np.ones(len(table), bool) if has_beta is None else has_beta
        table = add_stand_ins(table, stand_ins, has_beta)
        question = defer_comparisons(question, stand_ins)
        sizes = {bold: len(rows) for bold, rows in events.items()}
        try:
            table, notices = StudyColumns(bids_dir, question).join(table, sizes, source)
            return cls(Trials(table, question, source, regions), notices, stand_ins)
        except UsageError as error:
            if all(match_name(x, table.columns) for x in (*question.mediator, question.outcome)):
                raise
            raise UsageError(f"{error}{unnamed_hint(regions)}") from None

    def describe_inputs(self) -> pd.DataFrame:
        """Make the table `inputs` that the result would have, without the stand-ins' ranges."""
        named = self.trials.mediators, self._background.names
        rows = describe_trials(self.trials, self._data.exclusions(), *named)
        return rows[(rows["section"] != "columns") | ~rows["name"].isin(self._stand_ins)]

    def describe_plan(self) -> str:
        """Say in a sentence what the analysis would do."""
        layout, data = self.trials.layout, self._data
        effect = f"the effect of {layout.contrast} on {layout.columns['outcome']}"
        sample = (
            f"{counted(int(data.used.sum()), layout.row)} of "
            f"{counted(data.n_participants, 'participant')}"
        )
        if self.trials.mediators:
            return f"Would fit {effect} through {listing(self.trials.mediators)}, in {sample}."
        where = "voxels" if self.trials.settings.searches_voxels else "regions"
        return f"Would search the {where} for mediators of {effect}, in {sample}."

    def _find_trials_of_any_region(self) -> UsableTrials:
        layout, regions = self._background.layout, self.trials.other_regions
        has_beta = layout.mark_any_value(regions) if regions else layout.asked
        return UsableTrials.from_stand_in(layout, has_beta, center=self.trials.settings.center)
