"""Which name belongs to which value of an atlas, checked against the values that it holds."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path

from cma_neuro.errors import DataError, UsageError, counted, listing, suggest
from cma_neuro.files.tables import plain_name
from cma_neuro.regions.definitions import Remark
from cma_neuro.regions.label_files import LabelTable

#: What atlases call the voxels that are in no region.
_BACKGROUND = re.compile(
    r"\W*|bg|none|null|nan?|0|label0|air|empty|void|(clear|no|not_a)_label|non_?brain|.*(back_?ground"
    r"|unknown|unclassified|unlabell?ed|unassigned|undefined|outside|medial_?wall).*"
)
#: How FreeSurfer's and ITK-SNAP's tables start, which serve many images and so have rows to spare.
_SHARED_TABLE_BACKGROUNDS = ("unknown", "clear_label")
#: An image with this share of the values from 1 to its highest is a whole parcellation.
_WHOLE_PARCELLATION = 0.9


def name_labels(
    table: LabelTable | None, values: Sequence[int], image: Path, *, are_volumes: bool = False
) -> tuple[dict[int, str], list[Remark]]:
    """Give each of `values` a name of its own.

    With `are_volumes`, the values number the volumes of a 4D image from 1.
    """
    if table is None:
        return {value: f"label{value}" for value in values}, []
    remarks: list[Remark] = []
    if are_volumes or not table.has_indices:
        table = _number_in_order(table, max(values), image, are_volumes)
    else:
        table, remarks = _align(table, set(values), image)
    remarks += _compare_with_image(table, set(values), image)
    names = {value: table.names.get(value) or f"label{value}" for value in values}
    return distinct_names(names, table.sides), remarks


def is_background(name: str) -> bool:
    return bool(_BACKGROUND.fullmatch(plain_name(name)))


def _renumber(table: LabelTable, value_of_index: dict[int, int]) -> LabelTable:
    def moved(column: dict[int, str]) -> dict[int, str]:
        return {new: column[old] for old, new in value_of_index.items() if old in column}

    return replace(table, names=moved(table.names), sides=moved(table.sides))


def _count_from_one(table: LabelTable) -> LabelTable:
    return _renumber(table, {index: index + 1 for index in table.names})


def _number_in_order(table: LabelTable, count: int, image: Path, are_volumes: bool) -> LabelTable:
    """Number the names from 1 in their order. Raises unless there are `count` of them."""
    indices = sorted(table.names)
    if len(indices) == count + 1 and is_background(table.names[indices[0]]):
        del indices[0]
    if len(indices) == count:
        listed = [index for index in table.names if index >= indices[0]]
        if listed != indices and indices[-1] not in (count - 1, count):
            raise DataError(
                f"{table.path}: its indices ({listing(listed, most=4)}) are not the numbers of the "
                f"{count} volumes of {image.name}, which could follow the order of its rows or "
                "that of its indices. Number the rows by their volumes, from 1."
            )
        return _renumber(table, {index: value for value, index in enumerate(indices, start=1)})
    if table.has_indices and (indices[0], indices[-1]) in ((1, count), (0, count - 1)):
        return table if indices[0] else _count_from_one(table)  # rows are missing in the middle
    holds = f"has {count} volumes" if are_volumes else f"has labels up to {count}"
    raise DataError(
        f"{table.path}: it lists {counted(len(table.names), 'name')}, but {image.name} {holds}. "
        "Give this atlas's own list, or a table with the columns index and name."
    )


def _align(table: LabelTable, values: set[int], image: Path) -> tuple[LabelTable, list[Remark]]:
    """Renumber the table if it plainly counts otherwise than the image."""
    names, highest = table.names, max(values)
    if not values <= names.keys() and values <= table.by_code.keys():
        return replace(table, names=table.by_code), []
    fits = values <= names.keys() or values <= _count_from_one(table).names.keys()
    if table.may_be_list and len(names) == highest and not fits:
        raise DataError(
            f"{table.path}: its numbers ({listing(names, most=4)}) could be indices, but are not "
            f"the values of {image.name}; or they are part of the names, in a list of its "
            f"{highest} regions. Give a table with the columns index and name."
        )
    if min(names) == 1 and is_background(names[1]) and max(names) == highest + 1:
        raise DataError(
            f"{table.path}: index 1 is {names[1]!r} and the last index is {max(names)}, but "
            f"{image.name} has its background at 0 and ends at {highest}, so every name would "
            "be one label off. Subtract 1 from each index."
        )
    if is_background(names.get(0, "")):
        return table, []

    fact = f"index 0 names a region, {names[0]!r}, but 0 is the background of {image.name}"
    if max(names) + 1 == highest:
        message = (
            f"{table.path.name}: {fact}, and the image's last value, {highest}, has no row. The "
            "table was taken to count from 0, and 1 was added to each index."
        )
        return _count_from_one(table), [Remark(message)]
    message = (
        f"{table.path.name}: {fact}, and the image's values do not show how the two are numbered. "
        "If the table counts from 0 and the image from 1, add 1 to each index; if not, delete "
        "the row of index 0."
    )
    return table, [Remark(message, "atlas_labels")]


def _compare_with_image(table: LabelTable, values: set[int], image: Path) -> list[Remark]:
    """Stop for a table that seems to be another atlas's. One that only has gaps gets a warning."""
    indices = table.names.keys() - {0}
    unnamed, unused = sorted(values - indices), sorted(indices - values)
    is_shared = plain_name(table.names.get(0, "")) in _SHARED_TABLE_BACKGROUNDS
    is_whole = len(values) >= _WHOLE_PARCELLATION * max(values)
    goes_on = is_whole and max(values) + 1 in unused and not is_shared
    ends_early = bool(unnamed) and indices == set(range(1, unnamed[0]))
    if goes_on or ends_early or (unnamed and unused and not is_shared):
        message = (
            f"{table.path.name}: it has {counted(len(indices), 'label')} up to "
            f"{max(indices, default=0)}, but {image.name} has {len(values):,} up to {max(values)}, "
            f"and they share {len(values & indices):,}. Give this atlas's table as --atlas-labels."
        )
        return [Remark(message, "atlas_labels")]
    if not unnamed:
        return []
    message = (
        f"{table.path.name}: it has no row for {len(unnamed)} of the {len(values)} values in "
        f"{image.name} ({listing(unnamed, most=4)}). Those get names such as label{unnamed[0]}."
    )
    return [Remark(message)]


