"""Writes that either happen whole or leave the old file as it was."""

import contextlib
import json
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

from cma_neuro.errors import OutputError

#: Bytes, or a function that streams them into an open file.
Content = bytes | Callable[[BinaryIO], None]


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
