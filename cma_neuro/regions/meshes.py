"""Finding the cortical meshes on which CIFTI results can be drawn. CIFTI files hold none."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple
from xml.parsers.expat import ExpatError

import nibabel as nib
import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.bids.names import BidsName
from cma_neuro.errors import DataError
from cma_neuro.regions.image_headers import decoding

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
