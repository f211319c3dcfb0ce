"""Images: the grid of their voxels, reading a volume or a stream of them, and writing."""

import io
import math
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any, BinaryIO

import nibabel as nib
import numpy as np
from isal import igzip
from nibabel.arrayproxy import ArrayProxy
from nibabel.cifti2.cifti2_axes import BrainModelAxis, ScalarAxis, SeriesAxis
from nibabel.fileslice import fileslice
from nibabel.volumeutils import apply_read_scaling

from cma_neuro.arrays import Array
from cma_neuro.config.limits import MAX_VOLUMES, check_limit
from cma_neuro.errors import DataError
from cma_neuro.regions.gifti import open_hemispheres
from cma_neuro.regions.image_headers import (
    NIFTI_ENDINGS,
    FastOpener,
    decoding,
    holds_one_hemisphere,
    load_image,
    missing_orientation,
    seconds_per_volume,
)

#: Small volumes are read several at a time, up to this many values.
_BLOCK_VALUES = 100_000
_GRAYORDINATE_BLOCK = 1024
#: No smaller array holds a brain, and templates' boxes reach about so many mm from back to front.
_BRAIN_WIDTH_IN_VOXELS, _TEMPLATE_LENGTH = 32, (180, 260)


@dataclass(frozen=True)
class Grid:
    """A volume's voxels. Flat indices run with x fastest, as the file does."""

    shape: tuple[int, ...]
    matrix: tuple[float, ...]
    unoriented: str | None = None  #: why the file does not say which side is left, if so

    @classmethod
    def from_image(cls, image: Any, path: Path) -> "Grid":
        shape = tuple(map(int, (*image.shape, 1, 1)[:3]))
        return cls(shape, tuple(image.affine.ravel().tolist()), missing_orientation(image, path))

    @property
    def affine(self) -> Array:
        return np.reshape(self.matrix, (4, 4))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def lacks_origin(self) -> bool:
        """Whether a brain was saved with np.eye(4) as its affine, or with its voxel sizes alone."""
        if self.affine[:3, 3].any():
            return False
        if np.array_equal(self.affine, np.eye(4)):
            return max(self.shape) > _BRAIN_WIDTH_IN_VOXELS
        width, length, height = nib.affines.voxel_sizes(self.affine) * self.shape
        return max(width, height, _TEMPLATE_LENGTH[0]) < length < _TEMPLATE_LENGTH[1]

    def shares_lattice(self, other: "Grid") -> bool:
        """Tell whether the grids differ at most in how far they reach, and in their axes' order."""
        mapping = np.linalg.inv(self.affine) @ other.affine
        is_whole = np.allclose(mapping, mapping.round(), atol=1e-3, rtol=0)
        return is_whole and abs(mapping[:3, :3]).sum().round() == 3

    def matches(self, other: "Grid") -> bool:
        return self == other or (
            self.shape == other.shape and np.allclose(self.matrix, other.matrix, atol=1e-4, rtol=0)
        )

    def millimetres(self, flat: Array) -> Array:
        return nib.affines.apply_affine(
            self.affine, np.transpose(np.unravel_index(flat, self.shape, order="F"))
        )


def load_volume(path: Path) -> tuple[Array, Grid]:
    """Read the values and the grid of a 3D image, with 0 in place of what is not finite."""
    image = load_image(path)
    if isinstance(image, nib.Cifti2Image):
        raise DataError(
            f"{path}: this is a CIFTI file, but the data are volumes. "
            "Use a NIfTI file, or give a .dlabel.nii file as --atlas."
        )
    if math.prod(image.shape[3:]) != 1:
        raise DataError(
            f"{path}: expected one volume, but its shape is {image.shape}. "
            "Give a 3D mask or label image."
        )
    grid = Grid.from_image(image, path)
    with decoding(path):
        values = np.asanyarray(image.dataobj).reshape(grid.shape, order="F")
    return (np.nan_to_num(values, posinf=0, neginf=0) if values.dtype.kind == "f" else values), grid


