"""The participant level's trial tables with their records, and what these say of quality."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cma_neuro.bids.derivatives import RunOutputs
from cma_neuro.bids.discovery import BoldRun, describe_repeated_scans
from cma_neuro.bids.names import VARIANT, BidsName
from cma_neuro.errors import counted, listing
from cma_neuro.first_level.beta_images import ImageTable
from cma_neuro.first_level.records import RunRecord, select_signatures
from cma_neuro.group.notice import Notice
from cma_neuro.io.columns import match_name
from cma_neuro.io.files import read_json
from cma_neuro.regions.definitions import run_entities
from cma_neuro.regions.geometry import Geometry
from cma_neuro.regions.images import Stack
from cma_neuro.regions.spaces import Space
from cma_neuro.settings import MediationSettings

_OWN_ENDING = "_desc-trials_betas.tsv"


def table_label(path: Path) -> str:
    name = BidsName(path)
    return name.scan_label if "sub" in name.entities else path.name.removesuffix(_OWN_ENDING)


class RunTable(NamedTuple):
    path: Path
    record: RunRecord

    @property
    def label(self) -> str:
        return table_label(self.path)

    @property
    def entities(self) -> dict[str, str]:
        """What fills the placeholders in the paths of its regions."""
        return run_entities(self.path, self.record.labels)

    @property
    def description(self) -> str:
        """The desc of its BOLD file, such as denoised, which its own name does not keep."""
        bold = self.record.inputs.get("bold")
        entities = BidsName(Path(bold.locations[0])).entities if bold else {}
        return entities.get("desc", "preproc")

    @property
    def extraction(self) -> RunOutputs:
        """The run's series and images: where they were made, or beside a table that was moved."""
        return RunOutputs.beside(self.record.find_series(self.path))

    def find_datasets(self) -> dict[str, str]:
        """Locate the data sets that its output folder links to, by their names."""
        for root in self.path.parents[1:4]:
            description = root / "dataset_description.json"
            if description.is_file():
                links = read_json(description).get("DatasetLinks", {})
                return {name: str(root / link) for name, link in links.items()}
        return {}

    @property
    def settings(self) -> dict[str, Any]:
        """What all runs of an analysis must share."""
        entities = BidsName(self.path).entities
        space = {key: value for key, value in entities.items() if key in VARIANT}
        space["desc"] = self.description
        # The group level sees to the effects that its question needs.
        model = self.record.settings.model_dump(mode="json", exclude={"treatment", "moderator"})
        return model | self.record.region_settings | space


def run_tables(paths: Iterable[Path]) -> list[RunTable]:
    """Read the records of the tables that have one. Any other table is from elsewhere."""
    ours = (path for path in paths if path.name.endswith(_OWN_ENDING))
    return [RunTable(path, record) for path in ours if (record := RunRecord.read(path))]


def check_repeated_scans(runs: Sequence[RunTable]) -> list[Notice]:
    """Stop where two runs are one scan, as far as their inputs are at hand to show that."""
    datasets = runs[0].find_datasets() if runs else {}
    scans = []
    for run in runs:
        files = {
            role: path
            for role in run.record.inputs.keys() & {"events", "confounds"}
            for path in run.record.inputs[role].paths(run.path.parent, datasets)
            if path.is_file()
        }
        if "events" in files and "sub" in BidsName(run.path).entities:
            scans.append(BoldRun(run.path, files["events"], confounds=files.get("confounds")))
    message = describe_repeated_scans(scans)
    return [Notice(None, "repeated_trials", message)] if message else []


def _warn_of_shared_regions(runs: Sequence[RunTable]) -> list[str]:
    """Warn of regions that are shared across own spaces. No job of an array can see that."""
    if len({run.entities.get("sub") for run in runs}) < 2 or "bold" not in runs[0].record.inputs:
        return []
    record = runs[0].record
    space = Space.from_entities(BidsName(Path(record.inputs["bold"].locations[0])).entities)
    shared = any(
        "{subject}" not in str(definition) and not str(definition).startswith("atlas:")
        for role, definition in record.region_settings.items()
        if role == "atlas" or role.startswith("roi ")
    )
    if not (shared and space and space.is_individual):
        return []
    return [
        "The BOLD data are in each participant's own space, but the regions are the same for "
        "all. Use a standard space, or {subject} in the paths."
    ]


def _warn_of_split_fits(runs: Sequence[RunTable]) -> list[str]:
    fits = defaultdict(set)
    for run in runs:
        if run.record.hrf_fit:
            fits[run.record.labels["participant"]].add(tuple(run.record.hrf_fit.runs))
    split = [participant for participant, each in fits.items() if len(each) > 1]
    if not split:
        return []
    return [
        f"The response shapes of {listing(split, most=4)} were fitted to some runs at a time, so "
        "they can differ between runs, which adds to the variation that identifies δ. Take all of "
        "a participant's runs and sessions through the participant level in one job."
    ]


