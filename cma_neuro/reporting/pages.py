"""The group's report: one HTML file that needs nothing else."""

import operator
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import matplotlib.style
import pandas as pd
from joblib import wrap_non_picklable_objects
from matplotlib.figure import Figure

from cma_neuro.errors import UsageError
from cma_neuro.figures.by_name import plot_finding
from cma_neuro.figures.style import svg_address, svg_bytes
from cma_neuro.formatting import indirect_effects
from cma_neuro.group.findings import Finding, Findings
from cma_neuro.group.moderated import Moderated
from cma_neuro.group.result import MediationResult
from cma_neuro.reporting.html import render
from cma_neuro.reporting.map_section import MapSection
from cma_neuro.reporting.methods import (
    describe_mediation,
    describe_trial_model,
    list_references,
    name_method,
)
from cma_neuro.reporting.study_figures import StudyFiles
from cma_neuro.workers import map_in_workers

#: Gives None where there is nothing to show.
Drawing = Callable[[], Figure | None]


@dataclass
class Picture:
    """In a template it is the address that embeds the figure, and false if there is no figure."""

    name: str | None
    drawing: Drawing
    svg: bytes = b""

    def __bool__(self) -> bool:
        return bool(self.svg)

    def __str__(self) -> str:
        return svg_address(self.svg)


class Gallery:
    def __init__(self) -> None:
        self.pictures: list[Picture] = []

    def add(self, name: str | None, drawing: Drawing) -> Picture:
        """A picture with a `name` is saved as a file too."""
        self.pictures.append(Picture(name, drawing))
        return self.pictures[-1]

    def draw(self, n_jobs: int) -> dict[str, bytes]:
        """Fill in every picture, and return the SVGs of those that have names."""
        # A share goes to its worker in one piece, so the result that it shows is pickled once.
        shares = [self.pictures[first::n_jobs] for first in range(min(n_jobs, len(self.pictures)))]
        jobs = [partial(_draw_all, [each.drawing for each in share]) for share in shares]
        drawn = map_in_workers(operator.call, list(map(wrap_non_picklable_objects, jobs)), n_jobs)
        for share, svgs in zip(shares, drawn, strict=True):
            for picture, svg in zip(share, svgs, strict=True):
                picture.svg = svg
        return {each.name: each.svg for each in self.pictures if each.name and each}


def _draw_all(drawings: list[Drawing]) -> list[bytes]:
    # The user's matplotlibrc must not change the report, nor a missing glyph interrupt it.
    with (
        matplotlib.style.context("default"),
        warnings.catch_warnings(action="ignore", category=UserWarning),
    ):
        return list(map(_svg, drawings))


def _svg(drawing: Drawing) -> bytes:
    figure = drawing()
    return b"" if figure is None else svg_bytes(figure)


_MAIN_FIGURES = ("sensitivity", "participants", "background", "forest")
_DIAGNOSTIC_FIGURES = ("profile", "bootstrap", "levels", "runs", "qq", "conditions")
#: These wide figures are drawn again for a phone, for the first few mediators.
_NARROW_FIGURES, _MOST_NARROWED = ("forest", "runs", "background"), 3
_REGIONS_SHOWN = 4


def render_group(
    result: MediationResult, study: StudyFiles, fingerprint: str, n_jobs: int = 1
) -> tuple[str, dict[str, bytes]]:
    """Render the page, and return it with its figures by name."""
    gallery, about, findings = Gallery(), result.description, Findings(result)
    voxel_map = MapSection(result, study, gallery.add) if about.voxels else None
    overview = {} if voxel_map else _add_overview(findings, study, gallery)
    mediators = [
        _add_mediator(findings[name], gallery, index) for index, name in enumerate(about.detailed)
    ]
    moderated = [
        _add_moderation(shown, gallery, index)
        for index, shown in enumerate(Moderated.list_shown(findings))
    ]
    regions = [*about.detailed[: _REGIONS_SHOWN - 1], about.outcome]
    data = {
        "regions": gallery.add("regions", partial(study.region_figure, regions)),
        "design": gallery.add("design", study.design_figure),
        "fit": gallery.add("fit", partial(study.fit_figure, regions)),
    }
    paragraphs = [describe_mediation(findings)]
    if study.runs:
        paragraphs.insert(0, describe_trial_model([run.record for run in study.runs]))
    if study.images:
        paragraphs.insert(0, " ".join(study.images.record.description_of(regions)))
    svgs = gallery.draw(n_jobs)
    page = render(
        "group.html",
        result=result,
        about=about,
        findings=findings,
        overview=overview,
        voxel_map=voxel_map,
        mediators=mediators,
        moderated=moderated,
        data=data,
        study=study,
        paragraphs=paragraphs,
        references=list_references(" ".join(paragraphs)),
        name_method=partial(name_method, findings),
        fingerprint=fingerprint,
        figure_names=list(svgs),
        **_exclusions(result.exclusions),
    )
    return page, svgs


def _exclusions(table: pd.DataFrame) -> dict[str, Any]:
    totals = table.groupby(["mediator", "reason"])["n_trials"].agg(["size", "sum"]).reset_index()
    runs = table[table["reason"].str.startswith("run left out")]
    return {"exclusion_totals": totals.to_dict("records"), "excluded_runs": runs.to_dict("records")}


def _plot_if_any(found: Finding, figure: str, *, narrow: bool = False) -> Figure | None:
    try:
        return plot_finding(found, figure, narrow=narrow)
    except UsageError:  # this fit has nothing to show there
        return None


def _add_overview(findings: Findings, study: StudyFiles, gallery: Gallery) -> dict[str, Picture]:
    """Add the pictures that are about all mediators."""
    about, result, plot = findings.about, findings.result, partial(_plot_if_any, findings.first)
    if not findings.searched:
        return {
            "paths": gallery.add("paths", partial(plot, "paths")),
            "joint": gallery.add("joint", partial(plot, "joint")),
            "narrow": gallery.add(None, partial(plot, "joint", narrow=True)),
        }
    methods = sorted(about.methods, key=lambda method: method != findings.quoted_method)
    z = {method: indirect_effects(result.table("estimates"), method)["z"] for method in methods}
    return {
        "brain": gallery.add("brain", partial(study.search_figure, z, about.mediators[0])),
        "ranking": gallery.add("ranking", partial(plot, "ranking")),
    }


def _add_mediator(
    found: Finding, gallery: Gallery, index: int
) -> tuple[Finding, dict[str, Picture], dict[str, Picture]]:
    """Add a mediator's figures, and return it with those for a wide and for a narrow window."""
    findings, shown = found.findings, list(_MAIN_FIGURES)
    if findings.searched:
        shown.append("paths")
    if len(found.adjustments) > 1:
        shown.append("evidence")
    if "residuals" in findings.result.table_names:
        shown += _DIAGNOSTIC_FIGURES
    narrowed = [x for x in _NARROW_FIGURES if x in shown and index < _MOST_NARROWED]
    plot = partial(_plot_if_any, found)
    wide = {x: gallery.add(f"{x}{index or ''}", partial(plot, x)) for x in shown}
    return found, wide, {x: gallery.add(None, partial(plot, x, narrow=True)) for x in narrowed}


def _add_moderation(
    shown: Moderated, gallery: Gallery, index: int
) -> tuple[Moderated, Picture, Picture]:
    plot = partial(plot_finding, shown.found, "moderation")
    wide = gallery.add(f"moderation{index or ''}", plot)
    return shown, wide, gallery.add(None, partial(plot, narrow=True))
