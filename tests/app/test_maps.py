"""Maps for a paper: z maps of the paths, smoothing, and the table of clusters."""

import re

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.image import smooth_img
from nilearn.reporting import get_clusters_table
from scipy import stats

import cma_neuro
from cma_neuro.errors import UsageError
from cma_neuro.group.findings import Findings
from cma_neuro.group.fit.voxel_images import Smoother
from cma_neuro.group.fit.voxel_moments import replace_far_out
from cma_neuro.regions.images import Grid
from cma_neuro.reporting.job import ReportJob
from cma_neuro.reporting.methods import describe_mediation
from cma_neuro.simulate import Population, simulate_trials
from tests.app.test_report import browser, open_page  # noqa: F401  (a fixture)
from tests.helpers import only, write, write_image
from tests.mediation.voxel_maps import map_columns, map_images

SHAPE, N_PEOPLE, N_TRIALS = (14, 10, 8), 20, 40
AFFINE = nib.affines.from_matvec(np.diag([-3.0, 3, 4]), [20, -10, -6])
#: The first two touch, and have opposite signs. The third is one voxel, outside the atlas.
UP, DOWN, SPECK = np.s_[1:3, 1:4, 1:3], np.s_[3:5, 1:3, 1:3], np.s_[2:3, 8:9, 6:7]
STRONG = Population(0.8, 1.5, 0.2, 0.45, (0, 0.01, 0.02), (0, 0.01, 0.02), (1, 1), 0.5)
OUTCOME = np.s_[10:13, 5:8, 3:6]


@pytest.fixture(scope="module")
def planted(tmp_path_factory):
    """Every voxel responds. Three places act on the outcome, which is also a region."""
    folder, rng, tables = tmp_path_factory.mktemp("planted"), np.random.default_rng(0), []
    for person in range(N_PEOPLE):
        treatment = rng.permutation(np.arange(N_TRIALS) % 2)
        volumes = rng.normal(size=(*SHAPE, N_TRIALS)) + treatment
        causes = rng.normal(size=(3, N_TRIALS)) + treatment
        for place, cause in zip((UP, DOWN, SPECK), causes, strict=True):
            volumes[place] = cause + 0.3 * volumes[place]
        volumes[OUTCOME] = [1, -1, 1] @ causes + rng.normal(size=N_TRIALS)
        write_image(folder / f"{person}.nii", volumes.astype(np.float32), AFFINE)
        columns = {"participant": person, "treatment": treatment, "image": f"{person}.nii"}
        tables.append(pd.DataFrame(columns))
    labels = np.zeros(SHAPE, np.int16)
    labels[:3, :5], labels[3:6, :5], labels[OUTCOME] = 1, 2, 3
    write(folder / "atlas.tsv", "index\tname\n1\tinsula\n2\t<b>cuneus\n3\toutcome\n")
    atlas = write_image(folder / "atlas.nii", labels, AFFINE)
    return write(folder / "trials.tsv", pd.concat(tables)), atlas


def run(planted, folder, **options):
    estimates = map_images(*planted, folder, mediator="voxels", methods=["nc", "kkb"], **options)
    return cma_neuro.load_result(estimates)


def image(folder, statistic):
    return nib.load(only(folder, f"*method-kkb_stat-{statistic}_statmap.nii.gz"))


@pytest.fixture(scope="module")
def plain(planted, tmp_path_factory):
    folder = tmp_path_factory.mktemp("plain")
    return folder, run(planted, folder)


def test_the_clusters_are_nilearns_and_have_their_regions_names(plain):
    folder, result = plain
    peaks = result.table("peaks")
    assert peaks["method"][0] == "kkb"  # nc is asked for first, but δ is not identified
    ours = peaks.query("method == 'kkb'").sort_values("z")
    theirs = get_clusters_table(image(folder, "zthresh"), 1e-3, two_sided=True, min_distance=99)
    theirs = theirs.sort_values("Peak Stat")[["X", "Y", "Z", "Peak Stat", "Cluster Size (mm3)"]]
    found = ours[["x_mm", "y_mm", "z_mm", "z", "cluster_mm3"]]
    np.testing.assert_allclose(found, theirs.astype(float), rtol=1e-4)
    named = ours.dropna(subset="region").query("cluster_voxels > 1")
    assert dict(zip(named["region"], named["cluster_voxels"], strict=True)) == {
        "<b>cuneus": 8,
        "insula": 12,
    }
    assert ours.query("x_mm == 14 and y_mm == 14")["region"].isna().tolist() == [True]
    assert not peaks["surviving_voxels"].any()


