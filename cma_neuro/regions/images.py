"""Images in any format: their files, headers and grids, read as a stream of volumes, and written.

nibabel decodes them all. Volumes are flat, with x fastest, and so are values on the surface.
"""

import contextlib
import io
import math
import os
import re
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple
from xml.etree import ElementTree
from xml.parsers.expat import ExpatError

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib
from nibabel.arrayproxy import ArrayProxy
from nibabel.brikhead import AFNIHeader
from nibabel.cifti2.cifti2_axes import BrainModelAxis, LabelAxis, ScalarAxis, SeriesAxis
from nibabel.cifti2.parse_cifti2 import Cifti2Extension
from nibabel.filebasedimages import ImageFileError
from nibabel.fileslice import fileslice
from nibabel.freesurfer.mghformat import MGHError, MGHHeader
from nibabel.imageglobals import ErrorLevel
from nibabel.openers import ImageOpener
from nibabel.spatialimages import HeaderDataError, ImageDataError
from nibabel.volumeutils import apply_read_scaling

from cma_neuro.arrays import Array
from cma_neuro.config.limits import MAX_VOLUMES, MAX_VOXELS, check_limit
from cma_neuro.errors import CmaError, DataError
from cma_neuro.io.files import reading

#: How the name of an image ends. AFNI's may stop at the view, as in ``roi+tlrc``.
IMAGE_ENDING = (
    r"(?:\.dlabel\.nii|\.(?:nii|img|hdr|mgh|mnc)(?:\.gz)?|\.mgz"
    r"|\+(?:tlrc|orig|acpc)(?:\.|\.HEAD|\.BRIK(?:\.gz|\.bz2)?)?)"
)
_NIFTI_ENDINGS = (".nii", ".nii.gz")
_NIFTI_HEADERS = (nib.Nifti1Header, nib.Nifti2Header)
#: Files that hold one hemisphere each.
HEMISPHERE_ENDINGS = (".gii", ".annot")
#: How BIDS, the Human Connectome Project and FreeSurfer tell the hemispheres' files apart.
_SIDE_WORDS = (("hemi-L", "hemi-R"), ("lh", "rh"), ("L", "R"), ("left", "right"), ("LH", "RH"))
#: Formats with several files: the endings of the header, the data and any other.
_PAIRS = (("hdr", "img", "mat"), ("HEAD", "BRIK"))

_DAMAGED = "Copy or download the file again."
_READ_ERRORS: Any = (
    *(OSError, EOFError, KeyError, ValueError, SyntaxError, ExpatError),
    *(zlib.error, isal_zlib.error, ImageFileError, HeaderDataError, MGHError),
)
#: Below this level nibabel mends a header, such as one whose data seem to start inside it.
_BEYOND_REPAIR = 41
#: nifti1.h keeps the unit of time in three bits of `xyzt_units`, and leaves the top two spare.
_TIME_BITS, _SECONDS_BY_CODE = 0x38, {16: 1e-3, 24: 1e-6}
_SFORM_CODES, _MGH_ORIENTATION_FLAG = range(1, 6), slice(28, 30)

_STRUCTURES = {"L": "CortexLeft", "R": "CortexRight"}
#: A file that lists only some of its mesh's vertices does not say how many there are.
UNKNOWN_MESH_SIZE = 0
_NODE_INDEX = "NIFTI_INTENT_NODE_INDEX"

#: Small volumes are read several at a time, up to this many values.
_BLOCK_VALUES = 100_000
_GRAYORDINATE_BLOCK = 2048
#: No smaller array holds a brain, and templates' boxes reach about so many mm from back to front.
_BRAIN_WIDTH_IN_VOXELS, _TEMPLATE_LENGTH = 32, (180, 260)


