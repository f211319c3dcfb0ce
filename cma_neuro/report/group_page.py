"""The group's report: one HTML file that needs nothing else."""

from functools import partial
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from cma_neuro.display.estimates_table import FDR_LEVEL, indirect_effects
from cma_neuro.errors import UsageError
from cma_neuro.group.checks.conditions import condition_sentences
from cma_neuro.group.findings import Finding, Findings
from cma_neuro.group.result import MediationResult, plot_finding
from cma_neuro.group.words import summary
from cma_neuro.group.words.answer import Section
from cma_neuro.group.words.steps import describe_rival_explanations
from cma_neuro.report.gallery import Gallery, Picture
from cma_neuro.report.html import render
from cma_neuro.report.methods_text import method_name, methods_text
from cma_neuro.report.moderation_methods import moderation_sentences
from cma_neuro.report.study_figures import StudyFiles

_MAIN_FIGURES = ("evidence", "sensitivity", "paths", "background", "forest", "size")
_DIAGNOSTIC_FIGURES = ("profile", "bootstrap", "levels", "runs", "qq", "conditions")
_JOINT_FIGURES = ("evidence", "sensitivity", "background")
#: These wide figures are drawn again for a phone, for the first few mediators.
_NARROW_FIGURES, _MOST_NARROWED = ("forest", "runs", "background"), 3
_REGIONS_SHOWN = 4


def render_group(
    result: MediationResult, study: StudyFiles, fingerprint: str, n_jobs: int = 1
) -> tuple[str, dict[str, bytes]]:
    """Render the page, and return it with its figures by name."""
    gallery, about, findings = Gallery(), result.description, Findings(result)
    search = _search(result, findings, study, gallery) if findings.searched else None
    joint = _joint(result, findings, gallery) if result.settings.joint else None
    mediators = [
        _mediator(result, findings[name], gallery, index)
        for index, name in enumerate([] if joint else about.detailed)
    ]
    sections = [
        (section, _section_figures(result, section, gallery, str(index or "")))
        for index, section in enumerate(summary.build_sections(result))
    ]
    regions = [*about.detailed[: _REGIONS_SHOWN - 1], about.outcome]
    data = {
        "regions": gallery.add("regions", partial(study.region_figure, regions)),
        "design": gallery.add("design", study.design_figure),
        "fit": gallery.add("fit", partial(study.fit_figure, regions)),
    }
    paragraphs, references = methods_text(
        about, result.settings, [run.record for run in study.runs], _filled_tables(result)
    )
    if study.images:
        paragraphs.insert(0, " ".join(study.images.record.description_of(regions)))
    paragraphs += filter(None, [" ".join(moderation_sentences(result))])
    svgs = gallery.draw(n_jobs)
    page = render(
        "group.html",
        result=result,
        about=about,
        search=search,
        joint=joint,
        mediators=mediators,
        data=data,
        study=study,
        paragraphs=paragraphs,
        references=references,
        method_name=partial(method_name, about, result.settings),
        answers={answer.mediator: answer for answer in summary.build_answers(result)},
        primer=summary.write_primer(about),
        selected=summary.SELECTED,
        sections=sections,
        fingerprint=fingerprint,
        figure_names=list(svgs),
        **_exclusions(result.exclusions),
    )
    return page, svgs


def _filled_tables(result: MediationResult) -> set[str]:
    return {name for name in result.table_names if len(result.table(name))}


def _exclusions(table: pd.DataFrame) -> dict[str, Any]:
    totals = table.groupby(["mediator", "reason"])["n_trials"].agg(["size", "sum"]).reset_index()
    runs = table[table["reason"].str.startswith("run left out")]
    return {"exclusion_totals": totals.to_dict("records"), "excluded_runs": runs.to_dict("records")}


def _plot_if_any(
    result: MediationResult, found: Finding, figure: str, *, narrow: bool = False
) -> Figure | None:
    try:
        return plot_finding(result, found, figure, narrow=narrow)
    except UsageError:  # this fit has nothing to show there
        return None


def _mediator(
    result: MediationResult, found: Finding, gallery: Gallery, index: int
) -> dict[str, Any]:
    about, name, suffix = result.description, found.mediator, str(index or "")
    shown = _MAIN_FIGURES + (_DIAGNOSTIC_FIGURES if "residuals" in result.table_names else ())
    narrowed = [x for x in _NARROW_FIGURES if x in shown and index < _MOST_NARROWED]
    plot = partial(_plot_if_any, result, found)
    checks = found.rows("diagnostics")
    difference = checks[checks["label"] == "difference"]
    return {
        "name": name,
        "found": found,
        "effects": {method: found.effects(method) for method in about.methods},
        "rivals": list(describe_rival_explanations(found)),
        "levels_p": difference["p_value"].iloc[0] if len(difference) else None,
        "conditions": condition_sentences(
            found.rows("b_by_condition"), result.settings.delta, in_points=bool(about.outcome_step)
        ),
        "figures": {x: gallery.add(x + suffix, partial(plot, x)) for x in shown},
        "narrow": {x: gallery.add(None, partial(plot, x, narrow=True)) for x in narrowed},
    }


def _section_figures(
    result: MediationResult, section: Section, gallery: Gallery, suffix: str
) -> dict[str, Picture]:
    if not section.figure:
        return {}
    draw = partial(result.plot, section.figure, section.mediator)
    wide = gallery.add(section.figure + suffix, draw)
    return {"wide": wide, "narrow": gallery.add(None, partial(draw, narrow=True))}


def _joint(result: MediationResult, findings: Findings, gallery: Gallery) -> dict[str, Any]:
    figures = {name: gallery.add(name, partial(result.plot, name)) for name in ("paths", "joint")}
    each = []
    for index, found in enumerate(findings.values()):
        plot = partial(_plot_if_any, result, found)
        own = {x: gallery.add(x + str(index or ""), partial(plot, x)) for x in _JOINT_FIGURES}
        each.append(
            {"found": found, "rivals": list(describe_rival_explanations(found)), "figures": own}
        )
    narrow = gallery.add(None, partial(result.plot, "joint", narrow=True))
    return {"figures": figures, "narrow": narrow, "each": each}


def _search(
    result: MediationResult, findings: Findings, study: StudyFiles, gallery: Gallery
) -> dict[str, Any]:
    about, top = result.description, findings.first
    lead = top.headline.method
    if about.voxels:
        sizes = result.table("peaks").set_index("mediator")["cluster_voxels"]
        brain, ranking = partial(study.voxel_figure, about.methods, FDR_LEVEL), None
    else:
        methods = sorted(about.methods, key=lambda method: method != lead)
        z = {method: indirect_effects(result.estimates, method)["z"] for method in methods}
        sizes, brain = None, partial(study.search_figure, z, top.mediator)
        ranking = gallery.add("ranking", partial(result.plot, "ranking"))
    return {
        "rows": list(findings.values()),
        "cluster_sizes": sizes,
        "figures": {"brain": gallery.add("brain", brain), "ranking": ranking},
    }