def test_the_summary_lists_first_the_peak_that_the_claim_calls_the_strongest(planted, tmp_path):
    result = run(planted, tmp_path, smooth=8)
    peaks = list(result.table("peaks").query("method == 'kkb'")["mediator"])
    assert list(result.verdicts["mediator"][: len(peaks)]) == peaks
    assert re.search(r"voxel \(.*?\)", str(result))[0] == peaks[0]
    assert peaks[0] in result.claim


def test_the_paths_z_maps_are_those_of_the_peaks_own_tests(plain):
    folder, result = plain
    peak = result.table("peaks").iloc[0]
    position = peak[["x_mm", "y_mm", "z_mm"]].astype(float)
    voxel = tuple(np.rint(nib.affines.apply_affine(np.linalg.inv(AFFINE), position)).astype(int))
    rows = result.estimates.query("method == 'kkb' and mediator == @peak.mediator")
    for path, row in rows.set_index("parameter").loc[["A", "B"]].iterrows():
        expected = np.sign(row["estimate"]) * stats.norm.isf(row["p_value"] / 2)
        assert image(folder, f"z{path}").get_fdata()[voxel] == pytest.approx(expected, rel=1e-3)


def test_the_report_has_the_clusters_and_a_viewer_that_works_offline(plain, browser):  # noqa: F811
    folder, _ = plain
    estimates = only(folder, "*_estimates.tsv")
    page = open_page(browser, ReportJob(estimates, estimates.parents[1]).run(), width=390)
    assert "<b>cuneus" in page.locator("table").first.inner_text()
    assert "(δ = 0)" in (caption := page.locator("figcaption").first.inner_text())
    assert "MNI" not in caption
    page.locator("iframe").scroll_into_view_if_needed()
    canvas = page.frame_locator("iframe").locator("canvas")
    before = canvas.screenshot()
    canvas.click(position={"x": 30, "y": 50})
    assert canvas.screenshot() != before


def test_small_clusters_are_dropped(planted, tmp_path):
    result = run(planted, tmp_path, min_cluster=9)
    assert result.table("peaks").query("method == 'kkb'")["region"].tolist() == ["insula"]
    expected = np.zeros(SHAPE, bool)
    expected[UP] = True
    np.testing.assert_array_equal(image(tmp_path, "zthresh").get_fdata() != 0, expected)
    assert result.description.voxels["kkb"] == 12


def test_with_no_cluster_left_nothing_is_claimed(planted, tmp_path):
    result = run(planted, tmp_path, min_cluster=500)
    assert result.table("peaks")["cluster_voxels"].tolist() == [0]
    assert set(result.verdicts["evidence"]) == {"none"}
    peak = result.estimates.query("method == 'kkb' and parameter == 'AB_product'").iloc[0]
    assert peak["p_fdr"] == pytest.approx(result.table("peaks")["p_fdr"][0], rel=1e-6, abs=0)
    assert peak["p_fdr"] < 0.05 and peak["in_cluster"] == 0


def test_smoothing_does_not_leak_the_outcome_into_its_neighbours(planted, plain, tmp_path):
    run(planted, tmp_path, smooth=6)
    shell = np.zeros(SHAPE, bool)
    shell[9:14, 4:9, 2:7], shell[OUTCOME] = True, False
    assert abs(image(tmp_path, "zB").get_fdata()[shell]).max() < 4
    before, after = (image(x, "A").get_fdata()[6:9] for x in (plain[0], tmp_path))
    assert after.std() < before.std() / 2
    assert after[:, 0, 0].mean() == pytest.approx(1, abs=0.1)  # at the edge of the grid


