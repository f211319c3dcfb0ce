"""The `cma-neuro` command."""

import sys
from typing import Any, Literal

from pydantic import Field

from cma_neuro.cli.harness import ON_WINDOWS, run_command
from cma_neuro.cli.parser import Parser
from cma_neuro.config import options
from cma_neuro.config.declaration import FilePath, Options
from cma_neuro.errors import CmaError

#: The levels by their names in the BIDS execution specification.
SPECIFIED_LEVELS = {"subject": "participant", "dataset": "all"}


class _Arguments(Options):
    bids_dir: FilePath = Field(title="BIDS_DIR", description="the raw data set, with the events")
    output_dir: FilePath = Field(title="OUTPUT_DIR", description="the derivatives folder to write")
    analysis_level: Literal["participant", "group", "all", "subject", "dataset"] = Field(
        description="trial betas, the mediation, or both; subject is participant, and dataset all"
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
