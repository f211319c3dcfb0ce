"""The derivatives folder: its description, its file names and its sidecars."""

import contextlib
import itertools
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cma_neuro.config.options import ANALYSIS_NAME
from cma_neuro.errors import CmaError, DataError, OutputError, UsageError
from cma_neuro.io.files import (
    Content,
    content_digest,
    ensure_writable,
    json_bytes,
    read_json,
    write_file,
    write_together,
    writing,
)
from cma_neuro.version import FORMAT_VERSION, __version__

NAME = "cma-neuro"
#: The BIDS standard has no names for these.
_IGNORED = (
    "*.html",
    "logs",
    "figures",
    "group",
    "*_desc-roi_timeseries.*",
    "*_desc-roi_dseg.*",
    "*_desc-mean_boldref.*",
    "*_desc-trials_*",
    "*_desc-skipped_run.json",
)


@dataclass(frozen=True)
class _RunFile:
    """An attribute of `RunOutputs` that gives the path of one of the run's files."""

    ending: str

    def __get__(self, run: "RunOutputs", owner: type) -> Path:
        return run.prefix.with_name(f"{run.prefix.name}_desc-{self.ending}")


@dataclass(frozen=True)
class RunOutputs:
    """The files of one run. `prefix` is its folder and its source's entities."""

    prefix: Path

    timeseries = _RunFile("roi_timeseries.tsv")
    regions = _RunFile("roi_dseg.nii.gz")
    mean_image = _RunFile("mean_boldref.nii.gz")
    betas = _RunFile("trials_betas.tsv")
    design = _RunFile("trials_design.tsv")
    beta_series = _RunFile("trials_betaseries.nii.gz")
    region_betas = _RunFile("regions_betas.tsv")  #: of beta images from elsewhere
    skipped = _RunFile("skipped_run.json")

    @classmethod
    def beside(cls, file: Path) -> "RunOutputs":
        return cls(file.with_name(file.name.rpartition("_desc-")[0] or file.name.partition(".")[0]))


@dataclass(frozen=True)
class GroupOutputs:
    """The files of one group analysis."""

    root: Path
    name: str
    task: str | None = None
    folder: str = "group"  #: of the tables and maps, which a DataSink may have put elsewhere

    @classmethod
    def from_estimates(cls, path: Path) -> "GroupOutputs":
        match = re.fullmatch(r"(?:task-([^_]+)_)?desc-([^_]+)_estimates\.(?:tsv|json)", path.name)
        if match is None:
            raise UsageError(
                f"{path}: expected a file [task-X_]desc-<name>_estimates.tsv, as the group "
                "level writes."
            )
        return cls(path.parent.parent, match[2], match[1], path.parent.name)

    @property
    def stem(self) -> str:
        return (f"task-{self.task}_" if self.task else "") + f"desc-{self.name}"

    def table(self, name: str) -> Path:
        return self.root / self.folder / f"{self.stem}_{name.replace('_', '')}.tsv"

    def image(self, statistic: str, method: str | None = None) -> Path:
        by = f"_method-{method}" if method else ""
        return self.root / self.folder / f"{self.stem}{by}_stat-{statistic}_statmap.nii.gz"

    @property
    def image_betas(self) -> RunOutputs:
        """Where the regions' betas go, if the trials come as images."""
        return RunOutputs(self.root / "betas" / self.name)

    def figure(self, name: str) -> Path:
        return self.root / "figures" / f"{self.stem}_{name}.svg"

    @property
    def report(self) -> Path:
        return self.root / f"{self.stem}_report.html"

    def figures(self) -> list[Path]:
        """List the report's figures that are there now."""
        ours = re.compile(rf"{re.escape(self.stem)}_[a-z]+\d*")
        return sorted(path for path in self.root.glob("figures/*.svg") if ours.fullmatch(path.stem))


@dataclass(frozen=True)
class Destination:
    """Where an analysis is to be saved.

    A `name` that the user gave replaces whatever has it. Without one, the analysis gets the first
    of cma, cma2, cma3, ... that is not taken, so that no other analysis is lost.
    """

    root: Path
    name: str | None = None
    task: str | None = None

    def __post_init__(self) -> None:
        if self.name is not None and not re.fullmatch(r"[a-zA-Z0-9+]+", self.name):
            raise UsageError(
                f"The name {self.name!r} cannot be a BIDS label. Use only letters, digits and +."
            )

    def choose(self, is_taken: Callable[[GroupOutputs], bool]) -> GroupOutputs:
        """Return the outputs under the given name, or else the first default one that is free."""
        if self.name is not None:
            return GroupOutputs(self.root, self.name, self.task)
        suffixes = itertools.chain([""], map(str, itertools.count(2)))
        candidates = (GroupOutputs(self.root, ANALYSIS_NAME + x, self.task) for x in suffixes)
        return next(itertools.filterfalse(is_taken, candidates))

    @contextlib.contextmanager
    def reserve(self, is_taken: Callable[[GroupOutputs], bool]) -> Iterator[GroupOutputs]:
        """Choose the outputs, and keep other processes from choosing until they are written."""
        from filelock import FileLock  # slow to import

        with writing(self.root), FileLock(self.root / ".lock"):
            yield self.choose(is_taken)


