"""A trial table from anywhere, straight into FitMediation.

Usage: python workflows/table_to_report.py OUTPUT_DIR [TABLE]

Without a table, one is simulated.
"""

import sys
import tempfile
from pathlib import Path

from nipype import Node, Workflow

import cma_neuro
from cma_neuro.interfaces import FitMediation, WriteReport
from cma_neuro.simulate import simulate_trials


def init_table_wf(table, output_dir):
    fit = Node(FitMediation(trial_files=[table], output_dir=output_dir), name="fit")
    fit.inputs.label = "cma"  # a name that is given replaces the result of an earlier run
    fit.inputs.treatment = "treatment"
    fit.inputs.mediator = "mediator"
    fit.inputs.outcome = "outcome"
    fit.inputs.methods = ["nc", "h", "kkb"]
    fit.inputs.n_boot = 500
    report = Node(WriteReport(output_dir=output_dir), name="report")

    workflow = Workflow(name="table_wf")
    workflow.connect(fit, "estimates_file", report, "estimates_file")
    return workflow


if __name__ == "__main__":
    output = Path(sys.argv[1]).absolute()
    with tempfile.TemporaryDirectory() as work:
        table = Path(sys.argv[2]).absolute() if sys.argv[2:] else Path(work, "trials.csv")
        if not sys.argv[2:]:
            simulate_trials(n_participants=40).to_csv(table, index=False)
        workflow = init_table_wf(table, output)
        workflow.base_dir = work
        workflow.run()
    print(cma_neuro.load_result(output / "group" / "desc-cma_estimates.tsv"))
