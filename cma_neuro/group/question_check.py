"""Asking the question before the work, which finds a mistake in it in seconds."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.bids.discovery import BoldRun
from cma_neuro.bids.events import RunEvents
from cma_neuro.config.methods import DEFAULT_METHODS, METHODS
from cma_neuro.config.options import NO_BACKGROUND
from cma_neuro.errors import UsageError, counted, listing
from cma_neuro.files.columns import match_name
from cma_neuro.group.analysis import analyse
from cma_neuro.group.inputs.study_columns import StudyColumns
from cma_neuro.group.inputs.trial_files import concatenate_runs, unify_spellings
from cma_neuro.group.notice import Notice
from cma_neuro.group.result import MediationResult
from cma_neuro.group.trials.trials import Trials
from cma_neuro.participant.region_fit import trial_rows
from cma_neuro.participant.run_naming import run_labels
from cma_neuro.regions.label_names import unnamed_hint
from cma_neuro.settings import MediationSettings, TrialModel

#: In a search, this one column of noise takes the place of all candidates.
_CANDIDATE = "a candidate"


def check_question(
    runs: Sequence[BoldRun],
    model: TrialModel,
    regions: list[str],
    question: MediationSettings,
    bids_dir: Path,
) -> None:
    """Ask the question of the real events, with noise for betas, before any image is read."""
    events = {run.bold: RunEvents.read(run.events, model).table for run in runs}
    # A background that nobody asked for cannot be wrong, and would take time to try.
    needs_background = any(METHODS[name].delta == "background" for name in question.methods)
    if not (question.background or needs_background):
        question = question.replace(background=NO_BACKGROUND)
    QuestionCheck.of_events(events, regions, question, bids_dir).run()


def join_events(events: Mapping[Path, pd.DataFrame]) -> pd.DataFrame:
    """The trials of each BOLD image's events, with their labels, as one table."""
    spellings: list[str] = []
    return concatenate_runs({
        bold: unify_spellings(trial_rows(rows, run_labels(bold)), spellings, set())
        for bold, rows in events.items()
    })  # fmt: skip


@contextmanager
def _hint_at_labels(
    table: pd.DataFrame, question: MediationSettings, regions: list[str]
) -> Iterator[None]:
    """Where the question names no column, say if the atlas's regions lack their names."""
    try:
        yield
    except UsageError as error:
        if all(match_name(x, table.columns) for x in (*question.mediator, question.outcome)):
            raise
        raise UsageError(f"{error}{unnamed_hint(regions)}") from None


@dataclass(frozen=True)
class QuestionCheck:
    """A question fitted without its bootstrap, for what it refuses and what it reads."""

    table: pd.DataFrame
    question: MediationSettings
    source: str
    regions: list[str] | None = None  #: the table's columns of betas, where they are known
    earlier_notices: Sequence[Notice] = ()
    stand_ins: Collection[str] = ()  #: the columns that hold noise, for want of their values

    @classmethod
    def of_events(
        cls,
        events: Mapping[Path, pd.DataFrame],
        regions: list[str],
        question: MediationSettings,
        bids_dir: Path,
        problems: Array | None = None,
    ) -> "QuestionCheck":
        """`events` has each BOLD image's trials, and `problems` why each will get no beta."""
        table, source = join_events(events), "the events and regions"
        columns = [*regions, "trial_observed", "trial_vif", "trial_fd"]
        noise = np.random.default_rng(0).random((len(table), len(columns)), np.float32)
        if problems is not None:
            noise[problems != ""] = np.nan
            table["trial_excluded"] = [problem or None for problem in problems]
        table = pd.concat([table, pd.DataFrame(noise, table.index, columns)], axis=1)
        sizes = {bold: len(rows) for bold, rows in events.items()}
        with _hint_at_labels(table, question, regions):
            table, notices = StudyColumns(bids_dir, question).join(table, sizes, source)
        return cls(table, question, source, regions, notices, columns)

    @property
    def _searches(self) -> bool:
        return self.question.searches_regions or self.question.searches_voxels

    def run(self) -> MediationResult:
        """Raise what the real fit would raise about the question. The estimates mean nothing."""
        table, question = self.table, self.question.replace(n_boot=0, macc_compatible=False)
        if self._searches:
            noise = np.random.default_rng(1).random(len(table))
            if self.regions:
                noise[table[self.regions].isna().all(axis=1)] = np.nan
            table = pd.concat([table, pd.Series(noise, table.index, name=_CANDIDATE)], axis=1)
            methods = question.methods or DEFAULT_METHODS
            question = question.replace(mediator=_CANDIDATE, methods=methods)
        with _hint_at_labels(table, question, self.regions or []):
            return analyse(
                table,
                question,
                source=self.source,
                candidates=self.regions,
                earlier_notices=self.earlier_notices,
            )

    @cached_property
    def _result(self) -> MediationResult:
        return self.run()

    def inputs(self) -> pd.DataFrame:
        """The result's table of that name, without the ranges of noise."""
        rows = self._result.table("inputs")
        return rows[
            (rows["section"] != "columns") | ~rows["name"].isin([*self.stand_ins, _CANDIDATE])
        ]

    def warnings(self) -> list[str]:
        """Those about the inputs. The others need the real fit."""
        trials = Trials(self.table, self.question, self.source, self.regions)
        return [x.message for x in (*self.earlier_notices, *trials.notices(trials.mediators))]

    def plan(self) -> str:
        """What the real fit would do, in a sentence."""
        about, question = self._result.description, self.question
        effect = f"the effect of {about.contrast} on {about.outcome}"
        if self._searches:
            where = "voxels" if question.searches_voxels else "regions"
            return f"Would search the {where} for mediators of {effect}, in {about.sample}."
        return (
            f"Would fit {effect} through {listing(about.mediators)}, in {about.sample}, by "
            f"{listing(about.methods)}, with {counted(question.n_boot, 'bootstrap replicate')}."
        )
