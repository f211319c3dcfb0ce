"""Image headers, checked before any data are read, and images for writing."""

import contextlib
import io
import math
import struct
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any, BinaryIO

import nibabel as nib
import numpy as np
from nibabel.cifti2.cifti2_axes import BrainModelAxis, SeriesAxis
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError

from cma_neuro.arrays import Array
from cma_neuro.errors import CmaError, DataError
from cma_neuro.files.inputs import reading
from cma_neuro.limits import MAX_VOLUMES, MAX_VOXELS, check_limit

# isal has twice zlib's speed, but is not built for every platform.
gzip, inflate = map(
    import_module, ("isal.igzip", "isal.isal_zlib") if find_spec("isal") else ("gzip", "zlib")
)

_SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6}
_DAMAGED = "Copy or download the file again."


@dataclass(frozen=True)
class Grid:
    """A volume's voxels. Flat indices run with x fastest, as the file does."""

    shape: tuple[int, ...]
    matrix: tuple[float, ...]

    @classmethod
    def of(cls, image: Any) -> "Grid":
        return cls(tuple(map(int, (*image.shape, 1, 1)[:3])), tuple(image.affine.ravel().tolist()))

    @property
    def affine(self) -> Array:
        return np.reshape(self.matrix, (4, 4))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def matches(self, other: "Grid") -> bool:
        return self.shape == other.shape and np.allclose(
            self.matrix, other.matrix, atol=1e-4, rtol=0
        )

    def millimetres(self, flat: Array) -> Array:
        return nib.affines.apply_affine(
            self.affine, np.transpose(np.unravel_index(flat, self.shape, order="F"))
        )


@contextlib.contextmanager
def decoding(path: Path) -> Iterator[None]:
    """Turn the many ways in which a damaged image fails into one message."""
    try:
        with reading(path):
            yield
    except CmaError:
        raise
    except (
        OSError,
        EOFError,
        ValueError,
        zlib.error,
        inflate.error,
        ImageFileError,
        HeaderDataError,
        SyntaxError,
    ) as error:
        cause = " ".join(str(error).split())
        raise DataError(
            f"{path}: the image is damaged or cut short ({cause}). {_DAMAGED}"
        ) from None


def load_header(path: Path) -> Any:
    """The image, with none of its data read yet."""
    if path.name.endswith(".gii"):
        raise DataError(
            f"{path}: GIFTI surface files are not supported. Use a NIfTI or CIFTI file."
        )
    with decoding(path):
        image: Any = nib.load(path)
    is_cifti = isinstance(image, nib.Cifti2Image)
    size = image.shape[-1] if is_cifti else math.prod(map(int, image.shape[:3]))
    check_limit(path, "voxels", size, MAX_VOXELS, f"The header is probably damaged. {_DAMAGED}")
    if min(image.shape, default=0) < 1 or image.get_data_dtype().kind not in "iuf":
        raise DataError(f"{path}: it holds no real-valued image (shape {image.shape}). {_DAMAGED}")
    if not is_cifti and not (
        np.isfinite(image.affine).all() and abs(np.linalg.det(image.affine)) > 1e-9
    ):
        raise DataError(
            f"{path}: the header gives the voxels no position in space. Repair its affine."
        )
    return image


def load_volume(path: Path) -> tuple[Array, Grid]:
    """A mask or an atlas, with NaN as 0."""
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
    grid = Grid.of(image)
    with decoding(path):
        values = np.asanyarray(image.dataobj).reshape(grid.shape, order="F")
    return (np.nan_to_num(values, posinf=0, neginf=0) if values.dtype.kind == "f" else values), grid


class Series:
    """An image with a time axis: a 4D NIfTI, or a CIFTI dtseries."""

    def __init__(self, path: Path, *, min_volumes: int = 2) -> None:
        self.path = path
        self.image = image = load_header(path)
        self.is_cifti = isinstance(image, nib.Cifti2Image)
        if self.is_cifti:
            with decoding(path):
                time, places = map(image.header.get_axis, (0, 1))
            if not (isinstance(time, SeriesAxis) and isinstance(places, BrainModelAxis)):
                raise DataError(
                    f"{path}: this CIFTI file is not a dense time series. Use the .dtseries.nii."
                )
            self.places = places
            self.n_volumes, self.size = image.shape
            self.header_repetition_time = float(time.step)
        elif isinstance(image, nib.Nifti1Image) and math.prod(image.shape[4:]) == 1:
            self.grid = Grid.of(image)
            self.n_volumes, self.size = int((*image.shape, 1, 1, 1)[3]), self.grid.size
            step = float(image.header["pixdim"][4]) * _SECONDS.get(
                image.header.get_xyzt_units()[1], 1.0
            )
            self.header_repetition_time = step if math.isfinite(step) else 0.0
        else:
            raise DataError(f"{path}: expected a 4D .nii or .nii.gz file. Convert it to one.")
        if self.n_volumes < min_volumes:
            raise DataError(f"{path}: it has one volume, not a time series. Give the 4D BOLD file.")
        check_limit(
            path, "volumes", self.n_volumes, MAX_VOLUMES, "Check the header, or split the run."
        )
        proxy = image.dataobj
        self.dtype, self.offset = np.dtype(proxy.dtype), int(proxy.offset)
        self.slope, self.intercept = float(proxy.slope), float(proxy.inter)

    @property
    def _compressed(self) -> bool:
        return self.path.name.endswith(".gz")

    def check_complete(self) -> None:
        """Catch a cut file at a glance: gzip ends with the size of what it holds."""
        expected = self.offset + self.size * self.n_volumes * self.dtype.itemsize
        with decoding(self.path), self.path.open("rb") as stream:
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
        """The stored values, unscaled, one row at a time in a buffer that is reused.

        A NIfTI's rows are its volumes. A CIFTI's are the series of its grayordinates.
        """
        n_rows, length = (
            (self.size, self.n_volumes) if self.is_cifti else (self.n_volumes, self.size)
        )
        row = np.empty(length, self.dtype)
        buffer = row.view(np.uint8).data
        opener: Any = gzip.open if self._compressed else open
        with decoding(self.path), opener(self.path, "rb") as stream:
            stream.read(self.offset)
            for index in range(n_rows):
                if stream.readinto(buffer) < len(buffer):
                    raise EOFError(f"it ends after {index} of {n_rows} volumes")
                yield row
            stream.read(1)  # reaching the end verifies gzip's checksum

    def scaled(self, stored: Array) -> Array:
        return stored * self.slope + self.intercept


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
