"""Opening an image with nibabel: the files that it is stored in, and what its header says."""

import contextlib
import math
import os
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.parsers.expat import ExpatError

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib
from nibabel.arrayproxy import ArrayProxy
from nibabel.brikhead import AFNIHeader
from nibabel.cifti2.parse_cifti2 import Cifti2Extension
from nibabel.filebasedimages import ImageFileError
from nibabel.freesurfer.mghformat import MGHError
from nibabel.imageglobals import ErrorLevel
from nibabel.openers import ImageOpener
from nibabel.spatialimages import HeaderDataError, ImageDataError

from cma_neuro.config.limits import MAX_VOXELS, check_limit
from cma_neuro.errors import CmaError, DataError
from cma_neuro.files.inputs import reading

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
