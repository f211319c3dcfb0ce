"""Each region's response shape, chosen from the evidence of all of a participant's runs."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from cma_neuro.errors import UsageError, listing
from cma_neuro.files.atomic import json_bytes, write_file
from cma_neuro.files.inputs import read_json
from cma_neuro.glm.hrf_library import choose_shape
from cma_neuro.participant.run_record import HrfFit


class ShapeEvidence(NamedTuple):
    """One run's evidence for each response shape, in each of its regions."""

    participant: str
    run: str  #: the stem of its files' names
    identity: str  #: of its own inputs and settings
    regions: dict[str, list[float]]  #: for each shape of the library

    @classmethod
    def read(cls, path: Path) -> Self:
        content = read_json(path)
        if content.keys() != set(cls._fields):
            raise UsageError(f"{path}: it is not a file that ScoreResponseShapes wrote.")
        return cls(**content)

    def write(self, path: Path) -> Path:
        return write_file(path, json_bytes(self._asdict()))


def fit_shapes(runs: Sequence[ShapeEvidence]) -> HrfFit:
    """Choose each region's response shape from the evidence of one participant's runs.

    A run that is listed twice counts once, and the order makes no difference.
    """
    if len(people := {run.participant for run in runs}) > 1:
        raise UsageError(
            f"The response shapes are fitted for one participant at a time, but the runs are of "
            f"{listing(sorted(people), most=4)}. Give a run its participant's hrf_files."
        )
    by_name = {run.run: run for run in sorted(runs, key=lambda run: run.run)}
    evidence = defaultdict(list)
    for run in by_name.values():
        for region, values in run.regions.items():
            evidence[region].append(values)
    return HrfFit(
        runs={name: run.identity for name, run in by_name.items()},
        shapes={region: choose_shape(np.sum(each, axis=0)) for region, each in evidence.items()},
    )
