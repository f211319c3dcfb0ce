"""Atlases and maps on the cortical surface, matched to the data by structure and vertex.

They may be CIFTI, or a GIFTI or FreeSurfer file of each hemisphere. Below the cortex, CIFTI files
are matched by position.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple
from xml.parsers.expat import ExpatError

import nibabel as nib
import numpy as np
from nibabel.cifti2.cifti2_axes import BrainModelAxis, LabelAxis
from nibabel.freesurfer.io import read_annot

from cma_neuro.arrays import Array
from cma_neuro.bids.names import BidsName
from cma_neuro.config.limits import MAX_REGIONS, check_limit
from cma_neuro.errors import DataError
from cma_neuro.regions.definitions import Region, Remark, group_by_label, whole_labels
from cma_neuro.regions.images import (
    HEMISPHERE_ENDINGS,
    UNKNOWN_MESH_SIZE,
    cortex_axis,
    decoding,
    load_image,
    require_side,
    sides_of,
)
from cma_neuro.regions.labels import distinct_names, is_background, name_labels, read_label_file
from cma_neuro.regions.volumes import Atlas

#: A hemisphere's label at each vertex, and the names of the labels.
_Labelled = tuple[Array, dict[int, str]]


class SurfaceLabels(NamedTuple):
    values: Array  #: at each of `places`; 0 where there is no region
    places: Any  #: a CIFTI brain model axis
    names: dict[int, str]
    sides: dict[int, str]  #: of each value, where the hemispheres came in separate files
    remarks: list[Remark]


def read_surface_atlas(path: Path, label_file: Path | None, places: Any) -> Atlas:
    """Read the atlas's regions, as indices into `places`, the brain model axis of the data.

    The names in `label_file` replace the atlas's own.
    """
    atlas = read_surface_labels(path, label_file)
    own = group_by_label(atlas.values)
    found = group_by_label(move_to_places(path, atlas.values, atlas.places, places))
    names = distinct_names({label: atlas.names[label] for label in own}, atlas.sides)
    regions = {
        label: Region(
            names[label],
            here := found.get(label, there[:0]),
            min(len(here) / len(there), 1.0),
            len(there),
        )
        for label, there in own.items()
    }
    return Atlas(regions, atlas.remarks)


def read_surface_labels(path: Path, label_file: Path | None = None) -> SurfaceLabels:
    if path.name.endswith(HEMISPHERE_ENDINGS):
        return _join_hemispheres(path, label_file)
    image = load_image(path)
    with decoding(path):
        axes = (
            [image.header.get_axis(x) for x in (0, 1)] if isinstance(image, nib.Cifti2Image) else []
        )
    if not (axes and isinstance(axes[0], LabelAxis) and isinstance(axes[1], BrainModelAxis)):
        raise DataError(
            f"{path}: CIFTI and GIFTI data need a .dlabel.nii, .label.gii or .annot atlas. Give "
            "one, or analyse the volumes."
        )
    _require_one_map(path, image.shape[0])
    with decoding(path):
        labels = whole_labels(np.nan_to_num(np.asanyarray(image.dataobj)[0]), path)
    own = {key: name for key, (name, _) in axes[0].label[0].items()}
    keys = [key for key in _region_keys(labels, own) if key != 0]
    labels[~np.isin(labels, keys)] = 0
    given, remarks = _read_given_names(path, keys, label_file)
    names = {key: given.get(key) or own.get(key) or f"label{key}" for key in keys}
    return SurfaceLabels(labels, axes[1], names, {}, remarks)


def _require_one_map(path: Path, count: int) -> None:
    if count != 1:
        raise DataError(f"{path}: it holds {count} label maps. Save the one you mean on its own.")


def _read_given_names(
    path: Path, keys: list[int], label_file: Path | None
) -> tuple[dict[int, str], list[Remark]]:
    """Read the names that a label file gives to the atlas's `keys`."""
    if not keys:
        raise DataError(f"{path}: every value is 0, so it defines no region. Check the file.")
    check_limit(path, "labels", len(keys), MAX_REGIONS, "Is it an atlas?")
    if label_file is None:
        return {}, []
    given, remarks = name_labels(read_label_file(label_file), keys, path)
    return {key: name for key, name in given.items() if name != f"label{key}"}, remarks


