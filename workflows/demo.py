"""Simulate a study, analyse it, and print the estimates beside the truth.

Usage: python workflows/demo.py FOLDER [PARTICIPANTS]

preSMA acts on M1, and drives six other regions. Attention scales M1 together with five more
regions, none of which acts on it. The demo asks about preSMA and about one of those five,
first by the default methods and then by the estimators of Zhao and Luo's paper.

With the usual 40 participants the folder takes about 450 MB.
"""

import json
import sys
from pathlib import Path

import pandas as pd

import cma_neuro
from cma_neuro.cli import app
from cma_neuro.simulate import Nuisances, Scanner, simulate_study

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    study, output = folder / "study", folder / "derivatives"
    if not (study / "dataset_description.json").exists():
        print(f"Simulating a stop-signal study in {study}", flush=True)
        simulate_study(
            study,
            scanner=Scanner(voxel_size=6),
            n_participants=int(sys.argv[2]) if sys.argv[2:] else 40,
            n_bystanders=0,
            n_background=60,
            nuisances=Nuisances(driven_regions=6, unmoved_regions=30, attended_regions=5),
        )

    atlas = study / "sourcedata" / "atlas_dseg.nii.gz"
    attended = pd.read_csv(atlas.with_name("atlas_dseg.tsv"), sep="\t")["name"].iloc[-1]
    question = f"--treated stop --control go --mediator preSMA {attended} --outcome M1"
    options = ["--atlas", str(atlas), *question.split()]
    for level, more in (("all", ""), ("group", "--methods paper --name paper")):
        if code := app.main([str(study), str(output), level, *options, *more.split()]):
            sys.exit(code)

    result = cma_neuro.load_result(output / "group" / "task-stop_desc-cma_estimates.tsv")
    paper = cma_neuro.load_result(output / "group" / "task-stop_desc-paper_estimates.tsv")
    truth = json.loads((study / "sourcedata" / "truth.json").read_text())
    slopes = pd.concat([result.estimates, paper.estimates]).query("parameter == 'B'")
    table = slopes.pivot_table(index="mediator", columns="method", values="estimate")
    table = table.loc[["preSMA", attended], [*result.description.methods, "h", "m", "ts"]]
    table.insert(0, "truth", [truth["B"], 0])
    table["evidence"] = result.verdicts.set_index("mediator")["evidence"]
    print("\nB, each region's effect on M1, beside the truth. Only preSMA acts on M1. The other")
    print("region shares attention with it, which gives it a slope but not the grade 'specific'.")
    print("The scanner's noise in preSMA makes its slope too small for quiet and bg.")
    print("h, m and ts are Zhao and Luo's estimators, from a second run with --methods paper.\n")
    print(table.rename_axis(index=None, columns=None).round(2).to_string())
    print(f"\nOpen {(output / 'task-stop_desc-cma_report.html').absolute()}")
