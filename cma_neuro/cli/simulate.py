"""The `cma-neuro-simulate` command."""

import shlex
import sys
from dataclasses import fields, replace
from typing import Any

from cma_neuro.cli.harness import run_command
from cma_neuro.cli.options import simulate_parser


def _work(options: dict[str, Any]) -> None:
    from cma_neuro.simulate import STOP_SIGNAL, Scanner, simulate_study

    def take(template: Any) -> Any:
        return replace(
            template,
            **{
                each.name: options.pop(each.name)
                for each in fields(template)
                if each.name in options
            },
        )

    population, scanner = take(STOP_SIGNAL), take(Scanner())
    study = simulate_study(population=population, scanner=scanner, **options)
    command = [
        "cma-neuro",
        study,
        study / "derivatives/cma-neuro",
        "all",
        "--atlas",
        study / "sourcedata/atlas_dseg.nii.gz",
    ]
    print(
        f"Wrote {study}. The truth is in {study / 'sourcedata/truth.json'}. To analyse it:\n\n"
        f"  {shlex.join(map(str, command))} --treated stop --control go --mediator preSMA "
        "--outcome M1"
    )


def main(argv: list[str] | None = None) -> int:
    return run_command(simulate_parser(), argv, _work)


if __name__ == "__main__":
    sys.exit(main())
