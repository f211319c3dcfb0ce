"""Images: the grid of their voxels, reading a volume or a stream of them, and writing."""

import copy
import io
import math
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO

import nibabel as nib
import numpy as np
from nibabel.arrayproxy import ArrayProxy
from nibabel.cifti2.cifti2_axes import BrainModelAxis, ScalarAxis, SeriesAxis

from cma_neuro.arrays import Array
from cma_neuro.config.limits import MAX_VOLUMES, check_limit
from cma_neuro.errors import DataError
from cma_neuro.regions.gifti import Hemisphere, open_hemispheres, places_of
from cma_neuro.regions.image_headers import (
    NIFTI_ENDINGS,
    decoding,
    gzip,
    inflate,
    load_header,
    missing_orientation,
    seconds_per_volume,
)

#: The length of a NIfTI-1 header, and where its fields cal_max and descrip are.
_HEADER_SIZE, _DISPLAY_RANGE, _DESCRIPTION = 348, 124, slice(148, 228)
#: Enough compressed bytes to hold a header, and zlib's code for gzip's format.
_HEADER_BLOCK, _GZIP_WINDOW = 2048, 31


@dataclass(frozen=True)
class Grid:
    """A volume's voxels. Flat indices run with x fastest, as the file does."""

    shape: tuple[int, ...]
    matrix: tuple[float, ...]
    unoriented: str | None = None  #: why the file does not say which side is left, if so

    @classmethod
    def of(cls, image: Any, path: Path) -> "Grid":
        shape = tuple(map(int, (*image.shape, 1, 1)[:3]))
        return cls(shape, tuple(image.affine.ravel().tolist()), missing_orientation(image, path))

    @property
    def affine(self) -> Array:
        return np.reshape(self.matrix, (4, 4))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def matches(self, other: "Grid") -> bool:
        return self == other or (
            self.shape == other.shape and np.allclose(self.matrix, other.matrix, atol=1e-4, rtol=0)
        )

    def millimetres(self, flat: Array) -> Array:
        return nib.affines.apply_affine(
            self.affine, np.transpose(np.unravel_index(flat, self.shape, order="F"))
        )


def load_volume(path: Path) -> tuple[Array, Grid]:
    """The values and the grid of a 3D image, with 0 in place of what is not finite."""
    image = load_header(path)
    if isinstance(image, nib.Cifti2Image):
        raise DataError(
            f"{path}: this is a CIFTI file, but the BOLD data are volumes. "
            "Use a NIfTI file, or give a .dlabel.nii file as --atlas."
        )
    if math.prod(image.shape[3:]) != 1:
        raise DataError(
            f"{path}: expected one volume, but its shape is {image.shape}. "
            "Give a 3D mask or label image."
        )
    grid = Grid.of(image, path)
    with decoding(path):
        values = np.asanyarray(image.dataobj).reshape(grid.shape, order="F")
    return (np.nan_to_num(values, posinf=0, neginf=0) if values.dtype.kind == "f" else values), grid