class Stack:
    """An image of one or more volumes, in any format, which is read as a stream.

    Volumes have a `grid`. Data on the surface have `places`, a CIFTI brain model axis.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.places: Any = None
        self.image: Any = None  #: nibabel's, unless each hemisphere has a file
        if holds_one_hemisphere(path):
            self._hemispheres, self.places = open_hemispheres(path)
            self.n_volumes, self.size = self._hemispheres[0].n_volumes, len(self.places)
        else:
            self._open_image()
        check_limit(
            path, "volumes", self.n_volumes, MAX_VOLUMES, "Check the header, or split the run."
        )

    def _open_image(self) -> None:
        self.image = image = load_image(self.path)
        if self.is_cifti:
            with decoding(self.path):
                maps, self.places = map(image.header.get_axis, (0, 1))
            self.n_volumes, self.size = image.shape[:2]
            is_plain = isinstance(maps, SeriesAxis | ScalarAxis)
            is_plain &= isinstance(self.places, BrainModelAxis)
        else:
            self.grid = Grid.from_image(image, self.path)
            self.n_volumes, self.size = math.prod(map(int, image.shape[3:])), self.grid.size
            is_plain = self.n_volumes == max(image.shape[3:], default=1)
        if not (is_plain and isinstance(image.dataobj, ArrayProxy)):
            raise DataError(
                f"{self.path}: it is no plain series of volumes. Save it as 3D or 4D NIfTI, or as "
                "a .dtseries.nii or .dscalar.nii file."
            )

    @property
    def is_cifti(self) -> bool:
        return isinstance(self.image, nib.Cifti2Image)

    @property
    def header(self) -> Any:
        return None if self.image is None else self.image.header

    def matches(self, other: "Stack") -> bool:
        """Tell whether the two have the same voxels or vertices."""
        if self.places is None and other.places is None:
            return self.grid.matches(other.grid)
        return self.places is not None and self.places == other.places

    def stored_blocks(self) -> Iterator[Array]:
        """Read (volume, voxel) blocks as they are stored. It is much quicker to `scale` a part.

        A block has all voxels of some volumes; in CIFTI, all volumes of some grayordinates.
        """
        if self.image is None:
            for sides in zip(*(each.volumes() for each in self._hemispheres), strict=True):
                yield np.concatenate(sides)[None]
        elif self.is_cifti:
            yield from self._read_columns((self.n_volumes, self.size), _GRAYORDINATE_BLOCK)
        else:
            step = max(_BLOCK_VALUES // self.size, 1)
            yield from (block.T for block in self._read_columns((self.size, self.n_volumes), step))

    def _read_columns(self, shape: tuple[int, int], step: int) -> Iterator[Array]:
        """Have nibabel read the data as a matrix, `step` columns at a time, from one stream."""
        data = self.image.dataobj
        with decoding(Path(data.file_like)), FastOpener(data.file_like) as stream:
            for start in range(0, shape[1], step):
                columns = np.s_[:, start : start + step]
                yield fileslice(stream, columns, shape, data.dtype, data.offset, order="F")
            stream.read(1)  # reaching the end verifies gzip's checksum

    def scale(self, stored: Array) -> Array:
        if self.image is None:
            return stored
        return apply_read_scaling(stored, self.image.dataobj.slope, self.image.dataobj.inter)

    def volumes(self, indices: Collection[int] | None = None) -> Iterator[Array]:
        """Read all volumes, or those with these `indices`, flat and in the file's order."""
        if self.is_cifti:
            blocks = self._read_columns((self.n_volumes, self.size), step=self.size)
        else:
            blocks = self.stored_blocks()
        wanted = range(self.n_volumes) if indices is None else set(indices)
        # The checksum at the end is not worth reading further volumes for.
        stop = None if self.n_volumes - 1 in wanted else max(wanted) + 1
        # AFNI scales each volume by a factor of its own.
        factors = None if self.image is None else getattr(self.image.dataobj, "scaling", None)
        for index, volume in enumerate(islice(chain.from_iterable(blocks), stop)):
            if index in wanted:
                yield self.scale(volume) if factors is None else volume * factors[index]


class Series(Stack):
    """A run's BOLD data: a 4D NIfTI, a CIFTI dtseries, or the hemispheres' GIFTI files."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.header_repetition_time: float | None = None
        if self.n_volumes < 2:
            raise DataError(f"{path}: it has one volume, not a time series. Give the 4D BOLD file.")
        if self.is_cifti:
            times = self.header.get_axis(0)
            if not isinstance(times, SeriesAxis):
                raise DataError(f"{path}: it is not a dense time series. Use the .dtseries.nii.")
            self.header_repetition_time = float(times.step)
        elif self.image is not None:
            if not path.name.lower().endswith(NIFTI_ENDINGS) or self.image.shape[3] == 1:
                raise DataError(f"{path}: expected a 4D .nii or .nii.gz file. Convert it to one.")
            self.header_repetition_time = seconds_per_volume(self.header)

    def check_complete(self) -> None:
        """Raise if the file is cut short. gzip's last bytes give its size, so this is quick."""
        if self.image is None:  # XML shows that only when it is read
            return
        data = self.image.dataobj
        expected = data.offset + self.size * self.n_volumes * data.dtype.itemsize
        with decoding(self.path), self.path.open("rb") as stream:
            size = stream.seek(-4, io.SEEK_END) + 4
            if self.path.suffix != ".gz":
                if size < expected:
                    raise EOFError(f"{size:,} bytes of {expected:,}")
            elif int.from_bytes(stream.read(4), "little") != expected % 2**32:
                for _ in self.stored_blocks():  # a file of several gzip members looks the same
                    pass


def write_volumes(
    stream: BinaryIO,
    grid: Grid,
    volumes: Iterable[Array],
    count: int | None,
    dtype: type,
    step: float = 1.0,
) -> None:
    """Write a .nii.gz with a fresh header, from flat volumes. No `count` makes it 3D."""
    header = nib.Nifti1Header()
    header.set_data_shape(grid.shape if count is None else (*grid.shape, count))
    header.set_data_dtype(dtype)
    header.set_qform(grid.affine, code="aligned")
    header.set_sform(grid.affine, code="aligned")
    header["pixdim"][4] = step
    header.set_xyzt_units("mm", "sec")
    header.set_slope_inter(1, 0)
    header.set_data_offset(352)
    # No name and no time stamp, so that equal data give equal bytes.
    with igzip.GzipFile(filename="", mode="wb", compresslevel=1, fileobj=stream, mtime=0) as packed:
        packed.write(header.binaryblock + bytes(4))
        for volume in volumes:
            packed.write(np.asarray(volume, dtype).tobytes())


def volume_bytes(grid: Grid, flat: Array, dtype: type = np.float32, step: float = 1.0) -> bytes:
    """Make a .nii.gz of one flat volume, or of a stack of them."""
    stream = io.BytesIO()
    write_volumes(
        stream, grid, np.atleast_2d(flat), len(flat) if flat.ndim > 1 else None, dtype, step
    )
    return stream.getvalue()
