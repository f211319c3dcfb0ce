"""The interface for single-trial beta images that another program made."""

from typing import Any

from nipype.interfaces.base import File, traits

from cma_neuro.bids.derivatives import Destination
from cma_neuro.config.declaration import declared
from cma_neuro.config.options import CheckOptions, ImageOptions, RegionOptions, TableOptions
from cma_neuro.interfaces.base import Interface, LabelledInputSpec, OutputSpec
from cma_neuro.interfaces.option_traits import with_options
from cma_neuro.participant.image_table import ImageTableJob
from cma_neuro.settings import MediationSettings, RegionSettings


@with_options(TableOptions)
@with_options(CheckOptions)
@with_options(RegionOptions)
class _ImageInputSpec(LabelledInputSpec):
    trial_file = File(
        exists=True, mandatory=True, desc="A table with one row per trial: TSV, CSV or xlsx."
    )
    image_column = traits.Str(mandatory=True, desc=declared(ImageOptions)["image_column"].sentence)

    def digest_contents(self) -> str:
        return self.job().record.identity()

    def job(self) -> ImageTableJob:
        return ImageTableJob(
            self.path("trial_file"),
            self.image_column,
            self.settings(RegionSettings).absolute(),
            Destination(self.destination(), self.given("label")),
            self.settings(MediationSettings),
            keeps_all_columns=True,  # the question is not known yet
        )


class _ImageOutputSpec(OutputSpec):
    betas_file = File(
        exists=True, desc="The table with a column for each region, and a JSON sidecar beside it."
    )


class ExtractRegionBetas(Interface):
    """Add to a table of trials each region's beta, from each trial's image.

    This is `cma_neuro.region_betas` as a Nipype interface. Its output is for the `trial_files` of
    `FitMediation` or `cma_neuro.workflows.init_group_wf`, which then know where the regions lie,
    and take the atlas's as the background. A map of voxels needs no regions.

    Examples
    --------
    >>> from nipype import Node, Workflow
    >>> from cma_neuro.interfaces import ExtractRegionBetas, FitMediation
    >>> rois = {"pain": "weights:pain_signature.nii.gz"}
    >>> betas = Node(ExtractRegionBetas(image_column="image", rois=rois), "betas")
    >>> fit = Node(FitMediation(treatment="heat", mediator="pain", outcome="rating"), "fit")
    >>> Workflow("study").connect(betas, "betas_file", fit, "trial_files")
    """

    input_spec = _ImageInputSpec
    output_spec = _ImageOutputSpec

    def compute(self) -> dict[str, Any]:
        return {"betas_file": self.inputs.job().run().path}