def _join_hemispheres(path: Path, label_file: Path | None) -> SurfaceLabels:
    """Make one atlas from a file of each hemisphere. A key whose number is taken gets a new one."""
    read: Callable[[Path, str], _Labelled] = (
        _read_annotation if path.suffix == ".annot" else _read_gifti
    )
    parts = {side: read(file, side) for side, file in sides_of(path).items()}
    keys = {side: _region_keys(*part) for side, part in parts.items()}
    every_key = sorted(set().union(*keys.values()))
    given, remarks = _read_given_names(path, every_key, label_file)
    values, names, sides = [], dict[int, str](), {}
    for side, (labels, own) in parts.items():
        values.append(np.zeros(len(labels), np.int64))
        for key in keys[side]:
            value = key if key and key not in names else max([*every_key, *names]) + 1
            values[-1][labels == key] = value
            names[value], sides[value] = given.get(key) or own.get(key) or f"label{key}", side
    if len(parts) == 1:
        remarks.append(Remark(f"{path.name}: no file of the other hemisphere is beside it."))
    places = cortex_axis({side: np.arange(len(labels)) for side, (labels, _) in parts.items()})
    return SurfaceLabels(np.concatenate(values), places, names, sides, remarks)


def _region_keys(labels: Array, names: dict[int, str]) -> list[int]:
    """List the keys that are regions. Here 0 may be one, and the medial wall may have any key."""
    return [
        key
        for key in np.unique(labels[labels >= 0]).tolist()
        if not (is_background(names[key]) if names.get(key) else key == 0)
    ]


def _read_gifti(path: Path, side: str) -> _Labelled:
    with decoding(path):
        image = nib.GiftiImage.from_filename(path)
        if image is None:
            raise ValueError("it is no GIFTI file")
    require_side(path, side, image.meta.get("AnatomicalStructurePrimary"))
    _require_one_map(path, len(image.darrays))
    labels = whole_labels(np.nan_to_num(np.ravel(image.darrays[0].data)), path)
    return labels, {each.key: getattr(each, "label", "") for each in image.labeltable.labels}


def _read_annotation(path: Path, side: str) -> _Labelled:
    """Read each vertex's label by its colour. nibabel would give an unknown one the next label."""
    with decoding(path):
        try:
            with np.errstate(over="raise"):
                colours, table, names = read_annot(path, orig_ids=True)
        except Exception as error:  # it raises Exception itself for a file without a table
            raise ValueError(error) from None
    # A table may have gaps, which nibabel leaves as rows of 0 but gives no names.
    rows = np.arange(len(table)) if len(table) == len(names) else np.flatnonzero(table.any(axis=1))
    if len(rows) == len(names) - 1:
        rows = np.r_[0, rows]
    labels = np.full(len(colours), -1)
    for row in rows[table[rows, 4] != 0][::-1]:
        labels[colours == table[row, 4]] = row
    with decoding(path):
        return labels, dict(zip(rows.tolist(), (name.decode() for name in names), strict=True))


def move_to_places(path: Path, values: Array, own: Any, places: Any) -> Array:
    """Move the `values` of the file at `path` from its `own` places to those of the data."""
    matched = np.zeros(len(places), values.dtype)
    for structure in own.nvertices.keys() & places.nvertices.keys():
        ours, theirs = own.name == structure, places.name == structure
        sizes = own.nvertices[structure], places.nvertices[structure]
        needed = 1 + max(own.vertex[ours].max(), places.vertex[theirs].max())
        known = set(sizes) - {UNKNOWN_MESH_SIZE}
        if len(known) > 1 or any(size < needed for size in known):
            raise DataError(
                f"{path}: its {structure} mesh has {sizes[0] or needed:,} vertices, and that of "
                f"the data has {sizes[1] or needed:,}. Use the file of the same density."
            )
        by_vertex = np.zeros(needed, values.dtype)
        by_vertex[own.vertex[ours]] = values[ours]
        matched[theirs] = by_vertex[places.vertex[theirs]]
    if own.volume_mask.any() and places.volume_mask.any():
        volume = np.zeros(own.volume_shape, values.dtype)
        volume[tuple(own.voxel[own.volume_mask].T)] = values[own.volume_mask]
        mapping = np.linalg.inv(own.affine) @ places.affine
        voxels = np.rint(
            nib.affines.apply_affine(mapping, places.voxel[places.volume_mask])
        ).astype(int)
        inside = ((voxels >= 0) & (voxels < volume.shape)).all(axis=1)
        matched[np.flatnonzero(places.volume_mask)[inside]] = volume[tuple(voxels[inside].T)]
    return matched


