"""Nipype interfaces: thin wrappers of `cma_neuro.steps`."""

from cma_neuro.interfaces.group import FitMediation, WriteReport
from cma_neuro.interfaces.participant import (
    EstimateBetaSeries,
    EstimateTrialBetas,
    ExtractROITimeSeries,
    WriteQualityPage,
)
from cma_neuro.interfaces.voxels import FitVoxels, PlanVoxelSearch, ReduceBetaSeries, WriteVoxelMaps

__all__ = [
    "EstimateBetaSeries",
    "EstimateTrialBetas",
    "ExtractROITimeSeries",
    "FitMediation",
    "FitVoxels",
    "PlanVoxelSearch",
    "ReduceBetaSeries",
    "WriteQualityPage",
    "WriteReport",
    "WriteVoxelMaps",
]
