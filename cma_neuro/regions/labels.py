"""The names of an atlas's regions: finding its label file, reading it, and checking it."""

import contextlib
import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from itertools import chain
from pathlib import Path
from xml.etree import ElementTree

from cma_neuro.bids.names import BidsName
from cma_neuro.errors import CmaError, DataError, UsageError, counted, listing, suggest
from cma_neuro.io.columns import numbers
from cma_neuro.io.files import read_json, read_text, reading
from cma_neuro.io.tables import plain_name, read_table
from cma_neuro.regions.definitions import Remark
from cma_neuro.regions.images import HEMISPHERE_ENDINGS, image_stem

#: What a table may call its columns, the best first.
_INDEX_COLUMNS = (
    *("index", "roi_label", "label_id", "roi_id", "region_id", "component"),
    *("id", "idx", "value", "number", "label"),
)
_NAME_COLUMNS = ("name", "label", "roi_name", "label_name", "region_name", "difumo_names", "region")
_SIDE_COLUMNS = ("hemisphere", "hemi", "side", "lr")
_SPREADSHEET_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_HEADER_LINES = 60

#: A remark after the numbers of a line. After a tab, # starts a colour instead.
_END_COMMENT = re.compile(r"(?<=\d)\s+#.*")
_INDEX = r"(?P<index>-?\d+)(?:\.0+)?"
_NUMBER = r"(?:\s+[\d.]+)"
_RGBA = rf"(?P<colour>{_NUMBER}{{4}})"
#: Lines that start with the index. A file is in the first of these forms that fits all its lines.
_LINE_FORMS = [
    re.compile(form)
    for form in (
        rf'{_INDEX}{_NUMBER}{{6}}\s+(?P<name>".*")',  # ITK-SNAP
        rf"{_INDEX}\s+(?P<name>[^\t]+?){_RGBA}",  # FreeSurfer, Schaefer
        rf"{_INDEX}\s+(?P<name>[^\t]+?){_NUMBER}{{3}}",
        rf"{_INDEX}{_NUMBER}{{3}}\s+(?P<name>.+)",  # FSLeyes: RGB before the name
        rf"{_INDEX}\s+(?P<name>[^\t]+)(?:\t.*)?",
    )
]
#: MRIcron's lists end in the value that the label has in SPM's edition of the atlas.
_MRICRON_LINE = re.compile(rf"{_INDEX}(?P<gap>[ \t])\s*(?P<name>\S+)(?:(?P=gap)\s*(?P<code>\d+))?")
#: MRtrix: a short name, then the name. A single space would be within a name, as in "Left Insula".
_MRTRIX_LINE = re.compile(rf"{_INDEX}\s+\S+ {{2,}}(?P<name>\S+){_RGBA}")
#: AAL for SPM: an abbreviation, the name, the value.
_AAL_LINE = re.compile(rf"(?P<short>\S+)\s+(?P<name>\S+)\s+{_INDEX}")
#: Connectome Workbench: the name on one line, and this on the next.
_WORKBENCH_LINE = re.compile(rf"{_INDEX}{_NUMBER}{{4}}")

#: What atlases call the voxels that are in no region.
_BACKGROUND = re.compile(
    r"\W*|bg|none|null|nan?|0|label0|air|empty|void|(clear|no|not_a)_label|non_?brain|.*(back_?ground"
    r"|unknown|unclassified|unlabell?ed|unassigned|undefined|outside|medial_?wall).*"
)
#: How FreeSurfer's and ITK-SNAP's tables start, which serve many images and so have rows to spare.
_SHARED_TABLE_BACKGROUNDS = ("unknown", "clear_label")
#: An image with this share of the values from 1 to its highest is a whole parcellation.
_WHOLE_PARCELLATION = 0.9

