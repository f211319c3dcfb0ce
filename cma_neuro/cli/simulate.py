"""The `cma-neuro-simulate` command."""

import shlex
import sys
from dataclasses import replace
from typing import Any

from pydantic import Field

from cma_neuro.cli.harness import run_command, show
from cma_neuro.cli.parser import Parser
from cma_neuro.config.declaration import FilePath, Options, declared
from cma_neuro.config.simulation import NuisanceOptions, ScannerOptions, SizeOptions, TruthOptions


class _Arguments(Options):
    output_dir: FilePath = Field(title="OUTPUT_DIR", description="a new or empty folder")


PARSER = Parser(
    "cma-neuro-simulate",
    "Write a BIDS study with fMRIPrep-style derivatives and known truth.",
    {
        "arguments": _Arguments,
        "the study": SizeOptions,
        "the truth": TruthOptions,
        "what real brains add": NuisanceOptions,
        "the scanner": ScannerOptions,
    },
)


def _work(given: dict[str, Any]) -> None:
    from cma_neuro.simulate import STOP_SIGNAL, Nuisances, Scanner, simulate_study

    def select(group: type[Options]) -> dict[str, Any]:
        offered = declared(group).values()
        return {x.name: given[x.name] for x in offered if x.flags and x.name in given}

    study = simulate_study(
        given["output_dir"],
        replace(STOP_SIGNAL, **select(TruthOptions)),
        Scanner(**select(ScannerOptions)),
        nuisances=Nuisances(**select(NuisanceOptions)),
        **select(SizeOptions),
    )
    output, atlas = study / "derivatives/cma-neuro", study / "sourcedata/atlas_dseg.nii.gz"
    command = ["cma-neuro", study, output, "all", "--atlas", atlas]
    show(
        f"Wrote {study}. The truth is in {study / 'sourcedata/truth.json'}. To analyse it:\n\n"
        f"  {shlex.join(map(str, command))} --treated stop --control go --mediator preSMA "
        "--outcome M1"
    )


def main(argv: list[str] | None = None) -> int:
    return run_command(PARSER, argv, _work)


if __name__ == "__main__":
    sys.exit(main())
