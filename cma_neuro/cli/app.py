"""The `cma-neuro` command."""

import sys
from pathlib import Path
from typing import Any, Literal

from cma_neuro.cli.harness import ON_WINDOWS, run_command
from cma_neuro.cli.parser import Parser
from cma_neuro.config import options
from cma_neuro.config.declaration import REQUIRED, option
from cma_neuro.errors import CmaError

#: The levels by their names in the BIDS execution specification.
SPECIFIED_LEVELS = {"subject": "participant", "dataset": "all"}


class _Arguments:
    bids_dir: Path = option(REQUIRED, "the raw BIDS data set, which holds the events", "BIDS_DIR")
    output_dir: Path = option(REQUIRED, "the derivatives folder to write", "OUTPUT_DIR")
    analysis_level: Literal["participant", "group", "all", "subject", "dataset"] = option(
        REQUIRED, "trial betas, the mediation, or both; subject is participant, and dataset is all"
    )


PARSER = Parser(
    "cma-neuro",
    "Mediation analysis of task fMRI, from a BIDS study and its fMRIPrep derivatives to a report.",
    {
        "arguments": _Arguments,
        "which runs": options.SelectionOptions,
        "regions": options.RegionOptions,
        "trial model": options.TrialModelOptions,
        "the question": options.StudyQuestionOptions,
        "estimation": options.EstimationOptions,
        "processing the study": options.StudyOptions,
        "running": options.RunningOptions,
    },
)


def _work(given: dict[str, Any]) -> None:
    if sys.platform == "win32":
        raise CmaError(ON_WINDOWS)
    from cma_neuro.cli.study import StudyCommand

    level = given["analysis_level"]
    StudyCommand(given | {"analysis_level": SPECIFIED_LEVELS.get(level, level)}).run()


def main(argv: list[str] | None = None) -> int:
    return run_command(PARSER, argv, _work)


if __name__ == "__main__":
    sys.exit(main())
