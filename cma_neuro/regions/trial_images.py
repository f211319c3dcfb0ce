"""The beta image of each row of a table: what its cell names, and reading it."""

import contextlib
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.config.declaration import locate_path
from cma_neuro.errors import CmaError, DataError, counted
from cma_neuro.files.inputs import require_file
from cma_neuro.regions.image_headers import complete_afni_name, image_stem
from cma_neuro.regions.images import Stack

#: SPM writes volume N of a file as `path,N`, and pads it with spaces.
_NUMBERED = re.compile(r"(?P<path>.*?)\s*,\s*(?P<number>-?\d+)")


class TrialImage(NamedTuple):
    """One row's image."""

    row: int  #: the row's position in the table
    place: str  #: the row as a message names it
    path: Path
    volume: int  #: from 0
    is_numbered: bool  #: the cell gave the volume; otherwise the order of the rows does


@contextlib.contextmanager
def naming(image: TrialImage) -> Iterator[None]:
    """Add the image's row to an error about its file."""
    try:
        yield
    except CmaError as error:
        if image_stem(image.path) not in str(error).partition(": ")[0]:  # it is about a region
            raise
        raise type(error)(f"{error} The image is named in {image.place}.") from None


def trial_images(cells: pd.Series, folder: Path, source: str) -> dict[Path, list[TrialImage]]:
    """The images that a column names, by file. An empty cell is a trial without a beta.

    Paths are taken from `folder`, and `source` names the table in messages.
    """
    files: dict[Path, list[TrialImage]] = defaultdict(list)
    for row, (label, cell) in enumerate(cells.items()):
        if pd.isna(cell) or (text := str(cell).strip()) in ("", "n/a"):
            continue
        numbered = _NUMBERED.fullmatch(text)
        path = _located(numbered["path"] if numbered else text, folder)
        volume = int(numbered["number"]) - 1 if numbered else len(files[path])
        place = f"{cells.index.name or 'row'} {label} of {source}"
        files[path].append(TrialImage(row, place, path, volume, bool(numbered)))
    if not files:
        raise DataError(f"{source}: its column {cells.name!r} names no image. Fill it in.")
    for images in files.values():
        with naming(images[0]):
            require_file(images[0].path)
        _check_numbers(images)
    return dict(files)


def _located(text: str, folder: Path) -> Path:
    path = complete_afni_name(locate_path(text, folder))
    if "\\" in text and not path.exists():  # the table was made on Windows
        return _located(text.replace("\\", "/"), folder)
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
        if (first := taken.setdefault(image.volume, image)) is not image:
            raise DataError(
                f"{image.path}: {first.place} and {image.place} both name its volume "
                f"{image.volume + 1}. Each trial needs a beta of its own."
            )


def open_stack(images: list[TrialImage], previous: Stack | None) -> Stack:
    """The file that all of `images` name, if it has the volumes that they ask for."""
    with naming(first := images[0]):
        stack = Stack.after(previous, first.path)
    holds = f"{first.path}: it has {counted(stack.n_volumes, 'volume')}"
    if not first.is_numbered and stack.n_volumes != len(images):
        raise DataError(
            f"{holds}, but is named in {counted(len(images), 'row')}, starting with {first.place}. "
            "Give each volume one row, or write FILE,N to choose volume N, from 1."
        )
    for image in images:
        if image.volume >= stack.n_volumes:
            raise DataError(
                f"{holds}, but {image.place} asks for volume {image.volume + 1}. Correct that."
            )
    return stack


def read_images(stack: Stack, images: Iterable[TrialImage]) -> Iterator[tuple[TrialImage, Array]]:
    """Each image with its flat volume, in the file's order."""
    ordered = sorted(images, key=lambda image: image.volume)
    volumes = stack.volumes(image.volume for image in ordered)
    for image in ordered:
        with naming(image):
            volume = next(volumes)
        yield image, volume
    with naming(ordered[-1]):
        next(volumes, None)  # gzip's checksum comes after the last volume