class Series:
    """An image with a time axis: a 4D NIfTI, a CIFTI dtseries, or the hemispheres' GIFTI files.

    Volumes have a `grid`. Data on the surface have `places`, a CIFTI brain model axis.
    """

    def __init__(self, path: Path, *, min_volumes: int = 2) -> None:
        self.path, self.is_cifti = path, False
        self.places: Any = None
        self.header_repetition_time: float | None = None
        self._hemispheres: dict[str, Hemisphere] = {}
        if path.name.endswith(".gii"):
            self._open_gifti()
        else:
            self._open_image(load_header(path))
        if self.n_volumes < min_volumes:
            raise DataError(f"{path}: it has one volume, not a time series. Give the 4D BOLD file.")
        check_limit(
            path, "volumes", self.n_volumes, MAX_VOLUMES, "Check the header, or split the run."
        )

    def _open_gifti(self) -> None:
        self._hemispheres = parts = open_hemispheres(self.path)
        self.places = places_of({side: each.n_vertices for side, each in parts.items()})
        self.n_volumes, self.size = next(iter(parts.values())).n_volumes, len(self.places)
        self.dtype, self.slope, self.intercept = np.dtype(np.float32), 1.0, 0.0

    def _open_image(self, image: Any) -> None:
        self.is_cifti, axes = isinstance(image, nib.Cifti2Image), []
        if self.is_cifti:
            with decoding(self.path):
                axes = [image.header.get_axis(x) for x in (0, 1)]
            self.places = axes[1]
            self.n_volumes, self.size = image.shape[:2]
        else:
            self.grid = Grid.of(image, self.path)
            self.n_volumes, self.size = math.prod(map(int, image.shape[3:])), self.grid.size
        self._check_kind(image, axes)
        proxy = image.dataobj
        self._file = Path(image.file_map["image"].filename or self.path)
        self.dtype, self.offset = np.dtype(proxy.dtype), int(proxy.offset)
        self.slope, self.intercept = float(proxy.slope), float(proxy.inter)

    def _check_kind(self, image: Any, axes: list[Any]) -> None:
        """Raise unless the image is a time series, and note its repetition time."""
        if axes:
            if not (isinstance(axes[0], SeriesAxis) and isinstance(axes[1], BrainModelAxis)):
                raise DataError(
                    f"{self.path}: this CIFTI file is not a dense time series. Use the "
                    ".dtseries.nii."
                )
            self.header_repetition_time = float(axes[0].step)
        elif self.path.name.lower().endswith(NIFTI_ENDINGS) and math.prod(image.shape[4:]) == 1:
            self.header_repetition_time = seconds_per_volume(image.header)
        else:
            raise DataError(f"{self.path}: expected a 4D .nii or .nii.gz file. Convert it to one.")

    @property
    def _compressed(self) -> bool:
        return self._file.name.lower().endswith((".gz", ".mgz"))

    def check_complete(self) -> None:
        """Raise if the file is cut short. gzip's last bytes give its size, so this is quick."""
        if self._hemispheres:  # XML shows that only when it is read
            return
        expected = self.offset + self.size * self.n_volumes * self.dtype.itemsize
        with decoding(self._file), self._file.open("rb") as stream:
            size = stream.seek(-4, 2) + 4
            if not self._compressed and size < expected:
                raise EOFError(f"{size:,} bytes of {expected:,}")
            suspect = (
                self._compressed and struct.unpack("<I", stream.read(4))[0] != expected % 2**32
            )
        if suspect:  # a file of several gzip members looks the same, so read to be sure
            for _ in self.rows():
                pass

    def rows(self) -> Iterator[Array]:
        """The stored values, unscaled and read-only, one row at a time.

        The rows are the volumes, but a CIFTI's are the series of its grayordinates.
        """
        if self._hemispheres:
            sides = (each.volumes() for each in self._hemispheres.values())
            yield from map(np.concatenate, zip(*sides, strict=True))
            return
        n_rows, length = (
            (self.size, self.n_volumes) if self.is_cifti else (self.n_volumes, self.size)
        )
        size = length * self.dtype.itemsize
        opener: Any = gzip.open if self._compressed else open
        with decoding(self._file), opener(self._file, "rb") as stream:
            stream.read(self.offset)
            for index in range(n_rows):
                if len(row := stream.read(size)) < size:
                    raise EOFError(f"it ends after {index} of {n_rows} volumes")
                yield np.frombuffer(row, self.dtype)
            stream.read(1)  # reaching the end verifies gzip's checksum

    def scaled(self, stored: Array) -> Array:
        return stored * self.slope + self.intercept


