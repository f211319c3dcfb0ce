"""The options of `cma-neuro`, as checked settings."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cma_neuro.bids.derivatives import Destination
from cma_neuro.bids.discovery import default_derivatives
from cma_neuro.config.options import StudyQuestionOptions
from cma_neuro.errors import MissingInputError, OutputError, UsageError
from cma_neuro.files.inputs import file_digest, read_text
from cma_neuro.settings import MediationSettings, RegionSettings, RunSelection, TrialModel


@dataclass(frozen=True)
class Request:
    bids_dir: Path
    derivatives: Path
    output_dir: Path
    selection: RunSelection
    regions: RegionSettings
    model: TrialModel
    question: MediationSettings | None  #: None at the participant level
    label: str | None

    @classmethod
    def from_options(cls, options: dict[str, Any]) -> "Request":
        bids_dir, output_dir = (_absolute(options[name]) for name in ("bids_dir", "output_dir"))
        if not bids_dir.is_dir():
            raise MissingInputError(f"{bids_dir}: the BIDS folder does not exist. Check the path.")
        derivatives = _absolute(options.get("derivatives") or default_derivatives(bids_dir))
        for folder in filter(None, (output_dir, options.get("work_dir"))):
            _refuse_inputs(folder, bids_dir, derivatives)

        regions = RegionSettings.from_options(options).absolute()
        question = None
        if options["analysis_level"] != "participant":
            if missing := [f"--{name}" for name in ("mediator", "outcome") if name not in options]:
                raise UsageError(
                    f"The group level needs {' and '.join(missing)}: "
                    "a region, or a numeric column of the events."
                )
            usual = {"treatment": StudyQuestionOptions.treatment}
            question = MediationSettings.from_options(usual | options)
        label = Destination(output_dir, options.get("name")).name
        files = [str(regions.atlas)] if regions.atlas else list(regions.rois.values())
        filters = ("participant_label", "session_label")
        selection = RunSelection.from_options(
            options | {name: _read_labels(options.get(name, ())) for name in filters},
            cifti=any(x.endswith((".dlabel.nii", ".dscalar.nii")) for x in files),
            gifti=any(x.endswith((".gii", ".annot")) for x in files),
            own_masks=regions.brain_mask is None,
        )
        model = TrialModel.from_options(options)
        return cls(bids_dir, derivatives, output_dir, selection, regions, model, question, label)

    @property
    def subset(self) -> str:
        """The filters that chose a part of the study, as text. It is empty for the whole."""
        selection = self.selection
        filters = selection.bids_filter_file and file_digest(selection.bids_filter_file)
        parts = sorted(selection.participant_label), sorted(selection.session_label), filters
        return str(parts) if any(parts) else ""

    @property
    def datasets(self) -> dict[str, str]:
        roots = {"raw": self.bids_dir, "preprocessed": self.derivatives, "": self.output_dir}
        return {name: str(root) for name, root in roots.items()}


def _absolute(path: Path) -> Path:
    return path.expanduser().resolve()


def _read_labels(entries: Iterable[str]) -> list[str]:
    """Replace each file among the entries by the labels that it lists. No label has a . or a /."""
    labels = []
    for entry in entries:
        is_file = Path(entry).is_file() or "." in entry or "/" in entry
        listed = read_text(Path(entry)).split() if is_file else [entry]
        if not listed:
            raise UsageError(f"{entry}: it lists no label. Write one on each line.")
        labels += listed
    return labels


def _refuse_inputs(folder: Path, bids_dir: Path, derivatives: Path) -> None:
    """Inside the raw data, only places that BIDS does not read as data will do."""
    folder = _absolute(folder)
    in_raw = folder.is_relative_to(bids_dir) and (
        folder == bids_dir or folder.relative_to(bids_dir).parts[0].startswith("sub-")
    )
    if in_raw or (folder.is_relative_to(derivatives) and derivatives != bids_dir):
        raise OutputError(
            f"{folder}: this is part of the input, which is never written to. "
            f"Use, for example, {bids_dir / 'derivatives' / 'cma-neuro'}."
        )
