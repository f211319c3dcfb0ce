"""A run's nuisance regressors and censored volumes, from fMRIPrep, SPM or FSL.

The strategies are those of nilearn's `load_confounds_strategy`, with its defaults since 0.13, and
tests hold them to its answers. That function itself cannot take a table or a file of the user's
choice, and its thresholds depend on its version.
"""

import contextlib
import fnmatch
import os
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.bids.derivatives import sidecar_path
from cma_neuro.errors import DataError, MissingInputError, counted, listing, suggest
from cma_neuro.io.columns import match_name, numbers, require_unique_columns
from cma_neuro.io.files import read_json
from cma_neuro.io.tables import plain_name, read_table
from cma_neuro.settings import TrialModel

#: What fMRIPrep adds to a signal's name for itself, its difference and the squares of both.
_EXPANSIONS = ("", "_derivative1", "_power2", "_derivative1_power2")
_TISSUES = ("csf", "white_matter")
#: Scrubbing censors a volume above this framewise displacement in mm, or this standardised DVARS.
SCRUB_DISPLACEMENT, SCRUB_DVARS = 0.5, 1.5
#: Scrubbing also censors what is left between such volumes, unless it is this many volumes long.
SHORTEST_STRETCH = 5
MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
_N_COMPCOR = 6
_FD = "framewise_displacement"
_DVARS = "std_dvars"
_HEAD_RADIUS_MM = 50
_OUTLIERS = ("motion_outlier", "non_steady_state_outlier")
#: Families of numbered columns that a run may rightly have none of.
_OPTIONAL = ("cosine", *_OUTLIERS)
_NAMES_A_FAMILY = re.compile("cosine|outlier|steady", re.IGNORECASE)
#: Columns that are known by their names, and so are respelt as fMRIPrep spells them.
_FMRIPREP_NAME = re.compile(
    "|".join([*MOTION, *_OPTIONAL, _FD, "._comp_cor", "(std_)?dvars", "rmsd"])
)
#: The period, in seconds, of the filter that fMRIPrep's cosines stand for.
_COSINE_PERIOD = 128
#: Signs that a pattern is a regular expression, which mean nothing in a shell's pattern.
_REGULAR = re.compile(r"[+^$\\|({]|\.\*")
#: Where a preset needs these and the table lacks them, they are computed.
_COMPUTED = re.compile("_derivative1|_power2")
#: Differences between volumes have no first value.
_STARTS_EMPTY = re.compile(r"derivative|framewise_displacement|dvars|rmsd")


class Strategy(NamedTuple):
    """What a strategy holds besides the 24 motion regressors and fMRIPrep's cosines."""

    tissue_expansions: tuple[str, ...] = ()
    compcor: bool = False  #: every anatomical CompCor component of the combined mask
    scrubs: bool = False


STRATEGIES = {
    "simple": Strategy(_EXPANSIONS[:1]),
    "scrubbing": Strategy(_EXPANSIONS, scrubs=True),
    "compcor": Strategy(compcor=True),
}


def chosen_strategies(entries: Iterable[str], columns: Iterable[str]) -> dict[str, Strategy]:
    """Find the strategies among the `entries` of --confounds, unless a column has that name."""
    names = list(columns)
    return {x: STRATEGIES[x] for x in entries if x in STRATEGIES and not match_name(x, names)}


def _scrub(displacement: Array, dvars: Array, threshold: float | None) -> Array:
    """Mark the volumes that scrubbing censors. `threshold` replaces that of `displacement`."""
    spikes = (displacement > (threshold or SCRUB_DISPLACEMENT)) | (dvars > SCRUB_DVARS)
    stretch = np.cumsum(spikes)  # the volumes between two spikes share a number
    lengths = np.bincount(stretch, ~spikes)
    return spikes | (lengths[stretch] < SHORTEST_STRETCH)