@dataclass(frozen=True)
class Question:
    """What an analysis asked, and of which tables. Its sidecar records both."""

    digest: str
    tables: Sequence[str] = ()  #: by their paths from the output folder

    def conflicts_with(self, output: Path) -> bool:
        """Tell whether `output` answers another question, or this one of tables now left out."""
        if not sidecar_path(output).exists():
            return False
        try:
            stored = read_json(sidecar_path(output), "utf-8")
        except DataError:
            return True
        is_covered = set(stored.get("TrialTables", [])) <= set(self.tables)
        return not (is_covered and stored.get("Question") == self.digest)

    def finds_taken(self, outputs: GroupOutputs) -> bool:
        """Tell whether saving under these names would replace another question's estimates."""
        return self.conflicts_with(outputs.table("estimates"))


def sidecar_path(path: Path) -> Path:
    return path.with_name(re.sub(r"\.(nii\.gz|\w+)$", "", path.name) + ".json")


def stamp(content: Mapping[str, Any]) -> bytes:
    return json_bytes({**content, "FormatVersion": FORMAT_VERSION, "SoftwareVersion": __version__})


def read_sidecar(path: Path) -> dict[str, Any]:
    """Read the sidecar of one of our files."""
    content = read_json(sidecar_path(path), "utf-8")
    if content.get("FormatVersion", 0) > FORMAT_VERSION:
        raise DataError(
            f"{path}: a newer release of cma-neuro ({content.get('SoftwareVersion')}) wrote it. "
            "Upgrade to read it."
        )
    return content


def write_with_sidecar(
    main: Path,
    files: Mapping[Path, Content],
    sidecar: Mapping[str, Any],
    outdated: Iterable[Path] = (),
) -> None:
    """Write a step's files. The sidecar of `main` goes last, and lists them all."""
    digests = {
        os.path.relpath(path, main.parent): None if callable(content) else content_digest(content)
        for path, content in files.items()
    }
    earlier = []  # such as the maps of an analysis of the same name
    with contextlib.suppress(CmaError):
        earlier = [
            main.parent / name for name in read_json(sidecar_path(main), "utf-8").get("Files", {})
        ]
    write_together(
        {**files, sidecar_path(main): stamp({**sidecar, "Files": digests})},
        [*outdated, *(old for old in earlier if old.parent == main.parent and old not in files)],
    )


def list_files(main: Path) -> list[Path]:
    """List an output, and if its step left a sidecar, that and the step's other files."""
    sidecar = sidecar_path(main)
    if not sidecar.is_file():
        return [main]
    others = [main.parent / name for name in read_json(sidecar).get("Files", {})]
    return list(dict.fromkeys([main, sidecar, *others]))


def current_sidecar(main: Path, fingerprint: str) -> dict[str, Any] | None:
    """Read a step's sidecar, if it has this fingerprint and its files are all untouched."""
    with contextlib.suppress(CmaError, OSError):
        sidecar = read_json(sidecar_path(main), "utf-8")
        if sidecar.get("Fingerprint") == fingerprint and all(
            (main.parent / name).is_file()
            if digest is None
            else content_digest((main.parent / name).read_bytes()) == digest
            for name, digest in sidecar["Files"].items()
        ):
            return sidecar
    return None


def source_uris(paths: Iterable[Path | None], datasets: Mapping[str, str]) -> list[str]:
    """Give BIDS URIs of the files in one of `datasets`. The name "" is the output itself."""
    roots = {name: os.path.normpath(root) + os.sep for name, root in datasets.items()}
    uris = []
    for path in map(str, filter(None, paths)):
        if holders := [name for name, root in roots.items() if path.startswith(root)]:
            name = max(holders, key=lambda name: len(roots[name]))  # one may hold another
            uris.append(f"bids:{name}:{path.removeprefix(roots[name])}".replace(os.sep, "/"))
    return uris


def check_folder(root: Path) -> dict[str, Any]:
    """Refuse a folder that cannot be written, or is another data set's. Returns its description."""
    path = root / "dataset_description.json"
    existing = read_json(path) if path.is_file() else {}
    makers = [
        each.get("Name") for each in existing.get("GeneratedBy", []) if isinstance(each, dict)
    ]
    if existing and NAME not in makers:
        raise OutputError(
            f"{root}: this folder holds another data set ({existing.get('Name')}). "
            "Choose an output folder of its own."
        )
    ensure_writable(next(folder for folder in (root, *root.absolute().parents) if folder.exists()))
    return existing


def prepare_folder(root: Path, datasets: Mapping[str, str] | None = None) -> None:
    """Make `root` a derivatives data set, keeping what its description already says."""
    path = root / "dataset_description.json"
    existing = check_folder(root)
    links = {name: link for name, link in (datasets or {}).items() if name}
    ours = {
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": NAME, "Version": __version__}],
        "DatasetLinks": existing.get("DatasetLinks", {}) | links,
    }
    description = {"Name": NAME} | existing | ours
    if description != existing:
        write_file(path, json_bytes(description))
    ignore = root / ".bidsignore"
    lines = ignore.read_text().splitlines() if ignore.is_file() else []
    if not set(_IGNORED) <= set(lines):
        write_file(ignore, ("\n".join(dict.fromkeys([*lines, *_IGNORED])) + "\n").encode())