_TABLE_ENDINGS = (".tsv", ".csv", ".xlsx")
_OTHER_ENDINGS = (".nii.txt", ".txt", ".xml", ".lut", ".ctab", ".label", "_LUT.txt")
#: Files that may list names with no indices. Any text reads as one, so the name must say so.
_LIST_ENDINGS = ("_label.txt", "_labels.txt", ".json")
#: Schaefer's, AAL's and others' images have a template and a resolution that their lists lack.
_RESOLUTION = re.compile(r"(_FSLMNI152)?[_-]\dmm$")
#: The files that a BIDS image inherits. A probseg's volumes need not be in the order of a dseg's
#: labels, so its own names come first. TemplateFlow, though, has only the table of the dseg.
_INHERITED = {"dseg": ["dseg.tsv"], "probseg": ["probseg.tsv", "probseg.json", "dseg.tsv"]}
#: Folders below the root of a BIDS data set or of TemplateFlow.
_INNER_FOLDER = re.compile(r"anat|func|(sub|ses|tpl|cohort|atlas)-.+")
_XML_HEADER_BYTES = 16_384

_Lines = dict[int, str]  #: by their numbers in the file


@dataclass(frozen=True)
class LabelTable:
    """The names of an atlas's labels, as a file gives them."""

    path: Path
    names: dict[int, str]  #: by index; a name may be empty
    sides: dict[int, str] = field(default_factory=dict)  #: the hemisphere column, by index
    by_code: dict[int, str] = field(default_factory=dict)  #: the names by a second numbering
    has_indices: bool = True  #: if not, the names are numbered from 1 in their order

    def renumber(self, values: dict[int, int]) -> "LabelTable":
        """Give each index its value from `values`, and drop the other rows."""
        names, sides = (
            {new: column[old] for old, new in values.items() if old in column}
            for column in (self.names, self.sides)
        )
        return replace(self, names=names, sides=sides)

    def count_from_one(self) -> "LabelTable":
        """Add 1 to each index."""
        return self.renumber({index: index + 1 for index in self.names})


def read_label_file(path: Path) -> LabelTable:
    """Read the names of an atlas's labels. The content tells the format; the ending does not."""
    with reading(path), path.open("rb") as stream:
        start = stream.read(1024)
    if start.startswith(_SPREADSHEET_SIGNATURES):
        return _read_columns(path)
    if len(start) == 3 * 256 and path.suffix == ".lut" and not start.isascii():
        raise DataError(f"{path}: this is MRIcron's table of colours. Give the .nii.txt file.")
    text = unicodedata.normalize("NFC", read_text(path)).replace("\u00a0", " ")
    if text.lstrip().startswith("<"):
        return _parse_xml(path, text)
    if not text.lstrip().startswith("{"):
        return parse_label_text(path, text) or _read_columns(path)
    names = read_json(path).get("LabelMap")
    if not (names and isinstance(names, list)):
        raise DataError(f"{path}: it has no LabelMap that lists the names. Give a label table.")
    return LabelTable(path, dict(enumerate(map(str, names), start=1)), has_indices=False)


def parse_label_text(path: Path, text: str) -> LabelTable | None:
    """Parse a list of labels that has no header. Returns None for any other text."""
    lines = {
        number: line.strip() if "\t#" in line else _END_COMMENT.sub("", line.strip())
        for number, line in enumerate(text.split("\n"), start=1)
        if line.strip(" \t\r,;") and not line.lstrip().startswith("#")
    }
    texts = list(lines.values())
    if not lines or any(map(_is_header, texts[:_HEADER_LINES])):
        return None
    separator = re.match(r'"?-?\d+"? *([,;]|(?<=")\t)', texts[0])
    if separator:
        rows = csv.reader(texts, delimiter=separator[1], skipinitialspace=True)
        lines = dict(zip(lines, ("\t".join(row).strip() for row in rows), strict=False))
    if separator or re.match(rf"{_INDEX}\s", texts[0]):
        return _parse_numbered_lines(path, lines)
    matches = _match_all(_AAL_LINE, lines)
    if matches and _is_aal(list(matches.values())):
        return _collect_matches(path, matches)
    keys = _match_all(_WORKBENCH_LINE, dict(list(lines.items())[1::2]))
    if 2 * len(keys) == len(lines):
        indices = [match["index"] for match in keys.values()]
        return LabelTable(path, _index_names(path, zip(keys, indices, texts[::2], strict=True)))
    if any(re.search(r"[\t;]|^\d+[\s,]", name) for name in texts) or _has_number_column(texts):
        return None
    names = texts[1:] if _normalise(texts[0]) in map(_normalise, _NAME_COLUMNS) else texts
    return LabelTable(path, dict(enumerate(names, start=1)), has_indices=False) if names else None