@dataclass(frozen=True)
class Confounds:
    """A run's nuisance regressors, and which of its volumes are kept."""

    kept: Array
    regressors: dict[str, Array] = field(default_factory=dict)
    displacement: Array | None = None  #: framewise, in millimetres
    n_non_steady: int = 0
    warnings: list[str] = field(default_factory=list)

    @property
    def has_drift(self) -> bool:
        return any(name.startswith("cosine") for name in self.regressors)


def read_confounds(path: Path | None, model: TrialModel, n_volumes: int, run: object) -> Confounds:
    """Read the confounds that `model` asks for. `run` names the run if it has no file."""
    if path is None:
        if set(model.confounds) - {"none"} or model.fd_threshold:
            raise MissingInputError(
                f"{run}: it has no confounds file (*_desc-confounds_timeseries.tsv). "
                "Restore it, or use --confounds none without --fd-threshold."
            )
        return Confounds(np.ones(n_volumes, bool))
    sidecar = sidecar_path(path)
    needs_masks = not {"acompcor", "compcor"}.isdisjoint(model.confounds)
    # A link to content that was not fetched is no absent file: reading it says what to do.
    described = read_json(sidecar) if needs_masks and os.path.lexists(sidecar) else None
    is_bare = path.suffix == ".par" or (path.name.startswith("rp_") and path.suffix == ".txt")
    table = _read_motion_file(path) if is_bare else read_table(path, MOTION)
    confounds = confounds_from_table(table, model, n_volumes, path, described)
    if is_bare and (unmet := [x for x in model.confounds if _NAMES_A_FAMILY.search(x)]):
        confounds.warnings.append(
            f"SPM's and FSL's files hold the six motion parameters alone, so {listing(unmet)} "
            "matches nothing. --fd-threshold censors volumes by their motion."
        )
    return confounds


def confounds_from_table(
    table: pd.DataFrame,
    model: TrialModel,
    n_volumes: int,
    source: object,
    described: dict[str, Any] | None = None,
) -> Confounds:
    """Select the confounds that `model` asks for, from a table with a row for each volume.

    `source` names the table in messages. `described` is the content of fMRIPrep's JSON file, which
    gives the mask of each CompCor column.
    """
    columns = _ConfoundTable(table, model.confounds, source, described)
    if len(table) != n_volumes:
        raise DataError(
            f"{source}: it has {len(table)} rows, but the run has {n_volumes} volumes. "
            "Both need a row for every volume of the same run. A series of your own must not be "
            "transposed, and must be extracted without a sample_mask."
        )
    names = columns.expand()
    non_steady = columns.read_flags(columns.match("non_steady_state_outlier*"))
    outliers = [name for name in names if name.startswith(_OUTLIERS)]
    censored = non_steady | columns.read_flags(outliers)
    scrubs = any(strategy.scrubs for strategy in columns.strategies.values())
    displacement = columns.read_displacement(required=scrubs or model.fd_threshold is not None)
    if scrubs and displacement is not None:
        censored |= _scrub(displacement, columns.read(_DVARS), model.fd_threshold)
    elif model.fd_threshold is not None and displacement is not None:
        censored |= displacement > model.fd_threshold
    regressors = {name: columns.read(name) for name in names if name not in outliers}
    confounds = Confounds(
        ~censored, regressors, displacement, int(non_steady.sum()), columns.warnings
    )
    uses_motion = scrubs or model.fd_threshold or not regressors.keys().isdisjoint(MOTION)
    if uses_motion and displacement is not None and not displacement.any():
        confounds.warnings.append(
            "By the confounds the head never moves, so nothing is corrected for motion. Check "
            "that the motion was estimated."
        )
    if confounds.has_drift and model.high_pass != _COSINE_PERIOD:
        confounds.warnings.append(
            f"--high-pass {model.high_pass:g} is not used: the confounds' cosines take its place, "
            f"and fMRIPrep makes them for {_COSINE_PERIOD} s."
        )
    return confounds


