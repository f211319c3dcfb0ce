"""The record of a run: what it was made from, and what came of it. It is the run's sidecar.

To add a field, declare it with a default, which older records then get. If it changes the run's
numbers, name it in `_DECISIVE` too.
"""

import json
import os
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError
from pydantic.alias_generators import to_pascal

from cma_neuro.arrays import Array
from cma_neuro.bids import derivatives
from cma_neuro.errors import DataError
from cma_neuro.files.atomic import Content, write_file
from cma_neuro.files.inputs import Extent, bold_extent, file_digest, fingerprint
from cma_neuro.glm.hrf import Shape
from cma_neuro.migration import upgrade_run_record
from cma_neuro.regions.definitions import Region
from cma_neuro.regions.signatures import weight_shares
from cma_neuro.settings import TrialModel
from cma_neuro.version import FORMAT_VERSION, __version__

#: With the content of the inputs, these fields decide what a step writes.
_DECISIVE = {
    "labels",
    "timing",
    "region_settings",
    "settings",
    "hrf_fit",
    "trial_table_fingerprint",
}


class _Stored(BaseModel):
    model_config = ConfigDict(alias_generator=to_pascal, populate_by_name=True, defer_build=True)


class Input(_Stored):
    digest: str
    extent: Extent
    #: A BIDS URI; outside the data sets, the path from the sidecar's folder and the absolute one.
    #: Each participant's own file has {subject} or {session} in place of the label.
    locations: list[str]

    def paths(self, folder: Path, datasets: Mapping[str, str]) -> list[Path]:
        """Where the file may be now, the likeliest place first. `folder` holds the sidecar."""
        if not self.locations[0].startswith("bids:"):
            return [Path(os.path.normpath(folder / location)) for location in self.locations]
        _, name, relative = self.locations[0].split(":", 2)
        return [Path(datasets[name], relative)] if name in datasets else []


def describe_inputs(
    files: Mapping[str, Path | None],
    folder: Path,
    datasets: Mapping[str, str],
    templates: Mapping[str, Path] | None = None,
) -> dict[str, Input]:
    """Digest and locate each file, by its role. `folder` will hold the sidecar."""
    inputs = {}
    for role, path in files.items():
        if path is not None:
            extent = bold_extent(path) if role == "bold" else "whole"
            place = (templates or {}).get(role, path).absolute()
            uris = derivatives.source_uris([place], datasets)
            locations = uris or [os.path.relpath(place, folder), str(place)]
            digest = file_digest(path, extent)
            inputs[role] = Input(digest=digest, extent=extent, locations=locations)
    return inputs


class StepRecord(_Stored):
    """What a step was made from. The step fills in its results as it goes."""

    description: str = ""
    units: str = ""
    sources: list[str] = []
    inputs: dict[str, Input] = {}
    fingerprint: str = ""  #: `identity()` at the time of writing
    files: dict[str, str | None] = {}
    format_version: int = FORMAT_VERSION

    def identity(self) -> str:
        """A digest of all that decides the step's outputs. The inputs' paths are no part of it."""
        digests = {role: each.digest for role, each in self.inputs.items()}
        return fingerprint(__version__, digests, self.model_dump(mode="json", include=_DECISIVE))

    @classmethod
    def read(cls, output: Path) -> Self | None:
        """The record beside `output`, or None if cma-neuro did not write that file."""
        path = derivatives.sidecar_path(output)
        content = derivatives.read_sidecar(output) if path.is_file() else {}
        if "FormatVersion" not in content:
            return None
        try:
            return cls.model_validate(upgrade_run_record(content))
        except (ValidationError, KeyError):
            raise DataError(f"{path}: it is damaged. Run the participant level again.") from None

    def write(self, output: Path, files: Mapping[Path, Content]) -> None:
        self.fingerprint = self.identity()
        derivatives.write_with_sidecar(output, files, self.model_dump(mode="json", by_alias=True))

    def reuse(self, output: Path) -> bool:
        """Whether `output` is untouched, and was made from inputs and settings like these.

        If so, and the inputs have moved since, its record is told where they lie now.
        """
        stored = derivatives.current_sidecar(output, self.identity())
        places = self.model_dump(by_alias=True, include={"inputs", "sources"})
        if stored and stored | places != stored:
            write_file(derivatives.sidecar_path(output), derivatives.stamp(stored | places))
        return bool(stored)


