"""From a saved analysis to its report."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from cma_neuro.bids.derivatives import GroupOutputs, read_sidecar, sidecar_path
from cma_neuro.errors import DataError
from cma_neuro.files.atomic import write_together
from cma_neuro.files.inputs import fingerprint
from cma_neuro.group.inputs.run_tables import run_tables
from cma_neuro.group.result import load_result
from cma_neuro.participant.image_table import image_tables
from cma_neuro.version import __version__

_HEAD_BYTES = 100_000


def prepare_report() -> None:
    """Load the libraries and templates that any report needs."""
    from cma_neuro.report import group_page, html  # noqa: F401

    html.compile_templates()


@dataclass(frozen=True)
class ReportJob:
    estimates: Path
    root: Path

    @cached_property
    def outputs(self) -> GroupOutputs:
        return replace(GroupOutputs.of_estimates(self.estimates), root=self.root)

    @cached_property
    def fingerprint(self) -> str:
        return fingerprint(__version__, sidecar_path(self.estimates))

    def _recorded(self, key: str) -> str:
        """The page has no sidecar; its head says what it was made from."""
        if not self.outputs.report.is_file():
            return ""
        with self.outputs.report.open(encoding="utf-8", errors="replace") as page:
            found = re.search(f'<meta name="{key}" content="([^"]*)"', page.read(_HEAD_BYTES))
        return found[1] if found else ""

    def figure_files(self) -> list[Path]:
        return [self.outputs.figure(name) for name in re.findall(r"\w+", self._recorded("figures"))]

    def is_current(self) -> bool:
        return self._recorded("fingerprint") == self.fingerprint and all(
            map(Path.is_file, self.figure_files())
        )

    def run(self, n_jobs: int = 1) -> Path:
        if self.is_current():
            return self.outputs.report
        from cma_neuro.report.group_page import render_group  # matplotlib is slow to import
        from cma_neuro.report.study_figures import StudyFiles

        source, about = GroupOutputs.of_estimates(self.estimates), read_sidecar(self.estimates)
        paths = [source.root / name for name in about.get("TrialTables", [])]
        runs = run_tables(filter(Path.is_file, paths))
        fingerprints = {run.record.fingerprint for run in runs}
        if not fingerprints.issubset(about.get("RunFingerprints", fingerprints)):
            raise DataError(
                f"{self.estimates}: its trial tables have been made again since, so a report would "
                "describe other data. Run the group level again."
            )
        study = StudyFiles(source, runs, next(iter(image_tables(paths)), None))
        result = load_result(self.estimates).as_shown()
        page, figures = render_group(result, study, self.fingerprint, n_jobs)
        files = {self.outputs.figure(name): svg for name, svg in figures.items()}
        write_together(files | {self.outputs.report: page.encode()}, self.outputs.figures())
        return self.outputs.report
