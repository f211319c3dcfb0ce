"""The record of a run: what it was made from, and what came of it. It is the run's sidecar.

To add a field, declare it with a default, which older records then get. If it changes the run's
numbers, name it in `_DECISIVE` too.
"""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError
from pydantic.alias_generators import to_pascal

from cma_neuro.arrays import Array
from cma_neuro.bids import derivatives
from cma_neuro.bids.derivatives import RunOutputs
from cma_neuro.bids.names import SAME_SCAN, VARIANT, BidsName, normalise_label
from cma_neuro.errors import DataError, UsageError
from cma_neuro.glm.hrf import Shape
from cma_neuro.io.files import Content, Extent, bold_extent, file_digest, fingerprint, write_file
from cma_neuro.migration import upgrade_run_record
from cma_neuro.regions.catalogue import weight_shares
from cma_neuro.regions.definitions import Region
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
_ENTITIES = {"participant": "sub", "session": "ses", "run": "run"}
#: The order of entities in a file's name. All others come after ses.
_PLACES = {"sub": 0, "ses": 1, "run": 3} | dict.fromkeys([*SAME_SCAN, *VARIANT], 4)


class _Stored(BaseModel):
    model_config = ConfigDict(alias_generator=to_pascal, populate_by_name=True, defer_build=True)


class Input(_Stored):
    digest: str
    extent: Extent
    #: A BIDS URI; outside the data sets, the path from the sidecar's folder and the absolute one.
    #: Each participant's own file has {subject} or {session} in place of the label.
    locations: list[str]

    def paths(self, folder: Path, datasets: Mapping[str, str]) -> list[Path]:
        """List where the file may be now, the likeliest place first. `folder` holds the sidecar."""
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
        """Digest all that decides the step's outputs. The inputs' paths are no part of it."""
        digests = {role: each.digest for role, each in self.inputs.items()}
        return fingerprint(__version__, digests, self.model_dump(mode="json", include=_DECISIVE))

    @classmethod
    def read(cls, output: Path) -> Self | None:
        """Read the record beside `output`; None if cma-neuro did not write that file."""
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
        """Tell whether `output` is untouched, and was made from inputs and settings like these.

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
    #: Of a signature: the share of it that each other region holds.
    weight_shares: dict[str, float] | None = None
    baseline: float | None = None  #: of a signature: the level that its percentages are of
    partial_autocorrelations: list[float] | None = None  #: None if the region has no betas
    lag: float | None = None  #: seconds by which its response comes late; None if that is unclear
    explained: float | None = None  #: the share of its series that the task explains


def region_records(
    regions: list[Region], n_voxels: Array, coverage: Array, brain: Array, min_coverage: float
) -> dict[str, RegionRecord]:
    """Make the record of each region, by its name. The arrays have a value for each."""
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


def select_signatures(regions: Mapping[str, RegionRecord]) -> dict[str, dict[str, float]]:
    """Give each signature's `weight_shares`."""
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
    lag_evidence: list[float] = []  #: at each of `glm.timing.LAGS`, less the highest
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


class RunRecord(SeriesRecord):
    """The whole record, which lies beside the trial table."""

    settings: TrialModel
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
        """Give the identity as far as it does not depend on the participant's other runs."""
        return self.model_copy(update={"hrf_fit": None}).identity()


class BetaSeriesRecord(StepRecord):
    trial_table_fingerprint: str


def _parse_name(source: Path) -> tuple[BidsName, str]:
    """Give the name, and its parts that are no entities and may number a run, such as run2."""
    name = re.sub(r"_hemi-[LR](?=_.*\.gii$)", "", source.name)  # both hemispheres are one run
    stem = re.sub(r"(\.dtseries|\.func)?\.\w+(\.gz)?$", "", name).replace(".", "+")
    parts = stem.split("_")
    suffix = parts.index("bold") if "bold" in parts else len(parts) - 1
    strays = [
        part.removeprefix("run")
        for position, part in enumerate(parts)
        if not re.match("[a-zA-Z]+-.", part) and (position < suffix or re.search(r"\d", part))
    ]
    return BidsName(Path(stem)), "+".join(strays)


def run_labels(source: Path, given: Mapping[str, str | None] | None = None) -> dict[str, str]:
    """Give the participant, session and run that are `given`, else those in the file's name."""
    name, strays = _parse_name(source)
    entities = name.entities
    labels = {
        level: f"{key}-{entities[key]}" for level, key in _ENTITIES.items() if key in entities
    }
    numbered = "+".join(filter(None, [entities.get("run"), strays])) or "1"
    labels["run"] = numbered if "sub" in entities else entities.get("run", name.stem())
    labels |= {level: label for level, label in (given or {}).items() if label}
    return {level: labels[level] for level in _ENTITIES if level in labels}


def require_participant(source: Path, labels: Mapping[str, str]) -> None:
    if "participant" not in labels:
        raise UsageError(
            f"{source}: its name has no sub-<label>. Say whose run it is with the input "
            "participant."
        )


def run_outputs(root: Path, source: Path, labels: Mapping[str, str] | None = None) -> RunOutputs:
    """Name a run's files in a derivatives folder, by the entities of `source` and its labels."""
    labels = run_labels(source, labels)
    require_participant(source, labels)
    name, strays = _parse_name(source)
    own = name.entities if "sub" in name.entities else {}
    entities = dict(own)
    for level, text in labels.items():
        key = _ENTITIES[level]
        label = re.sub(rf"^{key}-|[^\w+]|_", "", re.sub(r"(?<=\d)[\W_]+(?=\d)", "+", text))
        implied = own.get(key, "1" if key == "run" and own and not strays else "")
        if normalise_label(key, implied) != normalise_label(key, text.removeprefix(f"{key}-")):
            entities[key] = label
    if entities != own:
        keys = sorted(entities, key=lambda key: _PLACES.get(key, 2))
        name = BidsName(Path("_".join(f"{key}-{entities[key]}" for key in keys)))
    return RunOutputs(name.folder(root) / name.stem())