class RegionRecord(_Stored):
    """One region in one run. A series from elsewhere has no index, voxels or coverage."""

    index: int | None = None  #: its value in the run's label image
    label: int | None = None  #: its value in the atlas
    voxels: int | None = None
    coverage: float | None = None
    usable: bool = True
    #: Of a signature: the share of it that each other region holds; see `signatures.weight_shares`.
    weight_shares: dict[str, float] | None = None
    baseline: float | None = None  #: of a signature: the level that its percentages are of
    partial_autocorrelations: list[float] | None = None  #: None if the region has no betas
    lag: float | None = None  #: seconds by which its response comes late; None if that is unclear
    explained: float | None = None  #: the share of its series that the task explains


def region_records(
    regions: list[Region], n_voxels: Array, coverage: Array, brain: Array, min_coverage: float
) -> dict[str, RegionRecord]:
    """What is recorded of each region, by its name. The arrays have a value for each."""
    records = {}
    for index, region in enumerate(regions):
        records[region.name] = RegionRecord(
            index=index + 1,
            label=region.label,
            voxels=int(n_voxels[index]),
            coverage=round(float(coverage[index]), 4),
            usable=bool(n_voxels[index] > 0 and coverage[index] >= min_coverage),
        )
        if region.weights is not None:
            records[region.name].weight_shares = weight_shares(region, regions, brain)
    return records


def signatures_among(regions: Mapping[str, RegionRecord]) -> dict[str, dict[str, float]]:
    """Each signature's `weight_shares`."""
    return {name: x.weight_shares for name, x in regions.items() if x.weight_shares is not None}


class RunQuality(_Stored):
    volumes: int = 0
    censored: int = 0
    non_steady_state: int = 0
    mean_framewise_displacement: float | None = None
    trials: int = 0
    trials_without_beta: dict[str, int] = {}  #: by reason
    median_duration: float = 0.0  #: of the trials, in seconds
    median_variance_inflation: float = 1.0
    lag: float | None = None  #: of all regions together
    lag_evidence: list[float] = []  #: at each of `response_lag.LAGS`, less the highest
    #: The standard deviation of that evidence over the lags, where the series are shuffled.
    lag_noise: float = 1.0
    other_units: dict[str, float] = {}  #: the evidence that the events gain if read in them


class HrfFit(_Stored):
    """The response shapes of one participant."""

    #: The runs that they were fitted to: the stems of their names, and each one's `own_identity`.
    runs: dict[str, str]
    shapes: dict[str, Shape]  #: each region's latency and width


class SeriesRecord(StepRecord):
    """The record of a run as far as its region series."""

    labels: dict[str, str] = {}  #: participant, session and run
    timing: dict[str, Any] = {}  #: the keys on timing of the BOLD image's sidecars
    region_settings: dict[str, str | float] = {}  #: what all runs of an analysis must share
    header_repetition_time: float | None = None
    regions: dict[str, RegionRecord] = {}
    warnings: list[str] = []
    stops: list[tuple[str, str]] = []  #: the code and message of each that was accepted


_parse_trial_model = cache(TrialModel.model_validate_json)


def _trial_model(value: Any) -> Any:
    """Parse stored settings through a cache, since all of a study's runs share them."""
    return _parse_trial_model(json.dumps(value)) if isinstance(value, dict) else value


class RunRecord(SeriesRecord):
    """The whole record, which lies beside the trial table."""

    settings: Annotated[TrialModel, BeforeValidator(_trial_model)]
    is_outdated: bool = Field(False, exclude=True)  #: an earlier trial model made the betas
    #: Whether the effects that `settings` name come back whole. Only an old record says no.
    keeps_effects: bool = Field(True, exclude=True)
    #: How much the nuisance inflates the variance of the treatment's effect.
    treatment_inflation: float | None = None
    #: With a fitted response: the onsets, durations and types of the events that are no trials.
    other_events: tuple[list[float], list[float], list[str]] | None = None
    timeseries: str  #: the path of the series, from the table's folder
    repetition_time: float = 0.0
    start_time: float = 0.0
    confounds: list[str] = []
    confounds_with_first_row_filled: list[str] = []
    censored_volumes: list[int] = []
    quality: RunQuality = RunQuality()
    hrf_fit: HrfFit | None = None

    def find_series(self, table: Path) -> Path:
        """Locate the run's series: where they were made, or beside its `table` if that moved."""
        series = table.parent / self.timeseries
        return series if series.is_file() else table.with_name(series.name)

    @property
    def typical_noise(self) -> Array:
        """The median of the regions' partial autocorrelations."""
        noises = [region.partial_autocorrelations for region in self.regions.values()]
        return np.median([each for each in noises if each is not None], axis=0)

    def own_identity(self) -> str:
        """The identity as far as it does not depend on the participant's other runs."""
        return self.model_copy(update={"hrf_fit": None}).identity()


class BetaSeriesRecord(StepRecord):
    trial_table_fingerprint: str
