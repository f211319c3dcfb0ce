"""Nipype workflows. The command line runs these same ones."""

from cma_neuro.workflows.group import init_group_wf
from cma_neuro.workflows.run import init_run_wf
from cma_neuro.workflows.study import init_cma_wf

__all__ = ["init_cma_wf", "init_group_wf", "init_run_wf"]
