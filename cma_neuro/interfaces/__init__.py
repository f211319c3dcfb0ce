"""Nipype interfaces for each step of the analysis.

The usual chain is `ExtractROITimeSeries` and `EstimateTrialBetas` for each run, then `FitMediation`
and `WriteReport` for the study. `cma_neuro.workflows` connects them, and the steps that map voxels.

Without `output_dir`, an interface writes in its working directory, and Nipype's cache applies. With
`output_dir`, it writes BIDS derivatives there, and itself checks what is up to date. Outputs have
JSON sidecars beside them. To store or move them, take the output `out_files`, which lists them all.
"""

from cma_neuro.interfaces.first_level import (
    EstimateBetaSeries,
    EstimateTrialBetas,
    ExtractRegionBetas,
    ExtractROITimeSeries,
    ScoreResponseShapes,
    WriteQualityPage,
)
from cma_neuro.interfaces.group import (
    FitMediation,
    FitVoxels,
    PlanStudy,
    PlanVoxelSearch,
    ReduceBetaSeries,
    WriteReport,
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
