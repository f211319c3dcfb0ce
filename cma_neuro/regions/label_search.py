"""Finding an atlas's label file where the atlas's makers put it."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

from cma_neuro.bids.names import BidsName
from cma_neuro.errors import CmaError, DataError
from cma_neuro.regions.image_headers import HEMISPHERE_ENDINGS, image_stem
from cma_neuro.regions.label_files import read_label_file

_TABLE_ENDINGS = (".tsv", ".csv", ".xlsx")
_OTHER_ENDINGS = (".nii.txt", ".txt", ".xml", ".lut", ".ctab", ".label", "_LUT.txt")
#: Files that may list names with no indices. Any text reads as one, so the name must say so.
_LIST_ENDINGS = ("_label.txt", "_labels.txt", ".json")
#: Schaefer's, AAL's and others' images have a template and a resolution that their lists lack.
_RESOLUTION = re.compile(r"(_FSLMNI152)?[_-]\dmm$")
#: Folders below the root of a BIDS data set or of TemplateFlow.
_INNER_FOLDER = re.compile(r"anat|func|(sub|ses|tpl|cohort|atlas)-.+")
_XML_HEADER_BYTES = 16_384


def find_label_file(image: Path) -> Path | None:
    """Find the label file that belongs to `image` by one of the conventions, if there is one."""
    stem = image_stem(image)
    for table in (image.with_name(stem + ending) for ending in _TABLE_ENDINGS):
        if table.exists() or table.is_symlink():
            _require_agreement(table, image.with_name(f"{stem}.json"))
            return table
    if image.name.endswith((".dlabel.nii", *HEMISPHERE_ENDINGS)):  # it names its own labels
        return None
    return _find_inherited_table(image) or next(
        filter(_lists_labels, _list_candidates(image, stem)), None
    )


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


def _find_inherited_table(image: Path) -> Path | None:
    """Find the BIDS file that names the image's labels, of the first kind that it inherits."""
    # The volumes of a probseg need not be in the order of a dseg's labels, so their own names come
    # first. TemplateFlow, though, names them only in the table of the dseg.
    kinds = {"dseg": ["dseg.tsv"], "probseg": ["probseg.tsv", "probseg.json", "dseg.tsv"]}
    name = BidsName(image)
    return next(
        filter(None, (_find_nearest(name, kind) for kind in kinds.get(name.suffix, []))), None
    )


def _find_nearest(image: BidsName, ending: str) -> Path | None:
    """Find the nearest such file with no entity that the image lacks, and of those the fullest."""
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
        if _drop_threshold(folder / stem) in map(_drop_threshold, _described_images(xml)):
            yield xml


def _described_images(xml: Path) -> list[Path]:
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