def distinct_names(names: dict[int, str], sides: dict[int, str]) -> dict[int, str]:
    """Make the names unique by adding each one's hemisphere or, failing that, its value."""
    for endings in (sides, {value: str(value) for value in names}):
        counts = Counter(names.values())
        names = {
            value: f"{name}_{endings[value]}" if counts[name] > 1 and endings.get(value) else name
            for value, name in names.items()
        }
    return names


def select_labels(wanted: str, names: dict[int, str], image: Path) -> list[int]:
    """Find the values that a comma-separated list of values, names and patterns stands for."""
    pieces, chosen = wanted.split(","), set()
    while pieces:
        # Names may hold commas themselves, so the longest that exists is taken.
        for count in range(len(pieces), 0, -1):
            if found := _matching(",".join(pieces[:count]).strip(), names):
                break
        else:
            missing = pieces[0].strip()
            if missing.isdecimal():
                raise DataError(f"{image}: no voxel has the value {missing}. Check the label.")
            hint = suggest(missing, names.values()) + unnamed_hint(list(names.values()))
            raise DataError(f"{image}: it has no label {missing!r}. {hint}")
        chosen.update(found)
        del pieces[:count]
    return sorted(chosen)


def _matching(text: str, names: dict[int, str]) -> list[int]:
    exact = [value for value, name in names.items() if name == text]
    if text.isdecimal():
        if exact and exact != [int(text)] and int(text) in names:
            raise UsageError(
                f"The label {text} could be the value {text} or the name of the value {exact[0]}. "
                f"Write label{text} for the first, or label{exact[0]} for the second."
            )
        return exact or [value for value in names if value == int(text)]
    pattern = plain_name(text).replace("[", "[[]")  # only * and ? are wild
    return exact or [
        value
        for value, name in names.items()
        if fnmatchcase(plain_name(name), pattern) or text == f"label{value}"
    ]


def unnamed_hint(regions: Sequence[str]) -> str:
    """Say, after a region was not found, that the atlas had no label file, if so."""
    if not any(re.fullmatch(r"label\d+", name) for name in regions):
        return ""
    return " No label file names the regions called label1 and the like: give --atlas-labels."
