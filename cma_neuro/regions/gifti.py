"""The files of the two hemispheres: how they are paired, and GIFTI read as a stream."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import nibabel as nib
import numpy as np
from nibabel.cifti2.cifti2_axes import BrainModelAxis

from cma_neuro.arrays import Array
from cma_neuro.config.limits import MAX_VOXELS, check_limit
from cma_neuro.errors import DataError
from cma_neuro.regions.image_headers import decoding, hemisphere_files, load_image

STRUCTURES = {"L": "CortexLeft", "R": "CortexRight"}
#: A file that lists only some of its mesh's vertices does not say how many there are.
UNKNOWN_MESH_SIZE = 0
_NODE_INDEX = "NIFTI_INTENT_NODE_INDEX"


class Hemisphere(NamedTuple):
    """A GIFTI or MGH file of values on vertices, with none of them read yet."""

    path: Path
    vertices: Array
    n_volumes: int

    def volumes(self) -> Iterator[Array]:
        with decoding(self.path):
            if self.path.suffix == ".gii":
                arrays = _gifti_arrays(self.path)
            else:
                arrays = iter([np.asanyarray(load_image(self.path).dataobj)])
            count = 0
            for array in arrays:
                volumes = np.reshape(array, (len(self.vertices), -1)).T
                count += len(volumes)
                yield from volumes
            if count != self.n_volumes:
                raise EOFError(f"it holds {count} of {self.n_volumes} volumes")


def _gifti_arrays(path: Path) -> Iterator[Array]:
    """Read the arrays of values. nibabel would hold them all, so it is given one at a time."""
    with path.open("rb") as stream:
        for _, element in ElementTree.iterparse(stream):
            if element.tag == "DataArray" and element.get("Intent") != _NODE_INDEX:
                yield _decode_array(element)
                element.clear()


def _decode_array(element: ElementTree.Element) -> Array:
    document = b'<GIFTI Version="1.0">%b</GIFTI>' % ElementTree.tostring(element)
    return nib.GiftiImage.from_bytes(document).darrays[0].data


def open_hemispheres(path: Path) -> tuple[list[Hemisphere], Any]:
    """Open `path` and its twin, if that is there. Also returns their vertices as a CIFTI axis."""
    found = {
        side: _open_gifti(file, side) if file.suffix == ".gii" else _open_mgh(file)
        for side, file in sides_of(path).items()
    }
    if len({each.n_volumes for each in found.values()}) > 1:
        left, right = found.values()
        raise DataError(
            f"{left.path}: it has {left.n_volumes} volumes, but {right.path.name} has "
            f"{right.n_volumes}. Give both hemispheres of one run."
        )
    return list(found.values()), cortex_axis({side: x.vertices for side, x in found.items()})


def sides_of(path: Path) -> dict[str, Path]:
    files = hemisphere_files(path)
    if not files:
        raise DataError(
            f"{path}: its name does not say which hemisphere it is. Put hemi-L or hemi-R in it, "
            "or start it with lh. or rh."
        )
    return files


def cortex_axis(vertices: dict[str, Array]) -> Any:
    """List each side's vertices as CIFTI would."""
    axes = []
    for side, own in vertices.items():
        size = len(own) if own.max() < len(own) else UNKNOWN_MESH_SIZE
        axes.append(BrainModelAxis.from_surface(own, size, STRUCTURES[side]))
    return sum(axes[1:], axes[0])


def require_side(path: Path, side: str, structure: str | None) -> None:
    """Raise if a file's metadata give the other hemisphere than its name does."""
    if structure in STRUCTURES.values() and structure != STRUCTURES[side]:
        raise DataError(
            f"{path}: its name says that it is the {STRUCTURES[side]}, but its content says "
            f"{structure}. Rename it, or correct its AnatomicalStructurePrimary."
        )


def _open_mgh(path: Path) -> Hemisphere:
    shape = load_image(path).shape
    return Hemisphere(path, np.arange(shape[0]), int(math.prod(shape[1:])))


def _open_gifti(path: Path, side: str) -> Hemisphere:
    """Read as far as the first array of values. One before it may list their vertices."""
    n_arrays, vertices = 0, None
    with decoding(path), path.open("rb") as stream:
        for event, element in ElementTree.iterparse(stream, ("start", "end")):
            about = element.attrib
            if (event, element.tag) == ("start", "GIFTI"):
                n_arrays = int(about["NumberOfDataArrays"])
            elif (event, element.findtext("Name")) == ("end", "AnatomicalStructurePrimary"):
                require_side(path, side, element.findtext("Value"))
            elif (event, element.tag) == ("end", "DataArray"):
                if re.search("POINTSET|TRIANGLE|LABEL", about["Intent"]):
                    break
                if about["Encoding"] == "ExternalFileBinary":
                    raise DataError(f"{path}: its values are in another file. Save them inside it.")
                n_vertices = int(about["Dim0"])
                check_limit(path, "vertices", n_vertices, MAX_VOXELS, "Is the file damaged?")
                if about["Intent"] == _NODE_INDEX:
                    n_arrays, vertices = n_arrays - 1, _decode_array(element).ravel().astype(int)
                    continue
                vertices = np.arange(n_vertices) if vertices is None else vertices
                return Hemisphere(path, vertices, n_arrays * int(about.get("Dim1", 1)))
    raise DataError(f"{path}: it holds a mesh or labels, or nothing. Give the .func.gii file.")
