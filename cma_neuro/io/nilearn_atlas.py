"""An atlas object of nilearn, saved as an image with its label file beside it.

Every step reads regions from files, which other processes and a cluster's nodes can open and whose
content a run's record can digest. nilearn itself is not imported: its atlases are dictionaries.
"""

import gzip
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd

from cma_neuro.errors import OutputError, UsageError, listing
from cma_neuro.io.files import content_digest, fingerprint, json_bytes, reading, write_file

#: The values of `template` that are no names of spaces, and the family that each stands for.
#: nilearn says fsaverage of Destrieux's volume, which is in MNI coordinates.
_SPACES = {"MNI?": "MNI", "MNI152sym": "MNI152", "MNI152asym": "MNI152", "fsaverage": "MNI"}
_ENDING = re.compile(r"(\.dlabel)?\.nii(\.gz)?$")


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
    name, content = _pack_image(atlas["maps"])
    name = _add_space(name, atlas.get("template"))
    files = {_ENDING.sub(end, name): text for end, text in _format_labels(atlas).items()}
    files[name] = content
    digest = fingerprint({name: content_digest(each) for name, each in files.items()})
    try:
        root = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = Path(root, "cma-neuro", "atlases", digest[:16]).absolute()
        for each in files:
            if not (folder / each).is_file():
                write_file(folder / each, files[each])
    except (OutputError, RuntimeError) as error:  # a container's user may have no home
        raise OutputError(f"{error} Set XDG_CACHE_HOME to a folder for atlas objects.") from None
    return folder / name


def _add_space(name: str, template: object) -> str:
    """Name the file as TemplateFlow would, which is how the check of spaces learns its space."""
    space = re.sub(r"[^a-zA-Z0-9+]", "", _SPACES.get(str(template), str(template or "")))
    return f"tpl-{space}_{name}" if space and not re.search(r"(^|_)(tpl|space)-", name) else name


def _pack_image(maps: Any) -> tuple[str, bytes]:
    """Give a name and the content for the file of a NIfTI image, which may be on disk already."""
    if isinstance(maps, str | os.PathLike) and _ENDING.search(str(maps)):
        with reading(Path(maps)):
            return Path(maps).name, Path(maps).read_bytes()
    if not isinstance(maps, nib.Nifti1Pair):
        raise UsageError(
            "An atlas object's 'maps' must be a .nii or .nii.gz file or a Nifti1Image, not this "
            f"{type(maps).__name__}. For another format, give its path, and atlas_labels."
        )
    values = np.asanyarray(maps.dataobj)
    values = values.view(np.uint8) if values.dtype == bool else values
    # The image's own header may ask for a narrower type, which would round the values.
    image = nib.Nifti1Image(values, maps.affine, maps.header, dtype=values.dtype)
    return "atlas.nii.gz", gzip.compress(image.to_bytes(), 1, mtime=0)  # with no time stamp


def _format_labels(atlas: Mapping[str, Any]) -> dict[str, bytes]:
    """Make the atlas's label file, by its ending. An atlas without names has none.

    Names go with `indices` or the `lut` where the atlas has those. Otherwise they go by their
    order, and their number is checked against the image when that is read.
    """
    labels, lut, indices = (atlas.get(key) for key in ("labels", "lut", "indices"))
    if isinstance(labels, pd.DataFrame):  # DiFuMo's
        return {".tsv": labels.to_csv(sep="\t", index=False).encode()}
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
    if lut is None:
        return {".json": json_bytes({"LabelMap": _drop_background(names)})} if names else {}
    own = list(map(_decode_name, lut.get("name", names)))
    if names and _drop_background(names) != _drop_background(own):
        raise UsageError(
            "The atlas object's 'labels' are not the names in its 'lut'. Change both, or delete "
            "the one that you do not mean."
        )
    if not {"index", "name"} <= set(lut.columns):
        raise UsageError("The atlas object's 'lut' needs the columns index and name.")
    return {".tsv": lut.assign(name=own).to_csv(sep="\t", index=False).encode()}


def _decode_name(name: object) -> str:
    return name.decode() if isinstance(name, bytes) else "" if pd.isna(name) else str(name)


def _drop_background(names: list[str]) -> list[str]:
    return names[1:] if names and names[0].casefold() == "background" else names