def _is_aal(matches: list[re.Match[str]]) -> bool:
    """Tell AAL's three columns from names such as "Brodmann area 4"."""
    return all("\t" in match[0] for match in matches) or all(
        len({match[column] for match in matches}) == len(matches) for column in ("short", "name")
    )


def _has_number_column(lines: list[str]) -> bool:
    """Tell whether commas divide the lines into columns, of which one holds whole numbers."""
    columns = list(zip(*csv.reader(lines[1:]), strict=False))
    return len(columns) > 1 and any(all(x.strip().isdecimal() for x in cells) for cells in columns)


def _normalise(text: str) -> str:
    """Strip a column's name of what people vary, so that LabelName is label_name."""
    return plain_name(text.strip("\"' ")).replace("_", "")


def _is_header(line: str) -> bool:
    cells = re.split(r"[\t;,|]", line) if re.search(r"[\t;,|]", line) else line.split()
    words = set(map(_normalise, cells))
    known = [words.intersection(map(_normalise, x)) for x in (_INDEX_COLUMNS, _NAME_COLUMNS)]
    return all(known) and len(known[0] | known[1]) > 1 and not line[0].isdigit()


def _match_all(form: re.Pattern[str], lines: _Lines) -> dict[int, re.Match[str]]:
    """Match each line, or give nothing if one does not fit."""
    matches = list(filter(None, map(form.fullmatch, lines.values())))
    return dict(zip(lines, matches, strict=True)) if len(matches) == len(lines) else {}


def _parse_numbered_lines(path: Path, lines: _Lines) -> LabelTable:
    if matches := _match_all(_MRTRIX_LINE, lines):
        return _collect_matches(path, matches)
    matches = _match_all(_MRICRON_LINE, lines)
    codes = {int(match["code"]): match["name"] for match in matches.values() if match["code"]}
    # In "1 Area 4" and "2 Area 6" the last number belongs to the name.
    if 2 * len(codes) > len(lines) and len(set(codes.values())) == len(codes):
        return LabelTable(path, _collect_matches(path, matches).names, by_code=codes)
    for form in _LINE_FORMS:
        if matches := _match_all(form, lines):
            return _collect_matches(path, matches)
        # One damaged line must not make every colour a part of its name.
        if 2 * sum(bool(form.fullmatch(line)) for line in lines.values()) > len(lines):
            break
    number = next(number for number, line in lines.items() if not form.fullmatch(line))
    raise DataError(
        f"{path}: line {number} is not an index and a name in the form of the other lines. "
        "Correct it, or start it with # to make it a comment."
    )


def _collect_matches(path: Path, matches: dict[int, re.Match[str]]) -> LabelTable:
    """Make a table of the lines. One that repeats an index with its colour is an older name."""
    rows: dict[object, tuple[int, str, str]] = {}
    for line, match in matches.items():
        colour = match.groupdict().get("colour")
        name = re.sub(r'^"(.*)"$', r"\1", match["name"].strip())
        key = (match["index"], *colour.split()) if colour else line
        rows.setdefault(key, (line, match["index"], name))
    return LabelTable(path, _index_names(path, rows.values()))


def _index_names(
    path: Path, rows: Iterable[tuple[int, object, str | None]], unit: str = "line"
) -> dict[int, str]:
    """Collect the names by their index, from rows of (position in the file, index, name)."""
    names: dict[int, str] = {}
    for position, cell, name in rows:
        whole = re.fullmatch(_INDEX + r"\.?", str(cell).strip())
        if not whole:
            raise DataError(f"{path}: {unit} {position} has no whole number as its index.")
        index = int(whole["index"])
        if index in names:
            raise DataError(f"{path}: {unit} {position} repeats the index {index}. Keep one.")
        names[index] = name.strip() if isinstance(name, str) else ""
    if not names:
        raise DataError(f"{path}: it lists no label. Give the atlas's list of labels.")
    return names