#: Kinds of mesh, the one that hides least of the cortex first. Spheres and flat maps are not used.
_KINDS = ("inflated", "midthickness", "pial", "white")
#: How BIDS, the Human Connectome Project and FreeSurfer name each hemisphere's files.
_SIDES = {
    "left": re.compile(r"(^|[._])(hemi-L|L|lh|left)[._]"),
    "right": re.compile(r"(^|[._])(hemi-R|R|rh|right)[._]"),
}


class Mesh(NamedTuple):
    coordinates: Array  #: (vertex, axis)
    faces: Array  #: (triangle, corner): numbers of vertices
    source: str


def find_meshes(n_vertices: Mapping[str, int], atlas: Path, bold: Path | None) -> dict[str, Mesh]:
    """Find a mesh of the given size for each side, "left" or "right"; nothing if one has none.

    Meshes beside the atlas come first, then those of the BOLD file's participant in its space.
    """
    space = BidsName(bold).entities.get("space") if bold else None
    folders = [sorted(atlas.parent.glob("*.surf.gii")), _list_participants_meshes(bold, space)]
    for paths in folders:
        for kind in _KINDS:
            if meshes := _read_matching([x for x in paths if kind in x.name], n_vertices):
                return meshes
    # fsLR has a mesh of fsaverage5's size too, with other vertices, so the name must tell.
    return _load_fsaverage5(n_vertices) if space in ("fsaverage", "fsaverage5") else {}


def _list_participants_meshes(bold: Path | None, space: str | None) -> list[Path]:
    if bold is None or space is None:
        return []
    folder = bold.parent.parent
    subject = folder.parent if folder.name.startswith("ses-") else folder
    pattern = f"anat/*_space-{space}_*.surf.gii"
    return sorted([*subject.glob(pattern), *subject.glob(f"ses-*/{pattern}")])


def _read_matching(paths: list[Path], n_vertices: Mapping[str, int]) -> dict[str, Mesh]:
    def candidates(side: str) -> Iterator[Mesh]:
        # A link to nothing is a file that DataLad has not fetched.
        meshes = (_read(x) for x in paths if _SIDES[side].search(x.name) and x.is_file())
        return (mesh for mesh in meshes if len(mesh.coordinates) == n_vertices[side])

    found = {side: mesh for side in n_vertices if (mesh := next(candidates(side), None))}
    return found if len(found) == len(n_vertices) else {}


def _read(path: Path) -> Mesh:
    try:
        with decoding(path):
            image: Any = nib.load(path)
            coordinates, faces = map(np.asarray, image.agg_data(("pointset", "triangle")))
    except (ExpatError, AttributeError):
        coordinates = faces = np.empty(0)
    if not (
        coordinates.shape[1:] == faces.shape[1:] == (3,)
        and np.isfinite(coordinates).all()
        and np.isin(faces, np.arange(len(coordinates))).all()
    ):
        raise DataError(f"{path}: it holds no mesh of triangles. Copy or download the file again.")
    return Mesh(coordinates.astype(float), faces.astype(int), path.name)


def _load_fsaverage5(n_vertices: Mapping[str, int]) -> dict[str, Mesh]:
    from nilearn.datasets import load_fsaverage  # slow to import

    parts = load_fsaverage("fsaverage5")["inflated"].parts  # this size comes with nilearn
    if any(parts[side].n_vertices != size for side, size in n_vertices.items()):
        return {}
    return {
        side: Mesh(parts[side].coordinates, parts[side].faces, "nilearn's inflated fsaverage5")
        for side in n_vertices
    }