def study_timing_notices(
    runs: Sequence[RunTable], regions: Sequence[str] = (), *, second_look: bool = True
) -> list[Notice]:
    """Check the runs' spaces, timing and designs. `regions` are the question's, if there is one.

    With `second_look`, the series of doubtful runs are read again, to find what they follow.
    """
    if not runs:  # a table from elsewhere need not wait for the trial model to load
        return []
    from cma_neuro.first_level.checks import check_trial_models
    from cma_neuro.first_level.run_betas import open_stored_runs

    data = open_stored_runs({run.label: run for run in runs}) if second_look else None
    found = check_trial_models({run.label: run.record for run in runs}, regions, data)
    spaces = [("spaces", message) for message in _warn_of_shared_regions(runs)]
    return [Notice(None, *warning) for warning in (*spaces, *found)]


def condense_warnings(runs: Sequence[RunTable]) -> list[str]:
    """Give one line for the runs' warnings that differ only in their numbers."""
    kinds = defaultdict(list)
    for run in runs:
        for warning in run.record.warnings:
            kind = re.sub(r"[\d.,]+ (trial|event)s?|[\d.]+|(?<=coverage:).*", "", warning)
            kinds[kind].append((run.label, warning))
    lines = _warn_of_split_fits(runs)
    for (label, warning), *others in kinds.values():
        if others and all(text == warning for _, text in others):
            lines.append(f"{counted(len(others) + 1, 'run')}: {warning}")
        else:
            rest = (
                f" Much the same holds for {counted(len(others), 'other run')}." if others else ""
            )
            lines.append(f"{label}: {warning}{rest}")
    return lines


def quality_table(
    runs: Sequence[RunTable], skipped: Sequence[Path] = (), regions: Sequence[str] = ()
) -> pd.DataFrame:
    """Give a row for each run. What differs between regions is over `regions`, or else over all."""
    rows = [{"run": run.label} | _summarise_quality(run.record, regions) for run in runs]
    rows += [
        {"run": BidsName(path).scan_label, "notes": f"Skipped: {read_json(path)['Reason']}"}
        for path in skipped
    ]
    table = pd.DataFrame(rows)
    return table.astype({name: float for name in table.columns if name not in ("run", "notes")})


def _summarise_quality(record: RunRecord, names: Sequence[str]) -> dict[str, Any]:
    quality, regions = record.quality, record.regions
    chosen = [regions[name] for name in names if name in regions] or regions.values()
    lag_1 = [each.partial_autocorrelations[0] for each in chosen if each.partial_autocorrelations]
    shares = [each.explained for each in chosen if each.explained is not None]
    timing = {"lag": quality.lag, "explained": max(shares, default=None)}
    return {
        "volumes": quality.volumes,
        "censored": quality.censored,
        "mean_fd": quality.mean_framewise_displacement,
        "trials": quality.trials,
        "without_beta": sum(quality.trials_without_beta.values()),
        "median_vif": quality.median_variance_inflation,
        "treatment_vif": record.treatment_inflation,
        "coverage": min((x.coverage for x in chosen if x.coverage is not None), default=None),
        "ar1": pd.Series(lag_1, dtype=float).median(),
        **(timing if quality.lag_evidence else {}),  # older records have none
        "notes": " ".join(record.warnings) or None,
    }


@dataclass(frozen=True)
class StudyRegions:
    tables: Sequence[RunTable | ImageTable]

    @cached_property
    def units(self) -> dict[str, str]:
        """The units of each region's betas, in the order of the tables' columns."""
        return {
            name: record.units if each.weight_shares is None else f"weighted {record.units}"
            for _, record in self.tables
            for name, each in record.regions.items()
        }

    @cached_property
    def geometry(self) -> Geometry | None:
        """Where the regions lay in the first table that has its images; surface data have none."""
        signatures = select_signatures(self.tables[0].record.regions) if self.tables else {}
        for table in self.tables:
            labels, mean = table.extraction.regions, table.extraction.mean_image
            if labels.is_file() and mean.is_file():
                series = Stack(labels)
                layers = np.array(list(series.volumes()))
                names = {each.index or 0: name for name, each in table.record.regions.items()}
                brain = next(Stack(mean).volumes()) != 0
                return Geometry.from_layers(layers, names, series.grid, brain, signatures)
        return Geometry({}, signatures=signatures) if signatures else None

    def find_named(self, settings: MediationSettings) -> list[str]:
        """Find the regions that the question names as its mediators or its outcome."""
        names = (*settings.mediator, settings.outcome)
        return list(filter(None, (match_name(name, self.units) for name in names)))

    def notices(self, settings: MediationSettings) -> list[Notice]:
        """List the stops that were accepted earlier, and the warnings about beta images."""
        asked = self.find_named(settings)
        messages = dict.fromkeys(
            message
            for table in self.tables
            if isinstance(table, ImageTable)
            for message in table.record.warnings_about(
                [x for x in table.record.regions if settings.searches_regions or x in asked]
            )
        )
        stops = dict.fromkeys(stop for table in self.tables for stop in table.record.stops)
        return [
            *(Notice(None, *stop) for stop in stops),
            *(Notice(None, "beta_images", message) for message in messages),
        ]
