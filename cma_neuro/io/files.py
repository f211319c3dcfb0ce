"""Opening inputs, telling whether they have changed, and writing outputs whole or not at all."""

import codecs
import contextlib
import gzip
import hashlib
import io
import json
import re
import tempfile
import uuid
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO, Literal, NoReturn

import chardet

from cma_neuro.config.limits import MAX_TABLE_BYTES, check_limit
from cma_neuro.errors import DataError, MissingInputError, OutputError

#: How much of a large file its digest covers. A small one is always read whole.
Extent = Literal["whole", "ends", "samples"]
#: Bytes, or a function that streams them into an open file.
Content = bytes | Callable[[BinaryIO], None]

_SMALL_BYTES = 4_000_000
#: The number of evenly spaced blocks, and their size.
_BLOCKS = {"ends": (2, 65_536), "samples": (1024, 4096)}
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
#: Where no byte is above 127, this many show the encoding as well as all do.
_ASCII_SAMPLE = 10_000
#: Any bytes decode as Windows-1252, but other code pages, and UTF-8, come out like this.
_NOT_WESTERN = re.compile(
    r"""[^\x00-\x7f]                      # a character beyond ASCII
    (?: [^\x00-\x7f]{3}                   # before three more,
      | (?<=[ÂÃ]) [^\x00-\x7fÀ-ÿ]         # or a lead byte of UTF-8,
      | (?<![À-ÿŠšŽžŒœ\u00a0‘’„“”«»–—…€£°µ±²³§¿¡·])  # or one that Western text does not use
    )""",
    re.VERBOSE,
)


def require_file(path: Path) -> Path:
    """Return `path`, or raise an error that says why it is no file."""
    if path.is_file():
        return path
    if path.is_symlink():
        raise MissingInputError(
            f"{path}: the link leads to no file. In a DataLad data set, run `datalad get` on it."
        )
    cause = "is a folder, not a file" if path.is_dir() else "does not exist"
    raise MissingInputError(f"{path}: {cause}. Check the path.")


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn a missing file, or the system's refusal to read it, into a message."""
    try:
        require_file(path)
        yield
    except PermissionError:
        raise MissingInputError(f"{path}: you may not read it. Check its permissions.") from None


def check_size(path: Path, size: int) -> None:
    check_limit(path, "bytes", size, MAX_TABLE_BYTES, "Keep only the columns that you need.")


def _read_bytes(path: Path) -> bytes:
    """Read a table or text file, and unpack it if it is gzipped."""
    with reading(path):
        check_size(path, path.stat().st_size)
        raw = path.read_bytes()
    if not raw.startswith(b"\x1f\x8b"):
        return raw
    try:
        raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(MAX_TABLE_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"{path}: it cannot be unpacked ({error}). Copy it again.") from None
    check_size(path, len(raw))
    return raw


def read_text(path: Path, encoding: str | None = None) -> str:
    """Read Unicode or Western European Windows text, with Unix line ends.

    Give the `encoding` of a file that we wrote, since detecting it takes longer than parsing JSON.
    """
    raw = _read_bytes(path)
    if encoding is None:
        telling = raw[:_ASCII_SAMPLE] if raw.isascii() else raw
        found = chardet.detect(telling, include_encodings=_ENCODINGS, max_bytes=MAX_TABLE_BYTES)
        encoding = codecs.lookup(found["encoding"] or "utf-8").name  # None: it has control codes
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise DataError(f"{path}: line {line} is not text. Save the file again as UTF-8.") from None
    if encoding == "cp1252" and (foreign := _NOT_WESTERN.search(text)):
        _refuse_at(path, text, foreign.start(), "is in an encoding that cannot be told")
    if "\0" in text:
        _refuse_at(path, text, text.index("\0"), "is damaged, or not text")
    newlines = io.IncrementalNewlineDecoder(None, translate=True)
    return newlines.decode(text.lstrip("\ufeff").rstrip("\x1a"), final=True)


def _refuse_at(path: Path, text: str, position: int, cause: str) -> NoReturn:
    line = text.count("\n", 0, position) + 1
    raise DataError(f"{path}: line {line} {cause}. Save the file again as UTF-8.")


def read_json(path: Path, encoding: str | None = None) -> dict[str, Any]:
    try:
        content = json.loads(read_text(path, encoding))
    except json.JSONDecodeError as error:
        raise DataError(
            f"{path}: line {error.lineno} is not valid JSON ({error.msg}). Correct the file."
        ) from None
    if not isinstance(content, dict):
        raise DataError(f"{path}: expected a JSON object in braces. Correct the file.")
    return content


def content_digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def bold_extent(path: Path) -> Extent:
    """Choose how much of a BOLD image to digest. A gzip file ends with a checksum of it all."""
    return "ends" if path.name.endswith(".gz") else "samples"


def file_digest(path: Path, extent: Extent = "whole") -> str:
    """Digest the file's content, so that a copy has the digest of its original."""
    with reading(path):
        status = path.stat()
        if status.st_size <= _SMALL_BYTES:
            return content_digest(path.read_bytes())
        return _large_digest(path, extent, status.st_size, (status.st_ino, status.st_ctime_ns))


@lru_cache(maxsize=64)  # all runs share an atlas; any write to it changes `state`
def _large_digest(path: Path, extent: Extent, size: int, state: tuple[int, int]) -> str:
    with path.open("rb", buffering=0) as stream:
        if extent == "whole":
            return hashlib.file_digest(stream, "sha256").hexdigest()[:32]
        count, length = _BLOCKS[extent]
        digest = hashlib.sha256(f"{size} 0".encode())  # the same start as in format 1
        for block in range(count):
            stream.seek(block * (size - length) // (count - 1))
            digest.update(stream.read(length))
        return digest.hexdigest()[:32]


def fingerprint(*parts: Any) -> str:
    """Digest settings and files. A `Path` anywhere among them stands for its content."""
    return content_digest(json.dumps(parts, sort_keys=True, default=file_digest).encode())


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's refusal to write `path` into a message."""
    try:
        yield
    except OSError as error:
        if error.errno is None:  # one of ours, from the code that makes the content
            raise
        raise OutputError(
            f"{path}: cannot be written ({error.strerror}). Free some space, or choose a folder "
            "that you may write to, and run the same command again."
        ) from None


def ensure_writable(folder: Path) -> None:
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()


def write_together(files: Mapping[Path, Content], outdated: Iterable[Path] = ()) -> None:
    """Write files that belong together, and delete `outdated` ones. The last vouches for the rest.

    All are staged before any is replaced, so a full disk costs nothing. The last is absent while
    the others change, so a kill never leaves it beside files that it does not describe.
    """
    staged = {path: path.with_name(f".cma-neuro-{uuid.uuid4().hex}.partial") for path in files}
    try:
        for path, content in files.items():
            with writing(path.parent):
                path.parent.mkdir(parents=True, exist_ok=True)
            with writing(path), staged[path].open("wb") as stream:
                if callable(content):
                    content(stream)
                else:
                    stream.write(content)
        with writing(path):
            if len(files) > 1:
                path.unlink(missing_ok=True)
            for old in outdated:
                old.unlink(missing_ok=True)
            for target, source in staged.items():
                source.replace(target)
    finally:
        for source in staged.values():
            with contextlib.suppress(OSError):
                source.unlink()


def write_file(path: Path, content: Content) -> Path:
    write_together({path: content})
    return path


def json_bytes(content: Any) -> bytes:
    return (json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n").encode()
