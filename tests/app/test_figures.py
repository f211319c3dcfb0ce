"""What figures and verdicts say at the extremes, and which figures a report has."""

import warnings
from itertools import combinations
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.text import Text
from matplotlib.transforms import Bbox

import cma_neuro
from cma_neuro.figures.style import svg_bytes
from cma_neuro.group.checks.diagnostics import identification_row
from cma_neuro.mediation.noise_corrected import RunEvidence
from cma_neuro.reporting.job import ReportJob
from cma_neuro.simulate import simulate_trials


def test_long_names_of_an_atlas_can_be_told_apart():
    names = {"mediator": "7Networks_LH_Default_PFC_1", "outcome": "7Networks_LH_Default_PFC_2"}
    trials = simulate_trials(n_participants=4, n_trials=20).rename(columns=names)
    result = cma_neuro.fit(trials, **names, methods="kkb", n_boot=0)
    boxes = [x.get_text() for x in result.plot("paths").axes[0].texts if x.get_bbox_patch()]
    assert boxes[1:] == ["7Networks_LH_\nDefault_PFC_1", "7Networks_LH_\nDefault_PFC_2"]
    titles = [axes.get_title("left") for axes in result.plot("qq").axes]
    assert titles == ["7Netwo…Default_PFC_1", "7Netwo…Default_PFC_2"]


@pytest.mark.parametrize("edge", [-0.9, 0.9])
def test_a_delta_stuck_on_the_edge_gets_no_interval(edge):
    stuck = dict.fromkeys(["delta", "delta_lower", "delta_upper"], edge) | {"p_a_varies": 0.9}
    evidence = RunEvidence(**dict.fromkeys(RunEvidence._fields, 0) | stuck)
    reason = identification_row(evidence, 0.1, 30)["reason"]
    assert "no usable interval" in reason and "95%" not in reason


def test_a_result_always_gives_the_same_page(tmp_path):
    result = cma_neuro.fit(simulate_trials(n_participants=1, n_runs=1), n_boot=0)
    estimates = result.save(tmp_path / "fit")
    one, two = (ReportJob(estimates, tmp_path / name).run().read_text() for name in "ab")
    assert one == two and one.count("data:image/svg+xml") == 2


@pytest.fixture(scope="module")
def several():
    trials = simulate_trials(n_participants=12, n_trials=30, n_background=4)
    names = [*(f"region{number}" for number in range(1, 5)), "mediator"]
    return cma_neuro.fit(trials, mediator=names, methods="kkb")


def test_one_figure_has_every_mediator_s_indirect_effect(several):
    (axes,) = several.plot("ranking").axes
    names = [label.get_text() for label in axes.get_yticklabels()]
    rows = several.estimates.query("parameter == 'AB_product'").set_index("mediator").loc[names]
    lines, dots = axes.collections
    assert len(names) == 5 and dots.get_offsets()[:, 0].data == pytest.approx(rows["estimate"])
    ends = np.array(lines.get_segments())[..., 0]
    assert ends == pytest.approx(rows[["ci_lower", "ci_upper"]].to_numpy())


@pytest.mark.usefixtures("undrawn")
def test_only_the_three_best_of_several_mediators_get_their_own_figures(several, tmp_path):
    page = ReportJob(several.save(tmp_path), tmp_path).run().read_text()
    drawn = {path.stem.rpartition("_")[2] for path in tmp_path.glob("figures/*sensitivity*")}
    assert len(drawn) == 3 and "sensitivity4" in drawn
    assert page.count("Estimates for ") == 5


@pytest.mark.parametrize("shift", [0, 3])
def test_the_first_screen_explains_only_the_columns_that_it_has(shift):
    trials = simulate_trials(n_participants=12, n_trials=30, n_background=1)
    trials["outcome"] += shift * trials["treatment"]  # only a clear total effect has proportions
    page = cma_neuro.fit(trials, mediator=["mediator", "region1"], methods="kkb")._repr_html_()
    assert ("<th>Proportion</th>" in page) == ("proportion mediated" in page) == bool(shift)


def texts_of(axes):
    """The boxes of all text around a panel, in pixels."""
    parts = [axes.xaxis, axes.yaxis] if axes.axison else []
    boxes = [part.get_tightbbox(for_layout_only=True) for part in parts]
    texts = [x for x in axes.get_children() if isinstance(x, Text) and x.get_text()]
    boxes += [x.get_window_extent() for x in filter(None, [*texts, axes.get_legend()])]
    return Bbox.union([axes.bbox, *filter(None, boxes)])


@pytest.fixture(scope="module")
def long_named():
    names = {"mediator": "7Networks_LH_Default_PFC_1", "outcome": "7Networks_LH_Default_PFC_2"}
    trials = simulate_trials(n_participants=12, n_trials=30, n_background=40).rename(columns=names)
    trials["group"] = trials["participant"].mod(2).map({0: "healthy controls", 1: "patients"})
    return cma_neuro.fit(trials, **names, moderator="group", background="region*", n_boot=50)


@pytest.mark.parametrize("narrow", [False, True])
@pytest.mark.parametrize(
    "name", ["evidence", "sensitivity", "forest", "background", "qq", "moderation"]
)
def test_panels_fill_the_figure_and_nothing_is_cut_off(long_named, name, narrow):
    figure = long_named.plot(name, narrow=narrow)
    figure.draw_without_rendering()
    boxes = [*map(texts_of, figure.axes), *(x.get_window_extent() for x in figure.legends)]
    assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))
    whole = Bbox.union(boxes)
    assert np.all(whole.p0 >= 0) and np.all(whole.p1 <= figure.bbox.p1)
    assert np.all(whole.size > 0.9 * figure.bbox.size)


@pytest.mark.parametrize("name", ["<b>&amp;</b>", "海马 $x^$", "a\x0bb\x01c\ufffe", "]]> -->"])
def test_a_name_is_text_in_a_valid_svg(name):
    trials = simulate_trials(n_participants=4, n_trials=20).rename(columns={"mediator": name})
    result = cma_neuro.fit(trials, mediator=name, methods="kkb", n_boot=0)
    with warnings.catch_warnings(action="ignore"):  # about glyphs, which the viewer supplies
        svg = ElementTree.fromstring(svg_bytes(result.plot("qq")))
    shown = "".join(x if x.isprintable() else " " for x in name)
    assert shown in [text.text for text in svg.iterfind(".//{*}text")]
