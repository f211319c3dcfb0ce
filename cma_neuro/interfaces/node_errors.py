"""Our errors as data: Nipype keeps only an exception's text, so a node leaves a record of it."""

import contextlib
import errno
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from cma_neuro.errors import CmaError, OutputError, error_for_code
from cma_neuro.files.atomic import json_bytes, write_file
from cma_neuro.files.inputs import read_json

_ERROR_FILE = "cma_neuro_error.json"


class Failure(NamedTuple):
    run: Path | None  #: a file of the run that failed
    error: CmaError


def inside_node() -> bool:
    """Whether the working directory is that of a running node."""
    return Path("_node.pklz").exists()


@contextlib.contextmanager
def record_errors(run_file: str | None) -> Iterator[None]:
    """Inside a node, leave an error of ours in its folder before Nipype turns it into text."""
    try:
        yield
    except CmaError as error:
        _write_record(error, run_file)
        raise
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            message = (
                f"{Path.cwd()}: a file cannot be written ({error.strerror}). Free some space "
                "there, or choose another with --work-dir, and run the same command again."
            )
            _write_record(OutputError(message), run_file)
        raise


def _write_record(error: CmaError, run_file: str | None) -> None:
    if inside_node():
        record = {"code": error.exit_code, "message": str(error), "run": run_file}
        with contextlib.suppress(OSError):
            write_file(Path(_ERROR_FILE), json_bytes(record))


def read_failures(node_folder: Path) -> list[Failure]:
    """Read the errors that a node recorded, or the parts of a MapNode."""
    return [
        Failure(each["run"] and Path(each["run"]), error_for_code(each["code"], each["message"]))
        for each in map(read_json, sorted(node_folder.rglob(_ERROR_FILE)))
    ]
