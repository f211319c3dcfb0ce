"""Our nodes after someone else's preprocessing, with no BIDS folder.

Usage: python workflows/after_preprocessing.py OUTPUT_DIR [spm|fsl]

`realign` stands where SPM's Realign or FSL's MCFLIRT would, so that the example runs without
either: it hands on an image, and motion parameters as rp_*.txt or .par.
"""

import sys
import tempfile
from pathlib import Path

from nipype import Function, IdentityInterface, JoinNode, Node, Workflow

import cma_neuro
from cma_neuro.settings import MediationSettings, RegionSettings, TrialModel
from cma_neuro.workflows import init_group_wf, init_run_wf

STUDY = Path(__file__).absolute().parent.parent / "bids_examples" / "stop_signal"


def realign(study, participant, run, package):
    """Nipype runs this function on its own, so it holds its imports."""
    import shutil
    from pathlib import Path

    import pandas as pd

    def find(ending):
        return next(Path(study).rglob(f"sub-{participant}_*run-{run}_*{ending}"))

    motion = pd.read_csv(find("timeseries.tsv"), sep="\t")
    if package == "fsl":  # rotations first
        motion = motion.iloc[:, [3, 4, 5, 0, 1, 2]]
    motion_file = Path("scan_mcf.par" if package == "fsl" else "rp_scan.txt").absolute()
    motion.to_csv(motion_file, sep=" ", header=False, index=False)
    image = shutil.copyfile(find("bold.nii.gz"), Path("scan.nii.gz").absolute())
    return str(image), str(motion_file), str(find("events.tsv"))


def init_pipeline(output_dir, package):
    scans = Node(IdentityInterface(["participant", "run"]), name="scans")
    scans.iterables = [("participant", ["01", "02", "03", "04", "05", "06"]), ("run", ["1", "2"])]
    preprocess = Node(
        Function(function=realign, output_names=["image", "motion", "events"]), name="realign"
    )
    preprocess.inputs.trait_set(study=str(STUDY), package=package)

    # With no sidecars, the timing comes from the settings.
    run_wf = init_run_wf(
        RegionSettings(atlas=STUDY / "sourcedata" / "atlas_dseg.nii.gz"),
        TrialModel(repetition_time=2.0, slice_time_ref=0.5, confounds="motion24"),
    )
    tables = JoinNode(
        IdentityInterface(["files"]), joinsource="scans", joinfield="files", name="tables"
    )
    group_wf = init_group_wf(
        MediationSettings(
            treatment="trial_type",
            treated="stop",
            mediator="preSMA",
            outcome="M1",
            methods=["nc", "kkb"],
        ),
        output_dir=output_dir,
        label="cma",  # a name that is given replaces the result of an earlier run
    )

    labels = [("participant", "participant"), ("run", "run")]
    workflow = Workflow(name="pipeline")
    workflow.connect([
        (scans, preprocess, labels),
        (scans, run_wf, [(field, f"inputnode.{field}") for field, _ in labels]),
        (preprocess, run_wf, [("image", "inputnode.bold_file"),
                              ("motion", "inputnode.confounds_file"),
                              ("events", "inputnode.events_file")]),
        (run_wf, tables, [("outputnode.betas_file", "files")]),
        (tables, group_wf, [("files", "inputnode.trial_files")]),
    ])  # fmt: skip
    return workflow


if __name__ == "__main__":
    output = Path(sys.argv[1]).absolute()
    pipeline = init_pipeline(output, sys.argv[2] if sys.argv[2:] else "spm")
    with tempfile.TemporaryDirectory() as work:
        pipeline.base_dir = work
        pipeline.run()
    print(cma_neuro.load_result(output / "group" / "desc-cma_estimates.tsv"))
