"""Opening inputs, and telling whether they have changed."""

import codecs
import contextlib
import hashlib
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cma_neuro.errors import DataError, MissingInputError

_WHOLE_FILE_BYTES = 4_000_000
_END_BYTES = 65_536
# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: Any bytes decode as Windows-1252, but other code pages, and UTF-8, come out like this.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f]{4}|[ÂÃ][^\x00-\x7fÀ-ÿ]|[^\x00-\x7fÀ-ÿŠšŽžŒœ\u00a0‘’„“”«»–—…€£°µ±²³§¿¡·]"
)


def require_file(path: Path) -> Path:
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
    try:
        require_file(path)
        yield
    except PermissionError:
        raise MissingInputError(f"{path}: you may not read it. Check its permissions.") from None


def read_text(path: Path) -> str:
    """Decode by the byte-order mark, else as UTF-8, else as Western European Windows text."""
    with reading(path):
        raw = path.read_bytes()
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), "utf-8")
    start = raw[:200]
    if encoding == "utf-8" and 4 * start.count(0) > len(start):
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeError:
        text = raw.decode("cp1252", errors="replace") if encoding == "utf-8" else "\0"
        _refuse_at(path, text, _NOT_WESTERN.search(text), "is in an encoding that cannot be told")
    _refuse_at(path, text, re.search("\0", text), "is damaged, or not text")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _refuse_at(path: Path, text: str, fault: re.Match[str] | None, cause: str) -> None:
    if fault:
        line = text.count("\n", 0, fault.start()) + 1
        raise DataError(f"{path}: line {line} {cause}. Save the file again as UTF-8.")


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise DataError(
            f"{path}: line {error.lineno} is not valid JSON ({error.msg}). Correct the file."
        ) from None
    if not isinstance(content, dict):
        raise DataError(f"{path}: expected a JSON object in braces. Correct the file.")
    return content


def content_digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def file_digest(path: Path, *, timed: bool = True) -> str:
    """Changes whenever the file does, without reading a large one.

    A large file is known by its size, its time stamp and its two ends; gzip keeps a checksum of
    the whole content in the last bytes. Without `timed`, a copy has the digest of its original.
    """
    with reading(path), path.open("rb") as stream:
        status = path.stat()
        if status.st_size <= _WHOLE_FILE_BYTES:
            return content_digest(stream.read())
        start = f"{status.st_size} {status.st_mtime_ns * timed}".encode() + stream.read(_END_BYTES)
        stream.seek(-_END_BYTES, 2)
        return content_digest(start + stream.read())


def fingerprint(*parts: Any) -> str:
    """A digest of settings and files. A `Path` anywhere among them stands for its content."""
    return content_digest(json.dumps(parts, sort_keys=True, default=file_digest).encode())
