"""Atlases and maps on the cortical surface, matched to the data by structure and vertex.

They may be CIFTI, or a GIFTI or FreeSurfer file of each hemisphere. Below the cortex, CIFTI files
are matched by position. The report finds here the meshes to draw on.
"""

from collections.abc import Mapping
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
from nibabel.cifti2.cifti2_axes import LabelAxis
from nibabel.freesurfer.io import read_annot

from cma_neuro.arrays import Array
from cma_neuro.bids.names import BidsName
from cma_neuro.errors import DataError
from cma_neuro.regions.definitions import Region, Remark, group_by_label, list_labels, round_labels
from cma_neuro.regions.images import (
    HEMISPHERE_ENDINGS,
    UNKNOWN_MESH_SIZE,
    Stack,
    cortex_axis,
    decoding,
    hemisphere_files,
    require_hemisphere_files,
    require_side,
)
from cma_neuro.regions.labels import distinct_names, is_background, name_labels, read_label_file

#: Kinds of mesh, the one that hides least of the cortex first. Spheres and flat maps are not used.
_MESH_KINDS = ("inflated", "midthickness", "pial", "white")

#: A file's label at each of its places, and the names of the labels.
_Labelled = tuple[Array, dict[int, str]]


class SurfaceAtlas(NamedTuple):
    """An atlas on the vertices of some data."""

    regions: dict[int, Region]  #: by label value
    remarks: list[Remark]


class SurfaceLabels(NamedTuple):
    """An atlas on its own vertices."""

    values: Array  #: at each of `places`; 0 where there is no region
    places: Any  #: a CIFTI brain model axis
    names: dict[int, str]
    remarks: list[Remark]


def read_surface_atlas(path: Path, label_file: Path | None, places: Any) -> SurfaceAtlas:
    """Read the atlas's regions, as indices into `places`, the brain model axis of the data.

    The names in `label_file` replace the atlas's own.
    """
    atlas = read_surface_labels(path, label_file)
    found = group_by_label(move_to_places(path, atlas.values, atlas.places, places))
    regions = {}
    for label, own in group_by_label(atlas.values).items():
        here = found[label]
        regions[label] = Region(atlas.names[label], here, min(len(here) / len(own), 1.0), len(own))
    return SurfaceAtlas(regions, atlas.remarks)


def read_surface_labels(path: Path, label_file: Path | None = None) -> SurfaceLabels:
    """Read a CIFTI atlas, or join the hemispheres'. A key whose number is taken gets a new one."""
    parts, places = _read_label_maps(path)
    keys = {side: _find_region_keys(*part) for side, part in parts.items()}
    every_key = sorted(set().union(*keys.values()))
    given, remarks = dict[int, str](), list[Remark]()
    if label_file and every_key:
        given = name_labels(read_label_file(label_file), every_key, path, remarks)
        given = {key: name for key, name in given.items() if name != f"label{key}"}
    values, names, sides = [], dict[int, str](), {}
    for side, (labels, own) in parts.items():
        values.append(np.zeros(len(labels), np.int64))
        for key in keys[side]:
            value = key if key and key not in names else max([*every_key, *names]) + 1
            values[-1][labels == key] = value
            names[value], sides[value] = given.get(key) or own.get(key) or f"label{key}", side
    if list(parts) in (["L"], ["R"]):
        remarks.append(Remark(f"{path.name}: no file of the other hemisphere is beside it."))
    joined = np.concatenate(values)
    names = {value: names[value] for value in list_labels(joined, path)}
    return SurfaceLabels(joined, places, distinct_names(names, sides), remarks)


