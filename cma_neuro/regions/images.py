"""Images: the grid of their voxels, reading a volume or a stream of them, and writing."""

import contextlib
import io
import math
import os
import re
import zlib
from collections.abc import Collection, Iterable, Iterator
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
from nibabel.cifti2.cifti2_axes import BrainModelAxis, ScalarAxis, SeriesAxis
from nibabel.cifti2.parse_cifti2 import Cifti2Extension
from nibabel.filebasedimages import ImageFileError
from nibabel.fileslice import fileslice
from nibabel.freesurfer.mghformat import MGHError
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
NIFTI_ENDINGS = (".nii", ".nii.gz")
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
_MGH_ORIENTATION_FLAG = slice(28, 30)


class FastOpener(ImageOpener):
    """nibabel's opener, with isal for gzip. That has twice zlib's speed."""

    compress_ext_map = ImageOpener.compress_ext_map | dict.fromkeys(
        (".gz", ".mgz"), (igzip.open, ("mode",))
    )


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
    return re.sub(f"{IMAGE_ENDING}$", "", path.name, flags=re.IGNORECASE)


def complete_afni_name(path: Path) -> Path:
    """Add the ``.HEAD`` that AFNI's users leave off a name such as ``roi+tlrc``."""
    if re.search(r"\+(tlrc|orig|acpc)\.?$", path.name):
        return path.with_name(path.name.rstrip(".") + ".HEAD")
    return path


def holds_one_hemisphere(path: Path) -> bool:
    """Tell whether a file has values on vertices. FreeSurfer stores those as one row of voxels."""
    if path.suffix not in (".mgh", ".mgz"):
        return path.name.endswith(HEMISPHERE_ENDINGS)
    return bool(hemisphere_files(path)) and load_image(path).shape[1:3] == (1, 1)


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
    files = hemisphere_files(path) if holds_one_hemisphere(path) else _paired_files(path)
    return [file for file in files.values() if file != path]


def load_image(path: Path) -> Any:
    """Load and check an image's header. Its `dataobj` reads the data when asked."""
    if path.name.endswith(HEMISPHERE_ENDINGS):
        raise DataError(
            f"{path}: this is a file of the cortical surface, where a volume is needed. Give a "
            "NIfTI file, or GIFTI data."
        )
    with decoding(path), ErrorLevel(_BEYOND_REPAIR):
        image = _load_with_repairs(path)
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


def _load_with_repairs(path: Path) -> Any:
    """Call `nibabel.load`, and put right the three kinds of valid file that it misreads."""
    if re.search(r"\.d(label|scalar|tseries)\.nii$", path.name):
        return _load_cifti(path)
    files = _paired_files(path)
    image: Any = nib.load(files.get("header", path), mmap=False)
    data = image.dataobj
    if "data" in files:  # nibabel expects both files to be packed alike
        data.file_like = str(files["data"])
    elif isinstance(image, nib.Nifti1Image) and data.offset == 0:  # the data follow the header
        layout = data.shape, data.dtype, image.header.single_vox_offset, data.slope, data.inter
        return type(image)(ArrayProxy(str(path), layout, mmap=False), image.affine, image.header)
    return image


def _load_cifti(path: Path) -> Any:
    """Load CIFTI whatever its unused voxel sizes. nibabel refuses those of Glasser's atlas."""
    with path.open("rb") as stream:
        header = nib.Nifti2Header.from_fileobj(stream, check=False)
    (extension,) = (each for each in header.extensions if isinstance(each, Cifti2Extension))
    data = ArrayProxy(str(path), header, mmap=False).reshape(header.get_data_shape()[4:])
    return nib.Cifti2Image(data, extension.get_content())


def _first_bytes(path: Path, count: int) -> bytes:
    with decoding(path), ImageOpener(str(path)) as stream:
        return stream.read(count)


def seconds_per_volume(header: Any) -> float:
    unit = _SECONDS_BY_CODE.get(int(header["xyzt_units"]) & _TIME_BITS, 1.0)
    step = float(header["pixdim"][4]) * unit
    return step if math.isfinite(step) else 0.0


def missing_orientation(image: Any, path: Path) -> str | None:
    """Say why the file does not tell which side is left, if so. nibabel then makes up an affine."""
    if isinstance(image, nib.Nifti1Pair):
        if not (image.header["qform_code"] or image.header["sform_code"]):
            return "its qform_code and sform_code are both 0"
    elif isinstance(image, nib.AnalyzeImage):
        from scipy.io import whosmat  # slow to import, and rarely needed

        # SPM99's variable `M` leaves out the flip of left and right; SPM2's `mat` has it.
        matrix = _paired_files(path).get("matrix")
        if not (matrix and matrix.stat().st_size and "mat" in [x[0] for x in whosmat(matrix)]):
            return "it is in Analyze 7.5 format, with no .mat file of SPM2 or later"
    elif isinstance(image, nib.MGHImage) and not any(_first_bytes(path, 30)[_MGH_ORIENTATION_FLAG]):
        return "its goodRASFlag is 0"
    return None


def has_mirrored_forms(header: Any) -> bool:
    """Tell whether a NIfTI header's qform and sform disagree on which side is left."""
    if not (isinstance(header, nib.Nifti1Header) and header["qform_code"] and header["sform_code"]):
        return False
    # A rotation keeps the handedness, so the qform's is the sign that pixdim[0] holds.
    return bool(np.linalg.det(header.get_sform()) * header["pixdim"][0] < 0)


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


def embedded_label_text(path: Path) -> str:
    """Read the list of labels that MRIcron's atlases keep between the header and the data."""
    image = load_image(path)
    header = image.header
    if not isinstance(header, nib.Nifti1Header) or header.get_intent()[0] != "label":
        return ""
    gap = _first_bytes(path, image.dataobj.offset)[header.single_vox_offset :]  # a pair has none
    return "" if header.extensions else gap.partition(b"\0")[0].decode("latin-1")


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
