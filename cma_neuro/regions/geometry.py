"""Where regions lie and which of them meet, and the column in which a table carries that."""

import base64
import hashlib
import json
import re
import zlib
from collections import ChainMap, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import permutations, product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.errors import DataError

if TYPE_CHECKING:  # a plain table has no need of nibabel
    from cma_neuro.regions.images import Grid

#: Two regions mirror each other if, with one reflected, their centres are this close in mm.
_MIRROR_DISTANCE = 12.0
#: A signature is a blend if the regions' means hold this share of it, spread over so many regions.
_BLEND_SHARE, _BLEND_REGIONS = 0.4, 25
_REFLECTION = np.array([-1, 1, 1])

_COLUMN_PREFIX = "cma_regions_"
#: A prime, so that no design's cycle of trials picks only some of the parts.
_PARTS = 13
_ROWS_PER_PART, _SHORT_CELL = 10, 200
_CELL = re.compile(r"(?P<digest>\w+) (?P<number>\d+) (?P<text>[\w=-]+)")


@dataclass(frozen=True)
class Geometry:
    """What the analysis knows of the regions' places, by their names."""

    centres: Mapping[str, Array]  #: in millimetres, with x measured from the midline
    overlapping: frozenset[frozenset[str]] = frozenset()
    touching: frozenset[frozenset[str]] = frozenset()
    #: For each signature, the regions that it reaches, with the share of it that each one holds.
    signatures: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    midline: float = 0.0  #: its x in the images' own millimetres

    @classmethod
    def from_layers(
        cls,
        layers: Array,
        names: Mapping[int, str],
        grid: "Grid",
        brain: Array,
        signatures: Mapping[str, Mapping[str, float]] | None = None,
    ) -> "Geometry":
        """Measure the regions in `layers`, which are flat label images on `grid`.

        `brain` marks the voxels in the brain, whose centre is taken as the midline.
        """
        signatures = signatures or {}
        spread_out = [label for label, name in names.items() if name in signatures]
        layers = np.where(np.isin(layers, spread_out), 0, layers)
        midline = grid.millimetres(np.flatnonzero(brain))[:, 0].mean()
        layer, voxels = np.nonzero(layers)
        labels = layers[layer, voxels].astype(int)
        sizes = np.bincount(labels)
        sums = np.transpose([np.bincount(labels, axis) for axis in grid.millimetres(voxels).T])
        centres = {
            names[label]: sums[label] / sizes[label] - [midline, 0, 0]
            for label in np.flatnonzero(sizes).tolist()
        }

        def meeting(first: Array, second: Array) -> set[frozenset[str]]:
            both = (first > 0) & (second > 0) & (first != second)
            codes = np.unique(first[both].astype(int) * len(sizes) + second[both]).tolist()
            return {frozenset(names[x] for x in divmod(code, len(sizes))) for code in codes}

        overlapping, touching = set(), set()
        volumes = [flat.reshape(grid.shape, order="F") for flat in layers]
        for first, second in product(volumes, repeat=2):
            overlapping |= meeting(first, second)
            for axis in range(3):
                touching |= meeting(first.swapaxes(0, axis)[1:], second.swapaxes(0, axis)[:-1])
        return cls(centres, frozenset(overlapping), frozenset(touching), signatures, midline)

    def to_lists(self, names: Sequence[str]) -> list[Any]:
        """Pack it for JSON, with each region as its position in `names`."""
        position = {name: index for index, name in enumerate(names)}
        centres = [np.round(self.centres.get(name, ()), 1).tolist() for name in names]
        pairs = [
            sorted(sorted(position[name] for name in pair) for pair in each)
            for each in (self.overlapping, self.touching)
        ]
        shares = {name: [own.get(x) for x in names] for name, own in self.signatures.items()}
        return [centres, *pairs, shares, round(float(self.midline), 1)]

    @classmethod
    def from_lists(cls, names: Sequence[str], packed: list[Any]) -> "Geometry":
        """Unpack what `to_lists` made."""
        centres, *pairs, shares, midline = packed
        overlapping, touching = (
            frozenset(frozenset((names[first], names[second])) for first, second in each)
            for each in pairs
        )
        signatures = {
            name: {x: share for x, share in zip(names, own, strict=True) if share is not None}
            for name, own in shares.items()
        }
        centres = {name: np.array(x) for name, x in zip(names, centres, strict=True) if x}
        return cls(centres, overlapping, touching, signatures, midline)

    @classmethod
    def union(cls, parts: Sequence["Geometry"]) -> "Geometry":
        """Join what is known of several sets of regions. Where they differ, the first counts."""
        return cls(
            dict(ChainMap(*(dict(each.centres) for each in parts))),
            frozenset().union(*(each.overlapping for each in parts)),
            frozenset().union(*(each.touching for each in parts)),
            dict(ChainMap(*(dict(each.signatures) for each in parts))),
            parts[0].midline,
        )

    def distances(self, names: Sequence[str], target: str) -> Array | None:
        """Measure each region's distance from `target` or its mirror image, whichever is nearer.

        None if `target` has no position.
        """
        places = np.array([self.centres.get(name, np.full(3, np.nan)) for name in names])
        return self.distances_of(np.add(places, [self.midline, 0, 0]), target)

    def distances_of(self, millimetres: Array, target: str) -> Array | None:
        """Measure as `distances` does, from positions in the images."""
        if target not in self.centres:
            return None
        images = self.centres[target] * [np.ones(3), _REFLECTION] + [self.midline, 0, 0]
        return np.min([np.linalg.norm(millimetres - image, axis=1) for image in images], axis=0)

    def overlap(self, first: str, second: str) -> bool:
        """Tell whether two regions have so much in common that one is no background for the other.

        Any shared voxel will do, but a signature overlaps no region or all. Those that it reaches
        show best what activity it shares, and bg finds false effects without them. If it is little
        more than a blend of many regions, though, it is that activity, and has no background.
        """
        return frozenset((first, second)) in self.overlapping or bool({first, second} & self.blends)

    @cached_property
    def blends(self) -> set[str]:
        """The signatures that are nearly a weighted sum of many regions' means."""
        return {name for name, shares in self.signatures.items() if _is_blend(shares.values())}

    def relation(self, first: str, second: str) -> str:
        """Say whether two regions "overlap", "touch" or "mirror" each other, or else nothing."""
        reaches = any(y in self.signatures.get(x, {}) for x, y in permutations((first, second)))
        if reaches or frozenset((first, second)) in self.overlapping:
            return "overlap"
        if frozenset((first, second)) in self.touching:
            return "touch"
        if first not in self.centres or second not in self.centres:
            return ""
        one, other = self.centres[first], self.centres[second]
        mirrored = np.linalg.norm(one * _REFLECTION - other) < _MIRROR_DISTANCE
        return "mirror" if mirrored and one[0] * other[0] < 0 else ""