@dataclass(frozen=True)
class Grid:
    """A volume's voxels. Flat indices run with x fastest, as the file does."""

    shape: tuple[int, ...]
    matrix: tuple[float, ...]
    unoriented: str | None = None  #: why the file does not say which side is left, if so

    @property
    def affine(self) -> Array:
        """The matrix that takes voxels to millimetres."""
        return np.reshape(self.matrix, (4, 4))

    @property
    def size(self) -> int:
        """The number of voxels."""
        return math.prod(self.shape)

    @property
    def lacks_origin(self) -> bool:
        """Tell whether a brain was saved with np.eye(4) as its affine, or voxel sizes alone."""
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
        """Tell whether the grids are equal but for rounding."""
        return self == other or (
            self.shape == other.shape and np.allclose(self.matrix, other.matrix, atol=1e-4, rtol=0)
        )

    def millimetres(self, flat: Array) -> Array:
        """Locate the voxels with these flat indices, shaped (voxel, axis)."""
        return nib.affines.apply_affine(
            self.affine, np.transpose(np.unravel_index(flat, self.shape, order="F"))
        )


class Stack:
    """An image of one or more volumes. Its header is checked now, and its data are read on demand.

    Volumes have a `grid`. Data on the surface have `places`, a CIFTI brain model axis.
    """

    header: Any = None  #: nibabel's, unless each hemisphere has a file
    places: Any = None
    maps: Any = None  #: the axis along the volumes of a CIFTI file
    _data: Any = None  #: nibabel's proxy, which reads when it is asked

    def __init__(self, path: Path, *, may_hold_labels: bool = False) -> None:
        self.path = path
        if _holds_one_hemisphere(path):
            self._hemispheres, self.places = _open_hemispheres(path)
            self.n_volumes, self.size = self._hemispheres[0].n_volumes, len(self.places)
        elif not self._open_file(may_hold_labels):
            raise DataError(
                f"{path}: it is no plain series of volumes. Save it as 3D or 4D NIfTI, or as a "
                ".dtseries.nii or .dscalar.nii file."
            )
        check_limit(path, "voxels", self.size, MAX_VOXELS, f"Is the header damaged? {_DAMAGED}")
        check_limit(path, "volumes", self.n_volumes, MAX_VOLUMES, "Is the header damaged?")

    def _open_file(self, may_hold_labels: bool) -> bool:
        """Read the header of volumes or of CIFTI. Returns whether it is that of a plain series."""
        self.header, self._data, affine = _load(self.path)
        shape = tuple(map(int, self._data.shape))
        if affine is not None:
            unoriented = _explain_missing_orientation(self.header, self.path)
            self.grid = Grid((*shape, 1, 1)[:3], tuple(affine.ravel().tolist()), unoriented)
            self.n_volumes, self.size = math.prod(shape[3:]), self.grid.size
            return self.n_volumes == max(shape[3:], default=1)
        with decoding(self.path):
            self.maps, self.places = self.header.get_axis(0), self.header.get_axis(1)
        self.n_volumes, self.size = shape[:2]
        kinds = (SeriesAxis, ScalarAxis, LabelAxis) if may_hold_labels else (SeriesAxis, ScalarAxis)
        return isinstance(self.maps, kinds) and isinstance(self.places, BrainModelAxis)

    @property
    def is_cifti(self) -> bool:
        """Whether it is one CIFTI file."""
        return self.maps is not None

    def matches(self, other: "Stack") -> bool:
        """Tell whether the two have the same voxels or vertices."""
        if self.places is None and other.places is None:
            return self.grid.matches(other.grid)
        return self.places is not None and self.places == other.places

    def volumes(self, indices: Collection[int] | None = None) -> Iterator[Array]:
        """Read all volumes, or those with these `indices`, in the file's order."""
        if self.is_cifti:
            blocks = self._read_columns((self.n_volumes, self.size), step=self.size)
        else:
            blocks = self.stored_blocks()
        wanted = range(self.n_volumes) if indices is None else set(indices)
        # The checksum at the end is not worth reading further volumes for.
        stop = None if self.n_volumes - 1 in wanted else max(wanted) + 1
        factors = getattr(self._data, "scaling", None)  # AFNI has one for each volume
        for index, volume in enumerate(islice(chain.from_iterable(blocks), stop)):
            if index in wanted:
                yield self.scale(volume) if factors is None else volume * factors[index]

    def finite_volumes(self, indices: Collection[int] | None = None) -> Iterator[Array]:
        """Read as `volumes` does, with 0 in place of what is not finite."""
        return (np.where(np.isfinite(volume), volume, 0) for volume in self.volumes(indices))

    def read_volume(self, index: int = 0) -> Array:
        """Read one of the `finite_volumes`."""
        (volume,) = self.finite_volumes([index])
        return volume

    def stored_blocks(self) -> Iterator[Array]:
        """Read (volume, voxel) blocks as they are stored. It is much quicker to `scale` a part.

        A block has all voxels of some volumes; in CIFTI, all volumes of some grayordinates.
        """
        if self._data is None:
            for sides in zip(*(each.volumes() for each in self._hemispheres), strict=True):
                yield np.concatenate(sides)[None]
        elif self.is_cifti:
            yield from self._read_columns((self.n_volumes, self.size), _GRAYORDINATE_BLOCK)
        else:
            step = max(_BLOCK_VALUES // self.size, 1)
            yield from (block.T for block in self._read_columns((self.size, self.n_volumes), step))

    def scale(self, stored: Array) -> Array:
        """Apply the header's slope and intercept."""
        data = self._data
        return stored if data is None else apply_read_scaling(stored, data.slope, data.inter)

    def _read_columns(self, shape: tuple[int, int], step: int) -> Iterator[Array]:
        """Have nibabel read the data as a matrix, `step` columns at a time, from one stream."""
        data, path = self._data, Path(self._data.file_like)
        with decoding(path), _open(path) as stream:
            for start in range(0, shape[1], step):
                columns = np.s_[:, start : start + step]
                yield fileslice(stream, columns, shape, data.dtype, data.offset, order="F")
            stream.read(1)  # reaching the end verifies gzip's checksum

    def read_embedded_labels(self) -> str:
        """Read the list of labels that MRIcron's atlases keep between the header and the data."""
        header = self.header
        if not isinstance(header, nib.Nifti1Header) or header.get_intent()[0] != "label":
            return ""
        gap = _read_start(self.path, self._data.offset)[header.single_vox_offset :]
        return "" if header.extensions else gap.partition(b"\0")[0].decode("latin-1")


class Series(Stack):
    """A run's BOLD data: a 4D NIfTI, a CIFTI dtseries, or the hemispheres' GIFTI files."""

    header_repetition_time: float | None = None

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        if self.n_volumes < 2:
            raise DataError(f"{path}: it has one volume, not a time series. Give the 4D BOLD file.")
        if self.is_cifti:
            if not isinstance(self.maps, SeriesAxis):
                raise DataError(f"{path}: it is not a dense time series. Use the .dtseries.nii.")
            self.header_repetition_time = float(self.maps.step)
        elif self.places is None:
            if not path.name.lower().endswith(_NIFTI_ENDINGS) or self._data.shape[3] == 1:
                raise DataError(f"{path}: expected a 4D .nii or .nii.gz file. Convert it to one.")
            unit = _SECONDS_BY_CODE.get(int(self.header["xyzt_units"]) & _TIME_BITS, 1.0)
            step = float(self.header["pixdim"][4]) * unit
            self.header_repetition_time = step if math.isfinite(step) else 0.0

    def check_complete(self) -> None:
        """Raise if the file is cut short. gzip's last bytes give its size, so this is quick."""
        data = self._data
        if data is None:  # XML shows that only when it is read
            return
        expected = data.offset + self.size * self.n_volumes * data.dtype.itemsize
        with decoding(self.path), self.path.open("rb") as stream:
            size = stream.seek(-4, io.SEEK_END) + 4
            if self.path.suffix != ".gz":
                if size < expected:
                    raise EOFError(f"{size:,} bytes of {expected:,}")
            elif int.from_bytes(stream.read(4), "little") != expected % 2**32:
                for _ in self.stored_blocks():  # a file of several gzip members looks the same
                    pass


def open_volumes(path: Path) -> Stack:
    """Open a mask or an atlas that is to be put on a grid of voxels."""
    stack = None if path.name.endswith(HEMISPHERE_ENDINGS) else Stack(path, may_hold_labels=True)
    if stack is None or stack.places is not None:
        raise DataError(
            f"{path}: this is a file of the cortical surface, but the data are volumes. Give a "
            "NIfTI file. CIFTI and GIFTI data take this one as --atlas, or as weights."
        )
    return stack


def load_volume(path: Path) -> tuple[Array, Grid]:
    """Read the values and the grid of a 3D image, with 0 in place of what is not finite."""
    stack = open_volumes(path)
    if stack.n_volumes != 1:
        raise DataError(f"{path}: it has {stack.n_volumes} volumes. Give a 3D image.")
    return stack.read_volume().reshape(stack.grid.shape, order="F"), stack.grid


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
    stream, count = io.BytesIO(), len(flat) if flat.ndim > 1 else None
    write_volumes(stream, grid, np.atleast_2d(flat), count, dtype, step)
    return stream.getvalue()


def _open(path: Path) -> Any:
    """Open an image's bytes. isal has twice zlib's speed."""
    openers: dict[str, Any] = {".gz": igzip.open, ".mgz": igzip.open, ".nii": open}
    return openers.get(path.suffix, ImageOpener)(str(path), "rb")


@contextlib.contextmanager
def decoding(path: Path) -> Iterator[None]:
    """Turn the many ways in which a damaged image fails into one message."""
    try:
        with reading(path):
            yield
    except CmaError:
        raise
    except ImageDataError as error:
        raise DataError(f"{path}: nibabel cannot read it ({error}). Save it as NIfTI.") from None
    except _READ_ERRORS as error:
        cause = " ".join(str(error).split())
        raise DataError(
            f"{path}: the image is damaged or cut short ({cause}). {_DAMAGED}"
        ) from None


def image_stem(path: Path) -> str:
    """Return a file's name without its image ending."""
    return re.sub(f"{IMAGE_ENDING}$", "", path.name, flags=re.IGNORECASE)


def complete_afni_name(path: Path) -> Path:
    """Add the ``.HEAD`` that AFNI's users leave off a name such as ``roi+tlrc``."""
    if re.search(r"\+(tlrc|orig|acpc)\.?$", path.name):
        return path.with_name(path.name.rstrip(".") + ".HEAD")
    return path


def _holds_one_hemisphere(path: Path) -> bool:
    """Tell whether a file has values on vertices. FreeSurfer stores those as one row of voxels."""
    if path.suffix not in (".mgh", ".mgz"):
        return path.name.endswith(HEMISPHERE_ENDINGS)
    return bool(hemisphere_files(path)) and _load(path)[1].shape[1:3] == (1, 1)


def hemisphere_files(path: Path) -> dict[str, Path]:
    """Find `path` and its twin, by their sides L and R. A name without a side gives nothing."""
    for words in _SIDE_WORDS:
        if match := re.search(f"(?<![^._])({'|'.join(words)})(?=[._])", path.name):
            start, end = path.name[: match.start()], path.name[match.end() :]
            files = zip("LR", (path.with_name(start + word + end) for word in words), strict=True)
            return {side: file for side, file in files if file == path or os.path.lexists(file)}
    return {}


def _paired_files(path: Path) -> dict[str, Path]:
    """Find the "header", "data" and "matrix" of an image in several files, each packed or not."""
    for endings in _PAIRS:
        if match := re.fullmatch(rf"(.*)\.(?:{'|'.join(endings)})(?:\.gz|\.bz2)?", path.name):
            candidates = [
                (role, path.with_name(f"{match[1]}.{ending}{packing}"))
                for role, ending in zip(("header", "data", "matrix"), endings, strict=False)
                for packing in (".bz2", ".gz", "")
            ]
            found = {role: file for role, file in candidates if file.exists()}
            return found | {role: file for role, file in candidates if file == path}
    return {}


def companion_files(path: Path) -> list[Path]:
    """List the other files of an image that is stored in several."""
    files = hemisphere_files(path) if _holds_one_hemisphere(path) else _paired_files(path)
    # SPM keeps the values of a GIFTI file beside it.
    external = [file.with_suffix(".dat") for file in files.values() if file.suffix == ".gii"]
    return [file for file in (*files.values(), *filter(Path.exists, external)) if file != path]


def _load(path: Path) -> tuple[Any, Any, Array | None]:
    """Return an image's checked header, a proxy for its data, and its affine unless it is CIFTI."""
    with decoding(path), ErrorLevel(_BEYOND_REPAIR):
        if path.name.lower().endswith(_NIFTI_ENDINGS):
            header, data, affine = _load_nifti(path)
        else:
            files = _paired_files(path)
            image: Any = nib.load(files.get("header", path), mmap=False)
            if not isinstance(getattr(image, "dataobj", None), ArrayProxy):
                raise ImageDataError("its format cannot be streamed")
            header, data, affine = image.header, image.dataobj, image.affine
            data.file_like = str(files.get("data", path))  # nibabel takes both to be packed alike
    if min(data.shape, default=0) < 1 or data.dtype.kind not in "iuf":
        raise DataError(f"{path}: it holds no real-valued image (shape {data.shape}). {_DAMAGED}")
    if affine is not None and not (np.isfinite(affine).all() and abs(np.linalg.det(affine)) > 1e-9):
        raise DataError(f"{path}: its header gives the voxels no position. Repair its affine.")
    return header, data, affine


def _load_nifti(path: Path) -> tuple[Any, Any, Array | None]:
    """Load NIfTI or CIFTI by its header alone.

    `nibabel.load` takes longer than reading a small image does. It also takes a vox_offset of 0 at
    its word, and refuses Glasser's atlas for voxel sizes that CIFTI does not use.
    """
    with _open(path) as stream:
        start = stream.read(nib.Nifti2Header.sizeof_hdr)
        kind = next((each for each in _NIFTI_HEADERS if each.may_contain_header(start)), None)
        if kind is None:
            raise ImageFileError("it has no NIfTI header")
        stream.seek(0)
        header = kind.from_fileobj(stream, check=False)
    for extension in header.extensions:
        if isinstance(extension, Cifti2Extension):
            data = ArrayProxy(str(path), header, mmap=False).reshape(header.get_data_shape()[4:])
            return extension.get_content(), data, None
    if int(header["sform_code"]) not in _SFORM_CODES:
        header.check_fix()  # it is slow, and mends only what an affine without the sform needs
    header.set_data_offset(max(header.get_data_offset(), header.single_vox_offset))
    return header, ArrayProxy(str(path), header, mmap=False), header.get_best_affine()


def _read_start(path: Path, count: int) -> bytes:
    with decoding(path), _open(path) as stream:
        return stream.read(count)


def _explain_missing_orientation(header: Any, path: Path) -> str | None:
    """Say why the file does not tell which side is left, if so. nibabel then makes up an affine."""
    if isinstance(header, nib.Nifti1Header):
        if not (header["qform_code"] or header["sform_code"]):
            return "its qform_code and sform_code are both 0"
    elif isinstance(header, nib.AnalyzeHeader):
        from scipy.io import whosmat  # slow to import, and rarely needed

        # SPM99's variable `M` leaves out the flip of left and right; SPM2's `mat` has it.
        matrix = _paired_files(path).get("matrix")
        if not (matrix and matrix.stat().st_size and "mat" in [x[0] for x in whosmat(matrix)]):
            return "it is in Analyze 7.5 format, with no .mat file of SPM2 or later"
    elif isinstance(header, MGHHeader) and not any(_read_start(path, 30)[_MGH_ORIENTATION_FLAG]):
        return "its goodRASFlag is 0"
    return None


def has_mirrored_forms(header: Any) -> bool:
    """Tell whether a NIfTI header's qform and sform disagree on which side is left."""
    if not (isinstance(header, nib.Nifti1Header) and header["qform_code"] and header["sform_code"]):
        return False
    # A rotation keeps the handedness, so the qform's is the sign that pixdim[0] holds.
    return bool(np.linalg.det(header.get_sform()) * (header["pixdim"][0] or 1) < 0)


def volume_labels(header: Any) -> list[str]:
    """Read what AFNI calls each volume, or how another program describes the whole image."""
    if isinstance(header, AFNIHeader):
        return header.get_volume_labels() or []
    if not isinstance(header, nib.AnalyzeHeader):
        return []
    for extension in getattr(header, "extensions", ()):  # AFNI keeps its attributes there as XML
        if extension.get_code() == nib.nifti1.extension_codes.code["afni"]:
            text = extension.get_content().decode("latin-1")
            if labels := re.search(r'atr_name="BRICK_LABS"[^>]*>([^<]*)<', text):
                return "".join(re.findall('"([^"]*)"', labels[1])).split("~")
    return [header["descrip"].item().partition(b"\0")[0].decode("latin-1").strip()]


class _Hemisphere(NamedTuple):
    """A GIFTI or MGH file of values on vertices, with none of them read yet."""

    path: Path
    vertices: Array
    n_volumes: int
    read_arrays: Callable[[], Iterable[Any]]

    def volumes(self) -> Iterator[Array]:
        count = 0
        with decoding(self.path):
            for array in self.read_arrays():
                volumes = np.asanyarray(array).reshape(len(self.vertices), -1).T
                count += len(volumes)
                yield from volumes
            if count != self.n_volumes:
                raise EOFError(f"it holds {count} of {self.n_volumes} volumes")


def _open_hemispheres(path: Path) -> tuple[list[_Hemisphere], Any]:
    """Open `path` and its twin, if that is there. Also returns their vertices as a CIFTI axis."""
    found = {
        side: _open_gifti(file, side) if file.suffix == ".gii" else _open_mgh(file)
        for side, file in require_hemisphere_files(path).items()
    }
    if len({each.n_volumes for each in found.values()}) > 1:
        left, right = found.values()
        raise DataError(
            f"{left.path}: it has {left.n_volumes} volumes, but {right.path.name} has "
            f"{right.n_volumes}. Give both hemispheres of one run."
        )
    return list(found.values()), cortex_axis({side: x.vertices for side, x in found.items()})


def _open_mgh(path: Path) -> _Hemisphere:
    _, data, _ = _load(path)
    n_volumes = int(math.prod(data.shape[1:]))
    return _Hemisphere(path, np.arange(data.shape[0]), n_volumes, lambda: [data])


def require_hemisphere_files(path: Path) -> dict[str, Path]:
    """Return `hemisphere_files`, or raise if there are none."""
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
        axes.append(BrainModelAxis.from_surface(own, size, _STRUCTURES[side]))
    return sum(axes[1:], axes[0])


def require_side(path: Path, side: str, structure: str | None) -> None:
    """Raise if a file's metadata give the other hemisphere than its name does."""
    if structure in _STRUCTURES.values() and structure != _STRUCTURES[side]:
        raise DataError(
            f"{path}: its name says that it is the {_STRUCTURES[side]}, but its content says "
            f"{structure}. Rename it, or correct its AnatomicalStructurePrimary."
        )


def _open_gifti(path: Path, side: str) -> _Hemisphere:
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
                n_vertices = int(about["Dim0"])
                check_limit(path, "vertices", n_vertices, MAX_VOXELS, "Is the file damaged?")
                if about["Intent"] == _NODE_INDEX:
                    vertices = _decode_array(element, path).ravel().astype(int)
                    n_arrays -= 1
                    continue
                vertices = np.arange(n_vertices) if vertices is None else vertices
                n_volumes = n_arrays * int(about.get("Dim1", 1))
                return _Hemisphere(path, vertices, n_volumes, lambda: _read_gifti_arrays(path))
    raise DataError(f"{path}: it holds a mesh or labels, or nothing. Give the .func.gii file.")


def _read_gifti_arrays(path: Path) -> Iterator[Array]:
    """Hand nibabel the arrays of values one at a time. A whole run on fsaverage takes 500 MB."""
    with path.open("rb") as stream:
        for _, element in ElementTree.iterparse(stream):
            if element.tag == "DataArray" and element.get("Intent") != _NODE_INDEX:
                yield _decode_array(element, path)
                element.clear()


def _decode_array(element: ElementTree.Element, path: Path) -> Array:
    stream = io.BytesIO(b'<GIFTI Version="1.0">%b</GIFTI>' % ElementTree.tostring(element))
    stream.name = str(path)  # by which nibabel finds the values if they are in another file
    return nib.GiftiImage.from_stream(stream).darrays[0].data
