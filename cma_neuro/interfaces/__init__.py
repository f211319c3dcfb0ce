"""Nipype interfaces for each step of the analysis.

The usual chain is `ExtractROITimeSeries` and `EstimateTrialBetas` for each run, then `FitMediation`
and `WriteReport` for the study. `cma_neuro.workflows` connects them, and the steps that map voxels.

Without `output_dir`, an interface writes in its working directory, and Nipype's cache applies. With
`output_dir`, it writes BIDS derivatives there, and itself checks what is up to date. Outputs have
JSON sidecars beside them. To store or move them, take the output `out_files`, which lists them all.
"""

from cma_neuro.interfaces.group_steps import FitMediation, WriteReport
from cma_neuro.interfaces.image_step import ExtractRegionBetas
from cma_neuro.interfaces.planning_step import PlanStudy
from cma_neuro.interfaces.run_steps import (
    EstimateBetaSeries,
    EstimateTrialBetas,
    ExtractROITimeSeries,
    ScoreResponseShapes,
    WriteQualityPage,
)
from cma_neuro.interfaces.voxel_steps import (
    FitVoxels,
    PlanVoxelSearch,
    ReduceBetaSeries,
    WriteVoxelMaps,
)

__all__ = [
    "EstimateBetaSeries",
    "EstimateTrialBetas",
    "ExtractROITimeSeries",
    "ExtractRegionBetas",
    "FitMediation",
    "FitVoxels",
    "PlanStudy",
    "PlanVoxelSearch",
    "ReduceBetaSeries",
    "ScoreResponseShapes",
    "WriteQualityPage",
    "WriteReport",
    "WriteVoxelMaps",
]
