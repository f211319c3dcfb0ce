"""The `cma-neuro-simulate` command."""

import shlex
import sys
from pathlib import Path
from typing import Any

from cma_neuro.cli.harness import run_command, show
from cma_neuro.cli.parser import Parser
from cma_neuro.config.declaration import REQUIRED, declared, option


class _Arguments:
    output_dir: Path = option(REQUIRED, "a new or empty folder", "OUTPUT_DIR")


class SizeOptions:
    n_participants: int = option(40, "participants", flags=["--participants"], at_least=1)
    n_runs: int = option(4, "runs for each participant", flags=["--runs"], at_least=1)
    n_trials: int = option(60, "trials in each run", flags=["--trials"], at_least=1)
    n_bystanders: int = option(
        2, "further regions that respond but do not mediate", flags=["--bystanders"], at_least=0
    )
    n_background: int = option(
        0,
        "further regions with shared background activity, of which bg needs 40. With any, the "
        "brain has two hemispheres and a parcelled cortex",
        flags=["--background-regions"],
        at_least=0,
    )
    seed: int = option(0, "seeds everything", flags=["--random-seed", "--seed"], at_least=0)


class TruthOptions:
    A: float = option(0.5, "effect of stopping on preSMA", flags=["--a"])
    B: float = option(0.8, "effect of preSMA on M1", flags=["--b"])
    C: float = option(-0.2, "direct effect of stopping on M1", flags=["--c"])
    delta: float = option(-0.45, "correlation of the errors of preSMA and M1")


class NuisanceOptions:
    gain: tuple[float, ...] = option(
        (0.0, 0.0),
        "vascular gain: the spread of its logarithm between participants, and between runs",
        "SD",
        at_least=0,
    )
    shared_response: tuple[float, ...] = option(
        (0.0, 0.0),
        "a response that all regions share: its spread between participants, and between runs",
        "SD",
        at_least=0,
    )
    fading: float = option(0.0, "how much responses fall from one run to the next", "SHARE")
    group_difference: float = option(
        0.0, "added to A and C in half of the participants, whom participants.tsv calls patients"
    )
    block_length: int = option(1, "trials in a block of one condition", at_least=1)
    noise_spread: float = option(
        0.0, "spread between participants of the logarithm of their errors' size", "SD", at_least=0
    )
    bad_runs: float = option(
        0.0, "the runs whose errors are five times as large", "SHARE", at_least=0, at_most=1
    )
    driven_regions: int = option(0, "background regions that the mediator drives", at_least=0)
    unmoved_regions: int = option(0, "background regions that do not respond", at_least=0)
    attended_regions: int = option(
        0, "background regions whose responses attention scales along with M1's", at_least=0
    )


class ScannerOptions:
    repetition_time: float = option(2.0, "time between volumes", "SECONDS", at_least=0.1)
    slice_time_ref: float = option(0.5, "where in the TR the volumes are sampled", "SHARE")
    noise: float = option(0.2, "standard deviation of each region's noise", "PERCENT", at_least=0)
    autocorrelation: float = option(0.3, "correlation of the noise from one volume to the next")
    motion: float = option(0.1, "how far the head moves after a stop trial", "MM", at_least=0)
    voxel_size: float = option(12.0, "edge of a voxel", "MM", at_least=2)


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
    from dataclasses import replace

    from cma_neuro.simulate import STOP_SIGNAL, Nuisances, Scanner, simulate_study

    def values(group: type) -> dict[str, Any]:
        return {name: given.get(name, each.default) for name, each in declared(group).items()}

    truth, scanner = replace(STOP_SIGNAL, **values(TruthOptions)), Scanner(**values(ScannerOptions))
    nuisances = Nuisances(**values(NuisanceOptions))
    study = simulate_study(
        given["output_dir"], truth, scanner, **values(SizeOptions), nuisances=nuisances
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