def test_smoothing_is_nilearns_inside_and_keeps_the_scale_at_the_masks_edge():
    grid = Grid((21, 22, 23), tuple(AFFINE.ravel()))
    volume = np.random.default_rng(0).normal(size=grid.shape)
    smoothed = Smoother(grid, np.arange(grid.size), 6).smooth(volume.ravel(order="F"))
    expected = smooth_img(nib.Nifti1Image(volume, AFFINE), 6).get_fdata()
    inside = np.s_[5:-5, 5:-5, 5:-5]
    found = smoothed.reshape(grid.shape, order="F")
    np.testing.assert_allclose(found[inside], expected[inside], atol=1e-6)

    smoother = Smoother(grid, np.arange(0, grid.size, 2), 6)
    for gap, place in ((np.nan, np.s_[:900]), (0, np.s_[700:2000])):
        constant = np.full(len(smoother.voxels), 7.0)
        constant[place] = gap
        np.testing.assert_allclose(smoother.smooth(constant), constant)


def compare_with_search(trials, **question):
    """Return the map's result, and the rows of its peaks by it and by a search of the table."""
    background = list(trials.filter(like="region"))
    columns, question = ["mediator", *background], question | {"background": background}
    mapped = map_columns(trials, columns, mediator="voxels", **question)
    searched = cma_neuro.fit(trials, mediator="all", n_boot=0, **question)
    ours, theirs = (
        result.estimates.query("parameter in ['A', 'B', 'C', 'AB_product']")
        .set_index(["mediator", "method", "parameter"])[["estimate", "se"]]
        .sort_index()
        for result in (mapped, searched)
    )
    return mapped, ours, theirs.loc[ours.index]


@pytest.mark.parametrize(
    ("design", "n_runs", "keys"),
    [("runs", 8, ["participant", "run"]), ("conditions", 1, ["participant"])],
)
def test_one_image_for_each_run_or_condition_gives_a_search_s_estimates(design, n_runs, keys):
    trials = simulate_trials(STRONG, 30, n_runs, 8, n_background=44)
    if design == "runs":
        trials = trials[trials["treatment"] == trials["run"] % 2]
    means = trials.groupby([*keys, "treatment"], as_index=False).mean()
    means = means.filter(regex=f"^({'|'.join(keys)}|treatment|mediator|outcome|region.*)$")
    mapped, ours, theirs = compare_with_search(means, methods=["quiet", "kkb"])
    assert mapped.description.design == design
    # A search takes a region out of its own background, and a map does not know a voxel for one.
    alike = "method == 'kkb' or mediator == 'mediator'"
    np.testing.assert_allclose(ours.query(alike), theirs.query(alike), rtol=1e-4, atol=1e-6)
    assert ("mediator", "quiet", "B") in ours.index


@pytest.mark.parametrize(("second", "margin"), [(200, 0.01), (20, 0.2)])
def test_a_spike_in_one_voxel_counts_as_little_as_in_a_table(second, margin):
    """In one run, the second spike has a share in the value that replaces the first."""
    trials = simulate_trials(STRONG, 12, 2, 60, n_background=3)
    trials.loc[[7, second], "mediator"] += [200, -15]
    trials.loc[7, "outcome"] += 4
    mapped, ours, theirs = compare_with_search(trials, methods="kkb")
    difference = (ours["estimate"] - theirs["estimate"]) / theirs["se"]
    assert abs(difference["mediator", "kkb"][["A", "B"]]).max() < margin
    assert any("Replaced 2 far-out betas" in warning for warning in mapped.warnings)
    assert "replaced by what its run's other trials" in describe_mediation(Findings(mapped))


def test_a_far_out_beta_gets_the_prediction_of_a_fit_without_it():
    rng = np.random.default_rng(0)
    design = np.vstack([np.ones(40), np.arange(40) % 2, np.arange(40)])
    betas = rng.normal(100, 1, (40, 5000)).astype(np.float32)
    betas[:, 1], betas[:, 2], betas[3, 3] = 0, 7, np.nan
    betas[5, :4] += 1e4  # of these, only the first voxel has noise and all its trials
    expected = betas.copy()
    others = np.arange(40) != 5
    expected[5, 0] = np.linalg.lstsq(design.T[others], betas[others, 0])[0] @ design[:, 5]
    assert replace_far_out(betas, design) == 1
    np.testing.assert_allclose(betas, expected, rtol=1e-5)


@pytest.mark.parametrize("option", [{"smooth": 6}, {"min_cluster": 5}])
def test_only_a_map_takes_its_options(option):
    with pytest.raises(UsageError, match="--mediator voxels"):
        cma_neuro.fit(pd.DataFrame(), **option)