def _read_label_maps(path: Path) -> tuple[dict[str, _Labelled], Any]:
    """Read each file of an atlas, by its side if it has one, and the places of them all."""
    if path.name.endswith(HEMISPHERE_ENDINGS):
        parts = {
            side: _read_annotation(file) if path.suffix == ".annot" else _read_gifti(file, side)
            for side, file in require_hemisphere_files(path).items()
        }
        return parts, cortex_axis({side: np.arange(len(part[0])) for side, part in parts.items()})
    image = Stack(path, may_hold_labels=True)
    if not isinstance(image.maps, LabelAxis):
        raise DataError(
            f"{path}: CIFTI and GIFTI data need a .dlabel.nii, .label.gii or .annot atlas. Give "
            "one, or analyse the volumes."
        )
    _require_one_map(path, image.n_volumes)
    names = {key: name for key, (name, _) in image.maps.label[0].items() if key != 0}
    return {"": (round_labels(image.read_volume(), path), names)}, image.places


def _require_one_map(path: Path, count: int) -> None:
    if count != 1:
        raise DataError(f"{path}: it holds {count} label maps. Save the one you mean on its own.")


def _find_region_keys(labels: Array, names: dict[int, str]) -> list[int]:
    """List the keys that are regions. Here 0 may be one, and the medial wall may have any key."""
    return [
        key
        for key in np.unique(labels[labels >= 0]).tolist()
        if not (is_background(names[key]) if names.get(key) else key == 0)
    ]


def _load_gifti(path: Path) -> Any:
    with decoding(path):
        image = nib.GiftiImage.from_filename(path)
        if image is None:
            raise ValueError("it is no GIFTI file")
    return image


def _read_gifti(path: Path, side: str) -> _Labelled:
    image = _load_gifti(path)
    require_side(path, side, image.meta.get("AnatomicalStructurePrimary"))
    _require_one_map(path, len(image.darrays))
    labels = round_labels(np.nan_to_num(np.ravel(image.darrays[0].data)), path)
    return labels, {each.key: getattr(each, "label", "") for each in image.labeltable.labels}


def _read_annotation(path: Path) -> _Labelled:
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
        positions = nib.affines.apply_affine(mapping, places.voxel[places.volume_mask])
        voxels = np.rint(positions).astype(int)
        inside = ((voxels >= 0) & (voxels < volume.shape)).all(axis=1)
        matched[np.flatnonzero(places.volume_mask)[inside]] = volume[tuple(voxels[inside].T)]
    return matched


class Mesh(NamedTuple):
    """The triangles of one hemisphere, to draw on."""

    coordinates: Array  #: (vertex, axis)
    faces: Array  #: (triangle, corner): numbers of vertices
    source: str


def find_meshes(n_vertices: Mapping[str, int], atlas: Path, bold: Path | None) -> dict[str, Mesh]:
    """Find a mesh of the given size for each side, "left" or "right"; nothing if one has none.

    Meshes beside the atlas come first, then those of the BOLD file's participant in its space.
    """
    space = BidsName(bold).entities.get("space") if bold else None
    places = [sorted(atlas.parent.glob("*.surf.gii"))]
    if bold and space:
        subject = bold.parents[2] if bold.parents[1].name.startswith("ses-") else bold.parents[1]
        places.append(sorted(subject.glob(f"**/anat/*_space-{space}_*.surf.gii")))
    for paths, kind in product(places, _MESH_KINDS):
        meshes: dict[str, Mesh] = {}
        for path, side in product(paths, n_vertices):
            is_own = kind in path.name and hemisphere_files(path).get(side[0].upper()) == path
            if is_own and side not in meshes and path.is_file():  # DataLad may have yet to get it
                mesh = _read_mesh(path)
                if len(mesh.coordinates) == n_vertices[side]:
                    meshes[side] = mesh
        if len(meshes) == len(n_vertices):
            return {side: meshes[side] for side in n_vertices}
    # fsLR has a mesh of fsaverage5's size too, with other vertices, so the name must tell.
    return _load_fsaverage5(n_vertices) if space in ("fsaverage", "fsaverage5") else {}


def _read_mesh(path: Path) -> Mesh:
    coordinates, faces = map(np.asarray, _load_gifti(path).agg_data(("pointset", "triangle")))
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
