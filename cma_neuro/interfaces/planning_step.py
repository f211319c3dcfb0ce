"""The interface that plans a study."""

from typing import Any

from nipype.interfaces.base import File

from cma_neuro.bids.derivatives import sidecar_path
from cma_neuro.config.options import PlanOptions
from cma_neuro.files.inputs import fingerprint
from cma_neuro.interfaces.base import Interface, LabelledInputSpec, OutputSpec
from cma_neuro.interfaces.option_traits import with_options
from cma_neuro.planning.plan_settings import PlanSettings
from cma_neuro.planning.power_plan import plan


@with_options(PlanOptions)
class _PlanInputSpec(LabelledInputSpec):
    estimates_file = File(
        exists=True,
        desc="The estimates of a pilot study, from FitMediation, with the other tables beside "
        "them. By default, the plan starts from values like a stop-signal task's.",
    )

    def digest_contents(self) -> str:
        pilot = self.path("estimates_file")
        return fingerprint(sidecar_path(pilot)) if pilot else ""


class _PlanOutputSpec(OutputSpec):
    power_file = File(exists=True, desc="TSV of the power, with a row for each size of study.")
    figure_file = File(exists=True, desc="SVG plot of the power against the participants.")


class PlanStudy(Interface):
    """Find the power of a study to come, and its chance of identifying the confounding δ.

    This is `cma_neuro.plan` as a Nipype interface. `cma_neuro.Plan` explains the table's columns.

    Examples
    --------
    >>> from cma_neuro.interfaces import PlanStudy
    >>> planning = PlanStudy(A=0.5, B=0.3, n_participants=[20, 40, 80])
    """

    input_spec = _PlanInputSpec
    output_spec = _PlanOutputSpec

    def compute(self) -> dict[str, Any]:
        inputs = self.inputs
        planned = plan(inputs.path("estimates_file"), **dict(inputs.settings(PlanSettings)))
        table = planned.save(inputs.destination(), inputs.given("label"))
        return {"power_file": table, "figure_file": table.with_suffix(".svg")}
