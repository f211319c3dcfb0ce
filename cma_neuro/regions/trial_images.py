"""The beta image of each row of a table: what its cell names, and reading it."""

import contextlib
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from nibabel import Nifti1Header

from cma_neuro.arrays import Array
from cma_neuro.config.declaration import locate_path
from cma_neuro.errors import CmaError, DataError, counted, listing
from cma_neuro.io.columns import find_time_columns
from cma_neuro.io.files import require_file
from cma_neuro.regions.definitions import Remark
from cma_neuro.regions.images import Stack, complete_afni_name, image_stem, volume_labels

#: SPM writes `path,N` for volume N from 1, padded with spaces. AFNI writes `path[N]`, from 0.
_CELL = re.compile(r"(?P<path>.+?)(?:\s*,\s*(?P<spm>-?\d+)|'?\[(?P<afni>\d+)\]'?)?", re.DOTALL)
#: SPM describes all that its model writes. A trial's beta has the first basis function.
_SPM_OUTPUT = re.compile(r"spm_spm:|SPM\{")
_SPM_TRIAL = re.compile(r"spm_spm:beta .*(?<!\^\d)\*bf\(1\)")
_SPM_DESCRIPTION_LENGTH = 79
#: AFNI's labels of statistics, of the baseline's polynomials, and of a trial's coefficient.
_AFNI_OTHER = re.compile(r"_([FT]stat|R\^2|Zscr)$|^Run#\d+Pol#")
_AFNI_TRIAL = re.compile(r"(?P<stimulus>.+)#\d+_Coef")
#: How nilearn describes what is no effect size, and how BIDS names it.
_NILEARN_OTHER = re.compile(r"(z_score|stat|p_value|effect_variance) of contrast")
_BIDS_OTHER = re.compile(r"(?<![^_])stat-(z|t|F|p|variance)(?=[_.])", re.IGNORECASE)
#: NIfTI's intent codes of r, t, F, z and chi-squared, and of p-values.
_STATISTIC_INTENTS = (2, 3, 4, 5, 6, 22, 23, 24)


#: What the images of one model share: their labels, or else their file or folder.
RunKey = tuple[object, ...]


class TrialImage(NamedTuple):
    """One row's image."""

    row: int  #: the row's position in the table
    place: str  #: the row as a message names it
    labels: dict[str, str]  #: its participant, session and run, as far as the table gives them
    run: RunKey
    path: Path
    volume: int  #: from 0
    is_numbered: bool  #: the cell gave the volume; otherwise the order of the rows does

    def __str__(self) -> str:
        return f"{self.path.name} in {self.place}"


@contextlib.contextmanager
def naming_row(image: TrialImage) -> Iterator[None]:
    """Add the image's row to an error about its file."""
    try:
        yield
    except CmaError as error:
        if image_stem(image.path) not in str(error).partition(": ")[0]:  # it is about a region
            raise
        raise type(error)(f"{error} The image is named in {image.place}.") from None


def list_images(
    cells: pd.Series, label_columns: dict[str, pd.Series], folder: Path, source: str
) -> dict[Path, list[TrialImage]]:
    """List the images that a column names, by file. An empty cell is a trial without a beta.

    Paths are taken from `folder`, and `source` names the table in messages.
    """
    files: dict[Path, list[TrialImage]] = defaultdict(list)
    rows = zip(cells.index, cells, *label_columns.values(), strict=True)
    for row, (line, cell, *own) in enumerate(rows):
        parts = _CELL.fullmatch("" if pd.isna(cell) else str(cell).strip())
        if not parts or parts[0] == "n/a":
            continue
        path = _locate(parts["path"], folder)
        number = int(parts["spm"]) - 1 if parts["spm"] else parts["afni"]
        volume = len(files[path]) if number is None else int(number)
        place = f"{cells.index.name or 'row'} {line} of {source}"
        labels = {level: str(x) for level, x in zip(label_columns, own, strict=True) if pd.notna(x)}
        files[path].append(TrialImage(row, place, labels, (), path, volume, number is not None))
    if not files:
        raise DataError(f"{source}: its column {cells.name!r} names no image. Fill it in.")
    for path, images in files.items():
        with naming_row(images[0]):
            require_file(path)
        _check_numbers(images)
        origin = path if len(images) > 1 else path.parent
        for index, image in enumerate(images):
            run = (*image.labels.items(), None if "participant" in image.labels else origin)
            images[index] = image._replace(run=run)
    return dict(files)


def _locate(text: str, folder: Path) -> Path:
    path = complete_afni_name(locate_path(text, folder))
    if "\\" in text and not path.exists():  # the table was made on Windows
        return _locate(text.replace("\\", "/"), folder)
    return path


