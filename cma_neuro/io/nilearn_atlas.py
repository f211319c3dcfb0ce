"""An atlas object of nilearn, saved as an image with its label file beside it.

Every step reads regions from files, which other processes and a cluster's nodes can open and whose
content a run's record can digest. nilearn itself is not imported: its atlases are dictionaries.
"""

import gzip
import hashlib
import os
import re
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import nibabel as nib
import numpy as np
import pandas as pd

from cma_neuro.errors import OutputError, UsageError, listing
from cma_neuro.io.files import Content, file_digest, fingerprint, json_bytes, write_file

#: The values of `template` that are no names of spaces, and the family that each stands for.
#: nilearn says fsaverage of Destrieux's volume, which is in MNI coordinates.
_SPACES = {"MNI?": "MNI", "MNI152sym": "MNI152", "MNI152asym": "MNI152", "fsaverage": "MNI"}
_IMAGE_NAME = re.compile(r"(?P<stem>.+?)(?P<ending>(\.dlabel)?\.nii(\.gz)?)")


class _Image(NamedTuple):
    stem: str
    ending: str
    digest: str
    content: Content


def as_atlas_file(atlas: Any) -> Any:
    """Save an atlas object or a nibabel image, and give its path. Any other value passes through.

    The copy's folder is named after its content, so the same atlas is saved only once.
    """
    if isinstance(atlas, nib.filebasedimages.FileBasedImage):
        atlas = {"maps": atlas}
    if not isinstance(atlas, Mapping):
        return atlas
    if "maps" not in atlas:
        raise UsageError(
            f"The atlas object has no 'maps', only {listing(atlas)}. Give one atlas of volumes: "
            "tell nilearn's fetcher which version you want, or give an image's path."
        )
    maps = atlas["maps"]
    image = (
        _describe_file(Path(maps)) if isinstance(maps, str | os.PathLike) else _describe_image(maps)
    )
    label_files = _format_label_files(atlas)
    stem = _add_space(image.stem, atlas.get("template"))
    folder = _find_cache_folder() / fingerprint(image.digest, label_files)[:16]
    files: dict[str, Content] = {stem + end: text.encode() for end, text in label_files.items()}
    try:
        for name, content in (files | {stem + image.ending: image.content}).items():
            if not (folder / name).is_file():
                write_file(folder / name, content)
    except OutputError as error:
        raise OutputError(
            f"{error} XDG_CACHE_HOME chooses where atlas objects are saved."
        ) from None
    return folder / (stem + image.ending)


def _find_cache_folder() -> Path:
    try:
        root = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    except RuntimeError:  # a container may run under a user whom it does not know
        raise OutputError(
            "There is no home folder in which to save the atlas object. Set XDG_CACHE_HOME to a "
            "folder that you may write to."
        ) from None
    return Path(root, "cma-neuro", "atlases").absolute()


def _add_space(stem: str, template: object) -> str:
    """Name the file as TemplateFlow would, which is how the check of spaces learns its space."""
    if not template or re.search(r"(^|_)(tpl|space)-", stem):
        return stem
    space = re.sub(r"[^a-zA-Z0-9+]", "", _SPACES.get(str(template), str(template)))
    return f"tpl-{space}_{stem}" if space else stem


def _describe_file(path: Path) -> _Image:
    name = _IMAGE_NAME.fullmatch(path.name)
    if not name:
        raise UsageError(
            f"{path}: the 'maps' of an atlas object must be a .nii or .nii.gz file. For another "
            "format, give the file's path as atlas and its names as atlas_labels."
        )

    def copy(stream: BinaryIO) -> None:
        with path.open("rb") as source:
            shutil.copyfileobj(source, stream)

    return _Image(name["stem"], name["ending"], file_digest(path), copy)


def _describe_image(maps: Any) -> _Image:
    if not isinstance(maps, nib.Nifti1Pair):
        raise UsageError(
            f"The atlas's image is a {type(maps).__name__}, not a NIfTI image. Give a Nifti1Image, "
            "or the path of the atlas's file."
        )
    if maps.affine is None or not (maps.header["qform_code"] or maps.header["sform_code"]):
        raise UsageError(
            "The atlas's image does not say which side is left (its qform_code and sform_code are "
            "both 0). Give it the affine of the image that it was drawn on."
        )
    values = np.asanyarray(maps.dataobj)
    values = values.view(np.uint8) if values.dtype == bool else values
    # The image's own header may ask for a narrower type, which would round the values.
    image = nib.Nifti1Image(values, maps.affine, dtype=values.dtype)
    digest = hashlib.sha256(image.header.binaryblock)
    for part in values.T:  # a 4D atlas is too large to copy whole
        digest.update(part.tobytes())

    def save(stream: BinaryIO) -> None:
        # No name and no time stamp, so that equal data give equal bytes.
        with gzip.GzipFile("", "wb", 1, stream, mtime=0) as packed:
            image.to_stream(packed)

    return _Image("atlas", ".nii.gz", digest.hexdigest(), save)


def _format_label_files(atlas: Mapping[str, Any]) -> dict[str, str]:
    """Give the text of the atlas's label file, by its ending. An atlas without names has none.

    Names go with `indices` or the `lut` where the atlas has those. Otherwise they go by their
    order, and `regions.label_names` holds their number to the image's.
    """
    labels, lut, indices = (atlas.get(key) for key in ("labels", "lut", "indices"))
    if isinstance(labels, pd.DataFrame):  # DiFuMo's
        return {".tsv": labels.to_csv(sep="\t", index=False)}
    if isinstance(labels, Mapping):
        indices, labels = list(labels), list(labels.values())
    if isinstance(labels, str | os.PathLike) or not isinstance(lut, pd.DataFrame | None):
        raise UsageError(
            "An atlas object's 'labels' must be a list and its 'lut' a DataFrame. Give a file of "
            "names as atlas_labels."
        )
    names = [] if labels is None else list(map(_decode_name, labels))
    # nilearn sorts AAL's indices for its `lut`, but not the names, so `indices` comes first.
    if names and indices is not None:
        if len(indices) != len(names):
            raise UsageError(
                f"The atlas object has {len(names)} 'labels' but {len(indices)} 'indices'. Give "
                "one index for each label, with the background in both or in neither."
            )
        lut = pd.DataFrame({"index": list(indices), "name": names})
    if lut is not None:
        return {".tsv": _check_lut(lut, names).to_csv(sep="\t", index=False)}
    if not names:
        return {}
    return {".json": json_bytes({"LabelMap": _drop_background(names)}).decode()}


def _check_lut(lut: pd.DataFrame, labels: list[str]) -> pd.DataFrame:
    if not {"index", "name"} <= set(lut.columns):
        raise UsageError(
            f"The atlas object's 'lut' has the columns {listing(lut.columns)}. It needs the "
            "columns index and name."
        )
    names = list(map(_decode_name, lut["name"]))
    if labels and _drop_background(labels) != _drop_background(names):
        raise UsageError(
            "The atlas object's 'labels' are not the names in its 'lut'. Change both, or delete "
            "the one that you do not mean."
        )
    return lut.assign(name=names)


def _decode_name(name: object) -> str:
    return name.decode() if isinstance(name, bytes) else "" if pd.isna(name) else str(name)


def _drop_background(names: list[str]) -> list[str]:
    return names[1:] if names and names[0].casefold() == "background" else names