def _read_columns(path: Path) -> LabelTable:
    headings = (*_INDEX_COLUMNS, *_NAME_COLUMNS)
    expected = (*headings, *map(_normalise, headings))
    table = read_table(path, expected, verbatim=(*_NAME_COLUMNS, *map(_normalise, _NAME_COLUMNS)))
    columns = {_normalise(column): column for column in table.columns}

    def take(choices: tuple[str, ...]) -> str | None:
        return next((columns.pop(x) for x in map(_normalise, choices) if x in columns), None)

    index, name, side = map(take, (_INDEX_COLUMNS, _NAME_COLUMNS, _SIDE_COLUMNS))
    if index is None or name is None:
        raise DataError(
            f"{path}: a label table needs the columns index and name, and this has "
            f"{', '.join(table.columns)}. Add or rename them."
        )
    indices = numbers(table[index], path).tolist()
    names, sides = (
        _index_names(path, zip(table.index, indices, table[column], strict=True)) if column else {}
        for column in (name, side)
    )
    return LabelTable(path, names, sides)


def _parse_xml(path: Path, text: str) -> LabelTable:
    """Read FSL's XML, where a label's index is an attribute, or SPM's, where it is an element."""
    if "<!ENTITY" in text:
        raise DataError(f"{path}: XML that defines entities is not read. Write the names out.")
    try:
        root = ElementTree.fromstring(text.strip())
    except ElementTree.ParseError as error:
        raise DataError(f"{path}: this is not valid XML ({error}). Correct the file.") from None
    rows = (
        (number, label.get("index", label.findtext("index")), label.findtext("name", label.text))
        for number, label in enumerate(root.iter("label"), start=1)
    )
    names = _index_names(path, rows, unit="label")
    # There the index is that of a volume, from 0. Some of FSL's own files say "Probabalistic".
    if root.findtext("header/type", "").strip().casefold().startswith("probab") and 0 in names:
        names = {index + 1: name for index, name in names.items()}
    return LabelTable(path, names)


def name_labels(
    table: LabelTable | None,
    values: Sequence[int],
    image: Path,
    remarks: list[Remark],
    *,
    are_volumes: bool = False,
) -> dict[int, str]:
    """Give each of `values` a name of its own, and add to `remarks` where the table does not fit.

    With `are_volumes`, the values number the volumes of a 4D image from 1.
    """
    if table is None:
        return {value: f"label{value}" for value in values}
    if are_volumes or not table.has_indices:
        table = _number_in_order(table, max(values), image, are_volumes)
    else:
        table = _align(table, set(values), image, remarks)
    remarks += _compare_with_image(table, set(values), image)
    names = {value: table.names.get(value) or f"label{value}" for value in values}
    return distinct_names(names, table.sides)


def is_background(name: str) -> bool:
    """Tell whether atlases give this name to what is in no region."""
    return bool(_BACKGROUND.fullmatch(plain_name(name)))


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
        return table.renumber({index: value for value, index in enumerate(indices, start=1)})
    if table.has_indices and (indices[0], indices[-1]) in ((1, count), (0, count - 1)):
        return table if indices[0] else table.count_from_one()  # rows are missing in the middle
    holds = f"has {count} volumes" if are_volumes else f"has labels up to {count}"
    raise DataError(
        f"{table.path}: it lists {counted(len(table.names), 'name')}, but {image.name} {holds}. "
        "Give this atlas's own list, or a table with the columns index and name."
    )


def _align(table: LabelTable, values: set[int], image: Path, remarks: list[Remark]) -> LabelTable:
    """Renumber the table if it plainly counts otherwise than the image."""
    names, highest = table.names, max(values)
    if not values <= names.keys() and values <= table.by_code.keys():
        return replace(table, names=table.by_code)
    if min(names) == 1 and is_background(names[1]) and max(names) == highest + 1:
        raise DataError(
            f"{table.path}: index 1 is {names[1]!r} and the last index is {max(names)}, but "
            f"{image.name} has its background at 0 and ends at {highest}, so every name would "
            "be one label off. Subtract 1 from each index."
        )
    if is_background(names.get(0, "")):
        return table
    fact = (
        f"{table.path.name}: index 0 names a region, {names[0]!r}, but 0 is the background of "
        f"{image.name}"
    )
    if max(names) + 1 == highest:
        message = (
            f"{fact}, and the image's last value, {highest}, has no row. The table was taken to "
            "count from 0, and 1 was added to each index."
        )
        remarks.append(Remark(message))
        return table.count_from_one()
    message = (
        f"{fact}, and the image's values do not show how the two are numbered. If the table counts "
        "from 0 and the image from 1, add 1 to each index; if not, delete the row of index 0."
    )
    remarks.append(Remark(message, "atlas_labels"))
    return table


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
            if found := _match_labels(",".join(pieces[:count]).strip(), names):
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


