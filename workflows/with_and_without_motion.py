"""Zhao and Luo's analysis of stopping, preSMA and M1, with and without motion correction.

Usage: python workflows/with_and_without_motion.py OUTPUT_DIR [BIDS_DIR ATLAS]

Head motion that is not modelled moves both regions together. That is confounding, so it should
change the estimate of δ and leave the effects as they are. Motion that follows the task does more
harm: it also shifts the treatment's effects A and C, and no δ can undo that.
"""

import sys
import tempfile
from pathlib import Path

import pandas as pd
from nipype import Workflow

import cma_neuro
from cma_neuro.bids.discovery import find_runs
from cma_neuro.settings import MediationSettings, RegionSettings, TrialModel
from cma_neuro.workflows import init_cma_wf

STUDY = Path(__file__).absolute().parent.parent / "bids_examples" / "stop_signal"
CONFOUNDS = {"without_motion": "none", "with_motion": "motion6"}
QUESTION = MediationSettings(
    treatment="trial_type",
    treated="stop",
    control="go",
    mediator="preSMA",
    outcome="M1",
    methods=["h", "m", "ts", "kkb", "bk"],
    bootstrap="wild",
    n_boot=500,
)

if __name__ == "__main__":
    output = Path(sys.argv[1]).absolute()
    study, atlas = map(Path, sys.argv[2:] or [STUDY, STUDY / "sourcedata" / "atlas_dseg.nii.gz"])
    runs, bad_runs = find_runs(study)
    if bad_runs:
        raise bad_runs[0].error

    workflow = Workflow(name="motion_comparison")
    for name, confounds in CONFOUNDS.items():
        model = TrialModel(confounds=confounds)
        regions = RegionSettings(atlas=atlas)
        study_wf = init_cma_wf(
            runs, output / name, regions, model, QUESTION, label="cma", name=name
        )
        workflow.add_nodes([study_wf])
    with tempfile.TemporaryDirectory() as work:
        workflow.base_dir = work
        workflow.run()

    results = {
        name: cma_neuro.load_result(next((output / name).glob("group/*desc-cma_estimates.tsv")))
        for name in CONFOUNDS
    }
    table = pd.concat({name: result.estimates for name, result in results.items()}, names=["data"])
    table = table.reset_index().pivot(
        index=["data", "method"], columns="parameter", values="estimate"
    )
    print(table[["delta", "A", "B", "C", "AB_product"]].round(3))