def _check_numbers(images: list[TrialImage]) -> None:
    """Raise unless each of the rows that name one file has a volume of its own."""
    taken: dict[int, TrialImage] = {}
    for image in images:
        if image.is_numbered != images[0].is_numbered:
            raise DataError(
                f"{image.path}: {images[0].place} and {image.place} name it, one with a volume's "
                "number and one without. Give all of its rows a number, as in FILE,1."
            )
        if image.volume < 0:
            raise DataError(
                f"{image.path}: {image.place} asks for volume {image.volume + 1}, but volumes "
                "count from 1, as in SPM. Correct the numbers."
            )
        first = taken.setdefault(image.volume, image)
        if first is not image:
            raise DataError(
                f"{image.path}: {first.place} and {image.place} both name its volume "
                f"{image.volume + 1}. Each trial needs a beta of its own."
            )


def check_row_order(files: dict[Path, list[TrialImage]], table: pd.DataFrame) -> list[Remark]:
    """Look for 4D files whose volumes go to rows that are not in the order of the trials."""
    name, times = next(find_time_columns(table), (None, np.zeros(len(table))))
    unsorted = [path.name for path, images in files.items() if not _are_in_order(images, times)]
    if not unsorted:
        return []
    order = f"their runs and of the column {name!r}" if name else "their runs"
    message = (
        f"The rows that name {listing(dict.fromkeys(unsorted), most=3)} are not in the order "
        f"of {order}, and would take the volumes in the table's order. "
        "Sort the rows as the volumes are, or write FILE,N to give a row volume N."
    )
    return [Remark(message, "row_order")]


def _are_in_order(images: list[TrialImage], times: Array) -> bool:
    """Tell whether a file's rows go run by run and in time, with runs 1, 2, 10 and not 1, 10, 2."""
    ranks: dict[RunKey, int] = {}
    places = [(ranks.setdefault(image.run, len(ranks)), times[image.row]) for image in images]
    numbers = [list(map(int, re.findall(r"\d+", image.labels.get("run", "")))) for image in images]
    visits = {(image.labels.get("participant"), image.labels.get("session")) for image in images}
    goes_back = any(later < earlier for earlier, later in pairwise(places))
    counts_up = len(visits) > 1 or numbers == sorted(numbers)
    return images[0].is_numbered or (counts_up and not goes_back)


def open_stack(images: list[TrialImage]) -> tuple[Stack, list[TrialImage]]:
    """Open the file that all of `images` name, and settle which volume each one gets."""
    first = images[0]
    with naming_row(first):
        stack = Stack(first.path)
    holds = f"{first.path}: it has {counted(stack.n_volumes, 'volume')}"
    if not first.is_numbered and stack.n_volumes != len(images):
        coefficients = _find_coefficients(volume_labels(stack.header))
        if len(coefficients) == len(images):
            pairs = zip(images, coefficients, strict=True)
            return stack, [image._replace(volume=volume) for image, volume in pairs]
        raise DataError(
            f"{holds}, but is named in {counted(len(images), 'row')}, starting with {first.place}. "
            "Give each volume one row, or write FILE,N to choose volume N, from 1."
        )
    for image in images:
        if image.volume >= stack.n_volumes:
            raise DataError(
                f"{holds}, but {image.place} asks for volume {image.volume + 1}. Correct that."
            )
    return stack, images


def _find_coefficients(labels: list[str]) -> list[int]:
    """Find the trials' volumes in AFNI's bucket. With several stimuli, their order is unknown."""
    matches = {
        volume: match
        for volume, label in enumerate(labels)
        if (match := _AFNI_TRIAL.fullmatch(label)) and not _AFNI_OTHER.search(label)
    }
    return list(matches) if len({match["stimulus"] for match in matches.values()}) == 1 else []


def describe_non_betas(stack: Stack, images: list[TrialImage]) -> Iterator[str]:
    """Say of each image that, by its own name or header, is no trial's beta, what it is instead."""
    header, labels = stack.header, volume_labels(stack.header) or [""]
    has_intent = (
        isinstance(header, Nifti1Header) and int(header["intent_code"]) in _STATISTIC_INTENTS
    )
    named = _BIDS_OTHER.search(stack.path.name)
    for image in images:
        label = labels[min(image.volume, len(labels) - 1)]
        if _describes_no_beta(label):
            yield f"{image} is {label!r}"
        elif has_intent:
            yield f"{image} has the intent {header.get_intent()[0]!r}"
        elif named:
            yield f"{image} is named {named[0]}"


def _describes_no_beta(label: str) -> bool:
    if _SPM_OUTPUT.match(label):
        is_cut_short = len(label) >= _SPM_DESCRIPTION_LENGTH and "*bf(" not in label
        return not (_SPM_TRIAL.match(label) or is_cut_short)
    return bool(_AFNI_OTHER.search(label) or _NILEARN_OTHER.match(label))


def read_images(stack: Stack, images: Iterable[TrialImage]) -> Iterator[tuple[TrialImage, Array]]:
    """Yield each image with its flat volume, in the file's order."""
    ordered = sorted(images, key=lambda image: image.volume)
    with naming_row(ordered[0]):  # being strict reads on to gzip's checksum
        yield from zip(ordered, stack.volumes([image.volume for image in ordered]), strict=True)