def _match_labels(text: str, names: dict[int, str]) -> list[int]:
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


def find_label_file(image: Path) -> Path | None:
    """Find the label file that belongs to `image` by one of the conventions, if there is one."""
    stem = image_stem(image)
    for table in (image.with_name(stem + ending) for ending in _TABLE_ENDINGS):
        if table.exists() or table.is_symlink():
            _require_agreement(table, image.with_name(f"{stem}.json"))
            return table
    if image.name.endswith((".dlabel.nii", *HEMISPHERE_ENDINGS)):  # it names its own labels
        return None
    name = BidsName(image)
    inherited = (_find_nearest(name, kind) for kind in _INHERITED.get(name.suffix, []))
    others = filter(_lists_labels, _list_candidates(image, stem))
    return next(filter(None, chain(inherited, others)), None)


def _require_agreement(table: Path, sidecar: Path) -> None:
    """Raise if an image's table and its LabelMap have the same names in different orders."""
    if not _lists_labels(sidecar):
        return
    listed, names = list(read_label_file(sidecar).names.values()), read_label_file(table).names
    by_index = [names[index] for index in sorted(names) if names[index] in listed]
    if by_index != listed and sorted(by_index) == sorted(listed):
        raise DataError(
            f"{table}: it has the regions in another order than the LabelMap of {sidecar.name}. "
            "Choose one with --atlas-labels."
        )


def _find_nearest(image: BidsName, ending: str) -> Path | None:
    """Find the nearest BIDS file with no entity that the image lacks, and of those the fullest."""
    for folder in image.path.absolute().parents:
        fitting = [
            table
            for table in map(BidsName, sorted(folder.glob(f"*{ending}")))
            if table.suffix + table.extension == ending
            and table.key() <= image.key()
            and table.path.name.count("_") == len(table.entities)
            and (table.extension == ".tsv" or _lists_labels(table.path))
        ]
        best = [a for a in fitting if not any(a.key() < b.key() for b in fitting)]
        if len(best) > 1:
            raise DataError(
                f"{image.path}: both {best[0].path} and {best[1].path.name} could name its labels. "
                "Choose one with --atlas-labels."
            )
        if best:
            return best[0].path
        if not _INNER_FOLDER.fullmatch(folder.name):
            break
    return None


def _list_candidates(image: Path, stem: str) -> Iterator[Path]:
    folder = image.absolute().parent
    for base in dict.fromkeys([stem, _RESOLUTION.sub("", stem)]):
        for ending in (*_OTHER_ENDINGS, *_LIST_ENDINGS):
            yield folder / (base + ending)
        yield folder / "freeview_lut" / f"{base}.txt"  # Schaefer
    if stem.startswith("atlas_"):  # AtlasReader
        yield folder / f"labels_{stem.removeprefix('atlas_')}.csv"
    if re.search("aseg|aparc|wmparc", stem):
        yield folder / "FreeSurferColorLUT.txt"
    for xml in (*sorted(folder.glob("*.xml")), *sorted(folder.parent.glob("*.xml"))):
        if _drop_threshold(folder / stem) in map(_drop_threshold, _list_described_images(xml)):
            yield xml


def _list_described_images(xml: Path) -> list[Path]:
    """List the images that an atlas description of FSL or SPM lists, without their endings."""
    try:
        with xml.open("rb") as stream:
            header = stream.read(_XML_HEADER_BYTES).decode("latin-1")
    except OSError:
        return []
    images = [xml.parent / text.strip("/ ") for text in re.findall("imagefile>([^<]+)</", header)]
    return [image.parent / image_stem(image) for image in images]


def _drop_threshold(image: Path) -> str:
    """Take the threshold out of a path: FSL ships an atlas at three, and lists only one."""
    return re.sub(r"-thr\d+", "-thr", str(image))


def _lists_labels(path: Path) -> bool:
    """Tell whether the file lists labels, and is not a note or a colour table of the same name."""
    if path.is_symlink() and not path.exists():
        return path.suffix != ".json"  # DataLad has yet to get it, which reading will say
    with contextlib.suppress(CmaError):
        return read_label_file(path).has_indices or path.name.endswith(_LIST_ENDINGS)
    return False
