"""A run's nuisance regressors and censored volumes, from fMRIPrep, SPM or FSL."""

import fnmatch
import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.errors import DataError, MissingInputError, listing, suggest
from cma_neuro.files.columns import match_name, numbers
from cma_neuro.files.inputs import read_json, read_text
from cma_neuro.files.tables import read_table
from cma_neuro.settings import TrialModel

MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
PRESETS = ("motion6", "motion24", "acompcor", "none")
N_COMPCOR = 6

_EXPANSIONS = ("", "_derivative1", "_power2", "_derivative1_power2")
_FD = "framewise_displacement"
_HEAD_RADIUS_MM = 50
#: Families that a run may rightly have none of.
_OPTIONAL = ("cosine", "motion_outlier", "non_steady_state_outlier")
#: Differences between volumes have no first value.
_STARTS_EMPTY = re.compile(r"derivative|framewise_displacement|dvars|rmsd")


@dataclass(frozen=True)
class Confounds:
    kept: Array
    regressors: dict[str, Array] = field(default_factory=dict)
    displacement: Array | None = None  #: framewise, in millimetres
    n_non_steady: int = 0
    filled: list[str] = field(default_factory=list)  #: columns whose leading n/a was filled
    warnings: list[str] = field(default_factory=list)

    @property
    def has_drift(self) -> bool:
        return any(name.startswith("cosine") for name in self.regressors)


def sidecar_of(path: Path | None) -> Path | None:
    return sidecar if path and (sidecar := path.with_suffix(".json")).is_file() else None


def read_confounds(path: Path | None, model: TrialModel, n_volumes: int, run: object) -> Confounds:
    wanted = [name for name in model.confounds if name != "none"]
    if path is None:
        if wanted or model.fd_threshold:
            raise MissingInputError(
                f"{run}: it has no confounds file (*_desc-confounds_timeseries.tsv). "
                "Restore it, or "
                "use --confounds none without --fd-threshold."
            )
        return Confounds(np.ones(n_volumes, bool))

    source = _ConfoundTable(path)
    if len(source.table) != n_volumes:
        raise DataError(
            f"{path}: it has {len(source.table)} rows, but the BOLD image has {n_volumes} volumes. "
            "They must come from the same preprocessing of the same run."
        )
    names = source.expand(wanted)
    non_steady = source.flags(source.matching("non_steady_state_outlier*"))
    outliers = [name for name in names if name.startswith(_OPTIONAL[1:])]
    censored = non_steady | source.flags(outliers)
    displacement = source.displacement(required=model.fd_threshold is not None)
    if model.fd_threshold is not None and displacement is not None:
        censored |= displacement > model.fd_threshold
    regressors = {name: source.column(name) for name in names if name not in outliers}
    return Confounds(
        ~censored, regressors, displacement, int(non_steady.sum()), source.filled, source.warnings
    )


def _read_any(path: Path) -> pd.DataFrame:
    """SPM and FSL write six bare columns: SPM the translations first, FSL the rotations."""
    if path.suffix == ".par":
        names = [*MOTION[3:], *MOTION[:3]]
    elif path.name.startswith("rp_") and path.suffix == ".txt":
        names = list(MOTION)
    else:
        table = read_table(path, MOTION)
        return table.rename(
            columns={match_name(name, table.columns): name for name in (*MOTION, _FD)}
        )
    rows = {
        line: text.split()
        for line, text in enumerate(read_text(path).split("\n"), 1)
        if text.strip()
    }
    for line, row in rows.items():
        if len(row) != len(names):
            raise DataError(
                f"{path}: line {line} has {len(row)} values, not six motion parameters. "
                "Check the file."
            )
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="line"), names, dtype=object)


class _ConfoundTable:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.table = _read_any(path)
        self.filled: list[str] = []
        self.warnings: list[str] = []
        if "RotX" in self.table and "rot_x" not in self.table:
            raise DataError(
                f"{path}: these are the column names of fMRIPrep before 1.2, which is not "
                "supported. Run a newer fMRIPrep."
            )

    def matching(self, pattern: str) -> list[str]:
        return [name for name in self.table.columns if fnmatch.fnmatchcase(name, pattern)]

    def expand(self, wanted: list[str]) -> list[str]:
        """Column names for presets and patterns. All that match nothing are reported together."""
        names: list[str] = []
        missing: list[str] = []
        for entry in wanted:
            if entry in ("motion6", "motion24"):
                missing += [name for name in MOTION if name not in self.table]
                names += [
                    name + ending
                    for ending in _EXPANSIONS[: 1 if entry == "motion6" else 4]
                    for name in MOTION
                ]
            elif found := self._compcor() if entry == "acompcor" else self.matching(entry):
                names += found
            elif not entry.startswith(_OPTIONAL):
                missing.append("a_comp_cor_*" if entry == "acompcor" else entry)
        if missing:
            hint = suggest(missing[0], [*PRESETS, *self.table.columns])
            raise DataError(
                f"{self.path}: there is no confound {listing(map(repr, missing))}. {hint}"
            )
        if any("comp_cor" in name for name in names):  # CompCor was computed after this filter
            names += self.matching("cosine*")
        return list(dict.fromkeys(names))

    def _compcor(self) -> list[str]:
        names = sorted(self.matching("a_comp_cor_*"), key=lambda name: (len(name), name))
        if sidecar := sidecar_of(self.path):
            described = read_json(sidecar)
            names = [
                name
                for name in names
                if described.get(name, {}).get("Mask", "combined") == "combined"
            ]
        elif names:
            self.warnings.append(
                "The confounds have no JSON file, so the first aCompCor columns are taken to be "
                "the combined mask's."
            )
        return names[:N_COMPCOR]

    def column(self, name: str) -> Array:
        if name not in self.table:  # SPM and FSL give only the six
            if name.endswith("_power2"):
                return self.column(name.removesuffix("_power2")) ** 2
            values = self.column(name.removesuffix("_derivative1"))
            return np.diff(values, prepend=values[0])
        values = numbers(self.table[name], self.path)
        if np.isnan(values[0]) and _STARTS_EMPTY.search(name):
            values[0] = values[1] if "dvars" in name else 0
            self.filled += [name] * (name not in self.filled)
        if not (finite := np.isfinite(values)).all():
            raise DataError(
                f"{self.path}: column {name!r} has no value in row {finite.argmin() + 1} "
                f"(line {self.table.index[finite.argmin()]}). Choose other confounds, or leave "
                "the run out."
            )
        return values

    def flags(self, names: list[str]) -> Array:
        return np.any([np.zeros(len(self.table)), *map(self.column, names)], axis=0)

    def displacement(self, *, required: bool) -> Array | None:
        """fMRIPrep's own, else Power's from the six parameters."""
        try:
            if _FD in self.table:
                return self.column(_FD)
            if all(name in self.table for name in MOTION):
                steps = np.abs(np.diff([self.column(name) for name in MOTION], axis=1))
                return np.append(0, steps[:3].sum(axis=0) + _HEAD_RADIUS_MM * steps[3:].sum(axis=0))
            raise DataError(
                f"{self.path}: it has neither {_FD} nor the motion parameters. "
                "Leave out --fd-threshold."
            )
        except DataError:
            if required:
                raise
            return None