class Stack(Series):
    """An image of one or more volumes that need not be in time, such as betas.

    It may also be an Analyze pair, MGH, AFNI's own format or its 5D NIfTI, or a CIFTI dscalar.
    """

    def __init__(self, path: Path) -> None:
        self._factors: Array | None = None
        self.description = ""  #: what its maker wrote in the header
        self._header = _nifti_start(path)
        super().__init__(path, min_volumes=1)

    def _check_kind(self, image: Any, axes: list[Any]) -> None:
        is_dense = not axes or (
            isinstance(axes[0], SeriesAxis | ScalarAxis) and isinstance(axes[1], BrainModelAxis)
        )
        has_two_series = sum(size > 1 for size in image.shape[3:]) > 1
        if not (is_dense and isinstance(image.dataobj, ArrayProxy)) or has_two_series:
            raise DataError(
                f"{self.path}: it is no plain series of volumes. Save it as 3D or 4D NIfTI, or as "
                "a .dscalar.nii file."
            )
        self._factors = getattr(image.dataobj, "scaling", None)  # AFNI's, one for each volume
        if isinstance(image.header, nib.AnalyzeHeader):
            self.description = _text(image.header["descrip"].item())

    @classmethod
    def after(cls, previous: "Stack | None", path: Path) -> "Stack":
        """Open a file. If its header is as the `previous` one's, that is not parsed again.

        A study has thousands of such files, and parsing takes half as long as reading one does.
        """
        header = _nifti_start(path)
        if not (previous and header) or _decisive(header) != _decisive(previous._header):
            return cls(path)
        other = copy.copy(previous)
        other.path = other._file = path
        other.description = _text(header[_DESCRIPTION])
        return other

    def matches(self, other: "Stack") -> bool:
        """Whether the two have the same voxels or vertices."""
        if self.places is None and other.places is None:
            return self.grid.matches(other.grid)
        return self.places is not None and self.places == other.places

    def volumes(self, indices: Iterable[int]) -> Iterator[Array]:
        """Some volumes, flat and scaled, by rising `indices`."""
        rows, wanted = self.rows(), set(indices)
        if self.is_cifti:
            rows = self._grayordinates_by_volume(rows)
        # Reading to the end verifies gzip's checksum, which is worth the time only at the end.
        last = max(wanted) + 1
        for index, row in enumerate(rows if last == self.n_volumes else islice(rows, last)):
            if index not in wanted:
                continue
            if self._factors is not None:
                yield row * self._factors[index]
            else:
                yield row if (self.slope, self.intercept) == (1, 0) else self.scaled(row)

    def _grayordinates_by_volume(self, rows: Iterator[Array]) -> Iterator[Array]:
        whole = np.empty((self.size, self.n_volumes), self.dtype)
        for index, row in enumerate(rows):
            whole[index] = row
        return iter(whole.T)


def _nifti_start(path: Path) -> bytes:
    """The header of a single NIfTI-1 file; nothing for any other file."""
    if not path.name.endswith(NIFTI_ENDINGS):
        return b""
    with decoding(path), path.open("rb") as stream:
        start = stream.read(_HEADER_BLOCK)
        if path.suffix == ".gz":
            start = inflate.decompressobj(_GZIP_WINDOW).decompress(start, _HEADER_SIZE)
    return start[:_HEADER_SIZE] if start[:_HEADER_SIZE].endswith(b"n+1\0") else b""


def _decisive(header: bytes) -> bytes:
    """A NIfTI-1 header without its description and its range for display, which files vary."""
    return header[:_DISPLAY_RANGE] + header[_DESCRIPTION.stop :]


def _text(field: bytes) -> str:
    return field.partition(b"\0")[0].decode("latin-1").strip()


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
    with gzip.GzipFile(filename="", mode="wb", compresslevel=1, fileobj=stream, mtime=0) as packed:
        packed.write(header.binaryblock + bytes(4))
        for volume in volumes:
            packed.write(np.asarray(volume, dtype).tobytes())


def volume_bytes(grid: Grid, flat: Array, dtype: type = np.float32, step: float = 1.0) -> bytes:
    """A .nii.gz of one flat volume, or of a stack of them."""
    stream = io.BytesIO()
    write_volumes(
        stream, grid, np.atleast_2d(flat), len(flat) if flat.ndim > 1 else None, dtype, step
    )
    return stream.getvalue()