def _read_motion_file(path: Path) -> pd.DataFrame:
    """Read SPM's or FSL's six motion parameters, which have no header. FSL's rotations lead."""
    table = read_table(path)
    counts = table.notna().sum(axis=1)
    if len(odd := counts[counts != len(MOTION)]):
        raise DataError(
            f"{path}: line {odd.index[0]} has {odd.iloc[0]} values, not six motion parameters. "
            "Check the file."
        )
    return table.set_axis(MOTION[3:] + MOTION[:3] if path.suffix == ".par" else MOTION, axis=1)


def _expand_names(signals: Sequence[str], endings: Sequence[str]) -> list[str]:
    return [signal + ending for ending in endings for signal in signals]


def _compile_pattern(entry: str) -> Callable[[str], object]:
    """Make a test of column names from a family's name, a regular expression or a glob."""
    if (family := entry.removesuffix("s")) in _OPTIONAL:
        entry = f"{family}*"
    if _REGULAR.search(entry):
        with contextlib.suppress(re.error):
            return re.compile(entry, re.IGNORECASE).fullmatch
    return re.compile(fnmatch.translate(entry), re.IGNORECASE).match


class _ConfoundTable:
    """A table of confounds, from which the `wanted` presets, names and patterns are chosen."""

    def __init__(
        self,
        table: pd.DataFrame,
        wanted: Sequence[str],
        source: object,
        described: dict[str, Any] | None,
    ) -> None:
        self.wanted = [entry for entry in wanted if entry != "none"]
        self.source, self.described = source, described
        require_unique_columns(table, source)
        table = table.rename(columns=str)
        known = filter(_FMRIPREP_NAME.match, map(plain_name, table.columns))
        self.table = table.rename(
            columns={match_name(name, table.columns): name for name in known if name not in table}
        )
        self.strategies = chosen_strategies(wanted, self.table.columns)
        self.warnings: list[str] = []
        if "RotX" in self.table and "rot_x" not in self.table:
            raise DataError(
                f"{source}: these are the column names of fMRIPrep before 1.2, which is not "
                "supported. Run a newer fMRIPrep."
            )

    def match(self, entry: str) -> list[str]:
        """List the columns that a name or a pattern matches."""
        name = match_name(entry, self.table.columns)
        return [name] if name else list(filter(_compile_pattern(entry), self.table.columns))

    def _may_lack(self, entry: str) -> bool:
        """Say whether `entry` would match a cosine or an outlier, if this run had one more."""
        matches = _compile_pattern(entry)
        for family in _OPTIONAL:
            # Versions of fMRIPrep differ in whether an underscore comes before the number.
            stems = {name.rstrip("0123456789") for name in self.match(family)}
            stems = stems or {family, f"{family}_"}
            if any(matches(f"{stem}{number:02}") for stem in stems for number in range(100)):
                return _NAMES_A_FAMILY.search(entry) is not None
        return False

    def expand(self) -> list[str]:
        """Turn presets and patterns into column names, and raise for all that match nothing."""
        names = [name for entry in self.wanted for name in self._expand_entry(entry)]
        needed = [name for name in names if not _COMPUTED.search(name)]
        needed += [entry for entry in self.wanted if entry in names and not self.match(entry)]
        needed += [_DVARS] * any(strategy.scrubs for strategy in self.strategies.values())
        if missing := [name for name in dict.fromkeys(needed) if name not in self.table]:
            presets = ["motion6", "motion24", "acompcor", *STRATEGIES, "none"]
            hint = suggest(missing[0], [*presets, *self.table.columns])
            if self.strategies:
                hint = f"A strategy needs fMRIPrep's whole confounds table. {hint}"
            raise DataError(
                f"{self.source}: there is no confound {listing(map(repr, missing))}. {hint}"
            )
        # CompCor was computed after this filter, and every strategy holds it.
        if self.strategies or any("comp_cor" in name for name in names):
            names += self.match("cosine*")
        return list(dict.fromkeys(names))

    def _expand_entry(self, entry: str) -> list[str]:
        """List the columns that an entry needs, whether the table has them or not."""
        if strategy := self.strategies.get(entry):
            tissues = [match_name(name, self.table.columns) or name for name in _TISSUES]
            names = _expand_names(MOTION, _EXPANSIONS)
            names += _expand_names(tissues, strategy.tissue_expansions)
            return names + (self._find_all_compcor() if strategy.compcor else [])
        if entry in ("motion6", "motion24"):
            return _expand_names(MOTION, _EXPANSIONS[: 1 if entry == "motion6" else 4])
        if entry == "acompcor":
            return self._find_first_compcor() or ["a_comp_cor_*"]
        return self.match(entry) or ([] if self._may_lack(entry) else [entry])

    def _find_all_compcor(self) -> list[str]:
        """List every component that fMRIPrep kept of the combined mask of white matter and CSF."""
        names = self.match("a_comp_cor_*")
        # In later versions of fMRIPrep the separate masks have names of their own.
        if not names or (self.described is None and self.match("[cw]_comp_cor_*")):
            return names or ["a_comp_cor_00"]
        masks = {
            name: about.get("Mask")
            for name, about in (self.described or {}).items()
            if name.startswith("a_comp_cor_")
            and isinstance(about, dict)
            and about.get("Retained", True)
        }
        if not all(map(masks.get, names)) or "combined" not in masks.values():
            seen = listing((f"{name}: {masks.get(name) or 'unknown'}" for name in names[::-1]), 3)
            raise DataError(
                f"{self.source}: the strategy compcor needs fMRIPrep's JSON file to give every "
                f"component's mask, and some must be the combined one ({seen}). Put that file "
                "beside the table, or choose the components by name."
            )
        return [name for name, mask in masks.items() if mask == "combined"]

    def _find_first_compcor(self) -> list[str]:
        """List the first six components of the combined mask."""
        names = sorted(self.match("a_comp_cor_*"), key=lambda name: (len(name), name))
        if (described := self.described) is not None:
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
        if 0 < len(names) < _N_COMPCOR:
            self.warnings.append(
                f"The confounds hold only {counted(len(names), 'aCompCor component')} of the "
                f"combined mask, not {_N_COMPCOR}."
            )
        return names[:_N_COMPCOR]

    def read(self, name: str) -> Array:
        """Copy a column's values. Differences and squares are computed if the table lacks them."""
        if name in self.table:
            values = numbers(self.table[name], self.source).copy()
        elif name.endswith("_power2"):  # SPM and FSL give only the six
            values = self.read(name.removesuffix("_power2")) ** 2
        else:
            values = np.diff(self.read(name.removesuffix("_derivative1")), prepend=np.nan)
        if np.isnan(values[0]) and _STARTS_EMPTY.search(name.casefold()):
            as_nilearn = self.strategies and "_derivative1" in name
            values[0] = values[1] if as_nilearn or "dvars" in name else 0
        if not (finite := np.isfinite(values)).all():
            row, index = finite.argmin(), self.table.index
            line = f" (line {index[row]})" if index.name == "line" else ""
            raise DataError(
                f"{self.source}: column {name!r} has no value in row {row + 1}{line}. Choose "
                "other confounds, or leave the run out."
            )
        return values

    def read_flags(self, names: list[str]) -> Array:
        """Mark the volumes that any of these columns flags."""
        return np.any([np.zeros(len(self.table)), *map(self.read, names)], axis=0)

    def read_displacement(self, *, required: bool) -> Array | None:
        """Read fMRIPrep's framewise displacement, or compute Power's from the six parameters."""
        try:
            if _FD in self.table:
                return self.read(_FD)
            if all(name in self.table for name in MOTION):
                steps = np.abs(np.diff([self.read(name) for name in MOTION], axis=1))
                return np.append(0, steps[:3].sum(axis=0) + _HEAD_RADIUS_MM * steps[3:].sum(axis=0))
            raise DataError(
                f"{self.source}: it has neither {_FD} nor the motion parameters. "
                "Leave out --fd-threshold."
            )
        except DataError:
            if required:
                raise
            return None
