"""Factories of Nipype workflows. The command `cma-neuro` runs these same ones.

`init_run_wf` takes one run from its BOLD file to a table of trial betas. `init_group_wf` takes such
tables to the estimates and the report. `init_cma_wf` joins the two for a whole BIDS study. Their
options are the objects of `cma_neuro.settings`.
"""

from cma_neuro.workflows.factories import init_cma_wf, init_group_wf, init_run_wf

__all__ = ["init_cma_wf", "init_group_wf", "init_run_wf"]
