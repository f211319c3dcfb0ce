"""Writing an analysis's report, unless it is current. This module is light: it draws nothing."""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from cma_neuro.bids.derivatives import Destination, GroupOutputs, read_sidecar, sidecar_path
from cma_neuro.config.options import ANALYSIS_NAME
from cma_neuro.errors import DataError
from cma_neuro.first_level.beta_images import image_tables
from cma_neuro.group.inputs.run_tables import run_tables
from cma_neuro.group.result import load_result
from cma_neuro.io.files import fingerprint, write_together
from cma_neuro.version import __version__

if TYPE_CHECKING:
    from cma_neuro.reporting.study_figures import StudyFiles

_HEAD_BYTES = 100_000


@dataclass(frozen=True)
class ReportJob:
    """Writes the report of the analysis whose table is `estimates` into the folder `root`."""

    estimates: Path
    root: Path

    @cached_property
    def _destination(self) -> Destination:
        """A report has its analysis's name. In another folder, a default name may be taken."""
        source = GroupOutputs.from_estimates(self.estimates)
        is_default = re.fullmatch(rf"{ANALYSIS_NAME}\d*", source.name)
        is_elsewhere = source.root.resolve() != self.root.resolve()
        return Destination(
            self.root, None if is_default and is_elsewhere else source.name, source.task
        )

    def _is_taken(self, outputs: GroupOutputs) -> bool:
        if outputs.report.exists():
            return _read_meta(outputs.report, "fingerprint") != self.fingerprint
        return outputs.table("estimates").exists()

    @property
    def outputs(self) -> GroupOutputs:
        """The files that hold this report, or that would if it were written now."""
        return self._destination.choose(self._is_taken)

    @cached_property
    def fingerprint(self) -> str:
        """A digest of all that the report is made from."""
        return fingerprint(__version__, sidecar_path(self.estimates))

    def figure_files(self) -> list[Path]:
        """List the figures that the written report names in its head."""
        outputs = self.outputs
        return list(map(outputs.figure, re.findall(r"\w+", _read_meta(outputs.report, "figures"))))

    def is_current(self) -> bool:
        """Say whether the report and its figures are there, and show this analysis."""
        is_same = _read_meta(self.outputs.report, "fingerprint") == self.fingerprint
        return is_same and all(map(Path.is_file, self.figure_files()))

    def run(self) -> Path:
        """Write the report unless it is current, and return its path."""
        if self.is_current():
            return self.outputs.report
        # This imports matplotlib, which is slow and writes to the home folder.
        from cma_neuro.reporting.pages import render_group

        result = load_result(self.estimates).as_shown()
        page, figures = render_group(result, self._find_study(), self.fingerprint)
        with self._destination.reserve(self._is_taken) as outputs:
            files = {outputs.figure(name): svg for name, svg in figures.items()}
            write_together(files | {outputs.report: page.encode()}, outputs.figures())
        return outputs.report

    def _find_study(self) -> "StudyFiles | None":
        """Find the files that the trial tables were made from; a plain table has none."""
        source, about = GroupOutputs.from_estimates(self.estimates), read_sidecar(self.estimates)
        paths = [source.root / name for name in about.get("TrialTables", [])]
        runs = run_tables(filter(Path.is_file, paths))
        fingerprints = {run.record.fingerprint for run in runs}
        if not fingerprints.issubset(about.get("RunFingerprints", fingerprints)):
            raise DataError(
                f"{self.estimates}: its trial tables have been made again since, so a report would "
                "describe other data. Run the group level again."
            )
        images = next(iter(image_tables(paths)), None)
        if not (runs or images or about["Analysis"].get("voxels")):
            return None
        from cma_neuro.reporting.study_figures import StudyFiles  # nibabel is slow to import

        return StudyFiles(source, runs, images)


def _read_meta(page: Path, key: str) -> str:
    """Read a meta tag of a report, whose head says what it was made from. It has no sidecar."""
    if not page.is_file():
        return ""
    with page.open(encoding="utf-8", errors="replace") as stream:
        found = re.search(f'<meta name="{key}" content="([^"]*)"', stream.read(_HEAD_BYTES))
    return found[1] if found else ""
