"""The `cma-neuro-plan` command."""

import sys
from typing import Any

from pydantic import Field

from cma_neuro.cli.harness import run_command, show
from cma_neuro.cli.parser import Parser
from cma_neuro.config.declaration import FilePath, Options
from cma_neuro.config.options import FileOptions
from cma_neuro.config.simulation import DesignOptions, StatedOptions


class _Arguments(Options):
    output_dir: FilePath = Field(title="OUTPUT_DIR", description="the folder for the results")


class _PilotOptions(FileOptions):
    pilot: FilePath | None = Field(
        None, description="a study's group/*_estimates.tsv; by default values like a stop task's"
    )


PARSER = Parser(
    "cma-neuro-plan",
    "The power of kkb, bg and nc, and the chance of identifying δ, for studies of any size.",
    {
        "arguments": _Arguments,
        "files": _PilotOptions,
        "the studies to compare": DesignOptions,
        "values that replace the pilot's": StatedOptions,
    },
)


def _work(given: dict[str, Any]) -> None:
    from cma_neuro import plan
    from cma_neuro.bids.derivatives import check_folder

    root, name = given.pop("output_dir").absolute(), given.pop("name", None)
    check_folder(root)
    planned = plan(**given)
    table = planned.save(root, name)
    show(f"{planned}\n\nTable: {table}\nPlot: {table.with_suffix('.svg')}")


def main(argv: list[str] | None = None) -> int:
    return run_command(PARSER, argv, _work)


if __name__ == "__main__":
    sys.exit(main())
