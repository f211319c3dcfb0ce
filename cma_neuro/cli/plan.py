"""The `cma-neuro-plan` command."""

import sys
from pathlib import Path
from typing import Any

from cma_neuro.cli.harness import run_command, scratch_folder, show
from cma_neuro.cli.parser import Parser
from cma_neuro.config import options
from cma_neuro.config.declaration import REQUIRED, declared, option


class _Arguments:
    output_dir: Path = option(REQUIRED, "the folder for the table and the plot", "OUTPUT_DIR")


class _FileOptions:
    pilot: Path | None = option(
        None, "a fitted study's group/*_estimates.tsv", usual="values like a stop-signal task's"
    )
    name: str | None = option(
        None,
        "a name for the plan in its file names; an earlier plan of that name is replaced",
        "LABEL",
        usual="the first of cma, cma2, cma3, ... that no other plan has",
    )
    config: Path | None = option(None, declared(options.RunningOptions)["config"].help)


PARSER = Parser(
    "cma-neuro-plan",
    "The power of kkb, bg and nc, and the chance of identifying δ, for studies of any size.",
    {
        "arguments": _Arguments,
        "files": _FileOptions,
        "the studies to compare": options.DesignOptions,
        "values that replace the pilot's": options.StatedOptions,
    },
)


def _work(given: dict[str, Any]) -> None:
    from cma_neuro import plan
    from cma_neuro.bids.derivatives import check_folder

    root, name = given.pop("output_dir").absolute(), given.pop("name", None)
    check_folder(root)
    planned = plan(**given)
    with scratch_folder(None):
        table = planned.save(root, name)
    show(f"{planned}\n\nTable: {table}\nPlot: {table.with_suffix('.svg')}")


def main(argv: list[str] | None = None) -> int:
    return run_command(PARSER, argv, _work)


if __name__ == "__main__":
    sys.exit(main())
