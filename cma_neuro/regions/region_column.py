"""The column in which a table of betas carries what is known of its regions.

pandas drops `attrs` in a merge, and so does saving as text, but a column survives both. The facts
are compressed and cut into a few parts, which the rows hold in turn. That keeps each cell short,
and nearly any choice of rows has all parts.
"""

import base64
import hashlib
import json
import re
import textwrap
import zlib
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd

from cma_neuro.errors import DataError
from cma_neuro.regions.geometry import Geometry

PREFIX = "cma_regions_"
#: A prime, so that no design's cycle of trials picks only some of the parts.
_PARTS = 13
_ROWS_PER_PART, _SHORT_CELL = 10, 200
_CELL = re.compile(r"(?P<digest>\w+) (?P<number>\d+) (?P<text>[\w=-]+)")


class KnownRegions(NamedTuple):
    names: list[str]  #: the columns that hold betas
    geometry: Geometry
    stops: list[tuple[str, str]]  #: the code and message of each that was accepted


def add_region_column(table: pd.DataFrame, known: KnownRegions) -> pd.DataFrame:
    """Add the column. It is named for the regions, so that tables of other ones can be merged."""
    content = json.dumps([known.names, known.geometry.to_lists(known.names), known.stops])
    text = base64.urlsafe_b64encode(zlib.compress(content.encode())).decode()
    is_cut = len(text) > _SHORT_CELL and len(table) >= _PARTS * _ROWS_PER_PART
    width = -(-len(text) // _PARTS) if is_cut else len(text)
    parts = textwrap.wrap(text, width, break_on_hyphens=False)
    cells = [f"{_digest(text)} {number} {part}" for number, part in enumerate(parts, start=1)]
    column = pd.Categorical.from_codes(np.arange(len(table)) % len(cells), cells)
    name = PREFIX + _digest(json.dumps(known.names))
    return pd.concat([table, pd.Series(column, table.index, name=name)], axis=1)


def split_region_columns(table: pd.DataFrame) -> tuple[pd.DataFrame, KnownRegions | None]:
    """Take such columns out of a table, and read what they say of the regions that it still has."""
    columns = [name for name in table.columns if str(name).startswith(PREFIX)]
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