def _is_blend(shares: Iterable[float]) -> bool:
    """Tell a blend by its regions' shares. Many with next to no weight count as none."""
    held = np.fromiter(shares, float)
    return bool(held.sum() >= _BLEND_SHARE and held.sum() ** 2 / (held @ held) >= _BLEND_REGIONS)


class KnownRegions(NamedTuple):
    """What a table of betas says of its own regions."""

    names: list[str]  #: the columns that hold betas
    geometry: Geometry
    stops: list[tuple[str, str]]  #: the code and message of each that was accepted


def add_region_column(table: pd.DataFrame, known: KnownRegions) -> pd.DataFrame:
    """Add a column that holds `known`. Unlike `attrs`, it survives a merge and saving as text.

    The facts are compressed and cut into a few parts, which the rows hold in turn. That keeps each
    cell short, and nearly any choice of rows has all parts. The column is named for the regions, so
    that tables of other ones can be merged.
    """
    content = json.dumps([known.names, known.geometry.to_lists(known.names), known.stops])
    text = base64.urlsafe_b64encode(zlib.compress(content.encode())).decode()
    is_cut = len(text) > _SHORT_CELL and len(table) >= _PARTS * _ROWS_PER_PART
    width = -(-len(text) // _PARTS) if is_cut else len(text)
    parts = [text[start : start + width] for start in range(0, len(text), width)]
    cells = [f"{_digest(text)} {number} {part}" for number, part in enumerate(parts, start=1)]
    column = pd.Categorical.from_codes(np.arange(len(table)) % len(cells), cells)
    name = _COLUMN_PREFIX + _digest(json.dumps(known.names))
    return pd.concat([table, pd.Series(column, table.index, name=name)], axis=1)


def split_region_columns(table: pd.DataFrame) -> tuple[pd.DataFrame, KnownRegions | None]:
    """Take such columns out of a table, and read what they say of the regions that it still has."""
    columns = [name for name in table.columns if str(name).startswith(_COLUMN_PREFIX)]
    if not columns:
        return table, None
    found = [_read_column(table[name].dropna()) for name in columns if table[name].notna().any()]
    table = table.drop(columns=columns)
    regions = {name for each in found for name in each.names}
    names = [name for name in table.columns if name in regions]
    if not names:
        return table, None
    geometry = Geometry.union([each.geometry for each in found])
    return table, KnownRegions(names, geometry, [stop for each in found for stop in each.stops])


def _read_column(column: pd.Series) -> KnownRegions:
    """Read all versions of the facts, such as one for each participant's own regions."""
    parts: dict[str, dict[int, str]] = defaultdict(dict)
    for cell in filter(None, (_CELL.fullmatch(str(each)) for each in column.unique())):
        parts[cell["digest"]][int(cell["number"])] = cell["text"]
    texts = {digest: "".join(own[x] for x in sorted(own)) for digest, own in parts.items()}
    versions = [_decode(text) for digest, text in texts.items() if _digest(text) == digest]
    if not versions:
        raise DataError(
            f"The column {column.name} says where the regions lie, but its cells were changed or "
            "too few rows are left to read it. Call region_betas on these rows, or drop the column."
        )
    stops = list(dict.fromkeys(stop for each in versions for stop in each.stops))
    return KnownRegions(versions[0].names, Geometry.union([x.geometry for x in versions]), stops)


def _decode(text: str) -> KnownRegions:
    names, geometry, stops = json.loads(zlib.decompress(base64.urlsafe_b64decode(text)))
    return KnownRegions(names, Geometry.from_lists(names, geometry), list(map(tuple, stops)))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:6]
