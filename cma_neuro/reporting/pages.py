"""The group's report: one HTML file that needs nothing else."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import matplotlib.style
from matplotlib.figure import Figure

from cma_neuro.errors import UsageError
from cma_neuro.figures.by_name import plot_finding
from cma_neuro.figures.style import svg_address, svg_bytes
from cma_neuro.formatting import list_inputs
from cma_neuro.group.findings import Finding, Findings
from cma_neuro.group.result import MediationResult
from cma_neuro.group.words import render
from cma_neuro.migration import hide_unused_columns
from cma_neuro.reporting import methods

if TYPE_CHECKING:
    from cma_neuro.reporting.study_figures import StudyFiles

#: It gives None where there is nothing to show.
Drawing = Callable[[], Figure | None]

_MAIN_FIGURES = ("sensitivity", "participants")
_FURTHER_FIGURES = ("background", "forest", "conditions")
_DIAGNOSTIC_FIGURES = ("profile", "bootstrap", "levels", "runs", "qq")
#: So many mediators get figures of their own, unless diagnostics were asked for.
_MOST_MEDIATORS_DRAWN = 3
_MOST_REGIONS_DRAWN = 4


class Gallery(dict[str, bytes]):
    """A report's figures as SVG, by the names of their files."""

    def add(self, name: str, drawing: Drawing) -> str:
        """Draw a figure, and return the address that embeds it; empty if there is no figure."""
        if not (svg := _svg(drawing)):
            return ""
        self[name] = svg
        return svg_address(svg)

    def add_plot(self, found: Finding, figure: str, index: int = 0) -> str:
        """Draw one of `MediationResult.plot`'s figures, for the mediator at `index`."""
        try:
            return self.add(f"{figure}{index or ''}", partial(plot_finding, found, figure))
        except UsageError:  # this fit has nothing to show there
            return ""


def _svg(drawing: Drawing) -> bytes:
    # The user's matplotlibrc must not change the report, nor a missing glyph interrupt it.
    with (
        matplotlib.style.context("default"),
        warnings.catch_warnings(action="ignore", category=UserWarning),
    ):
        figure = drawing()
        return b"" if figure is None else svg_bytes(figure)


def render_group(
    result: MediationResult, study: "StudyFiles | None", fingerprint: str
) -> tuple[str, dict[str, bytes]]:
    """Render the page, and return it with its figures by name."""
    gallery, about, findings = Gallery(), result.description, Findings(result)
    voxel_map, paragraphs, inputs = None, [], []
    if study and about.voxels:
        from cma_neuro.reporting.map_section import MapSection  # nibabel is slow to import

        voxel_map = MapSection(result, study, gallery.add)
    else:
        if not findings.searched:
            gallery.add_plot(findings.first, "paths")
        gallery.add_plot(findings.first, "joint" if result.settings.joint else "ranking")
    by_mediator = {
        name: _add_mediator(gallery, findings[name], index)
        for index, name in enumerate(about.detailed)
    }
    for index, shown in enumerate(findings.moderated):
        gallery.add_plot(shown.found, "moderation", index)
    if study:
        paragraphs = _add_study(gallery, findings, study)
    paragraphs.append(methods.describe_mediation(findings))
    if "inputs" in result.table_names:
        inputs = list_inputs(hide_unused_columns(about.format_version, result.inputs))
    page = render(
        "group.html",
        result=result,
        about=about,
        findings=findings,
        pictures={name: svg_address(svg) for name, svg in gallery.items()},
        figures_by_mediator=by_mediator,
        voxel_map=voxel_map,
        study=study,
        inputs=inputs,
        paragraphs=paragraphs,
        references=methods.list_references(" ".join(paragraphs)),
        name_method=partial(methods.name_method, findings),
        fingerprint=fingerprint,
    )
    return page, gallery


def _add_mediator(gallery: Gallery, found: Finding, index: int) -> dict[str, str]:
    """Draw a mediator's own figures, and return their addresses."""
    findings, figures = found.findings, list(_MAIN_FIGURES)
    if findings.searched:
        figures.append("paths")
    if len(found.adjustments) > 1:
        figures.append("evidence")
    if "residuals" in findings.result.table_names:
        figures += [*_FURTHER_FIGURES, *_DIAGNOSTIC_FIGURES]
    elif found not in findings.by_grade[:_MOST_MEDIATORS_DRAWN]:
        return {}
    return {figure: gallery.add_plot(found, figure, index) for figure in figures}


def _add_study(gallery: Gallery, findings: Findings, study: "StudyFiles") -> list[str]:
    """Draw the regions and the trial model, and return the methods text of that level."""
    about = findings.about
    if findings.searched and not about.voxels:
        rows = findings.result.estimates.query("parameter == 'AB_product'")
        by_method = rows.pivot(index="mediator", columns="method", values="z")
        ordered = sorted(about.methods, key=lambda method: method != findings.quoted_method)
        z = {method: by_method[method] for method in ordered}
        gallery.add("brain", partial(study.draw_search, z, about.mediators[0]))
    regions = [*about.detailed[: _MOST_REGIONS_DRAWN - 1], about.outcome]
    gallery.add("regions", partial(study.draw_regions, regions))
    gallery.add("design", study.draw_design)
    gallery.add("fit", partial(study.draw_fit, regions))
    paragraphs = [" ".join(study.images.record.description_of(regions))] if study.images else []
    if study.runs:
        paragraphs.append(methods.describe_trial_model([run.record for run in study.runs]))
    return paragraphs
