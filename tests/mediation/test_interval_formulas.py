"""Standard errors, intervals and tests, against NumPy, SciPy and their definitions."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, stats

import cma_neuro
from cma_neuro.mediation import mixed_model
from cma_neuro.mediation.background import Regions, RegionSlopes, Scores, calibrate
from cma_neuro.mediation.inference import Draws, infer
from cma_neuro.mediation.methods import Sample, draw_method
from cma_neuro.mediation.moderation import Grouping, ModeratedSlopes
from cma_neuro.mediation.noise_corrected import error_correlation, error_widening
from cma_neuro.simulate import FMRI_LIKE, PAPER, simulate_trials
from tests.mediation.test_likelihood import fit_of

ENDS = ["ci_lower", "ci_upper"]


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def test_the_jackknife_of_means_gives_their_covariance():
    data = normal(2, 9)
    x, y = data @ mixed_model.jackknife_weights(9).T / 8
    assert mixed_model.jackknife_covariance(x, y) == pytest.approx(np.cov(data)[0, 1] / 9)
    assert mixed_model.jackknife_se(x) == pytest.approx(stats.sem(data[0]))


def region_slopes(data, df, in_background):
    """Of equal blocks of `data`, one for each participant, with the first region held."""
    n_trials = np.full(len(df), data.shape[1] // len(df))
    scores = Scores(Regions(data.copy(), n_trials, df), in_background)
    return scores, scores.slopes([0])


def test_a_slope_is_judged_by_the_controls_that_are_as_alike_and_as_near():
    rng, is_control = np.random.default_rng(0), np.arange(61) > 0
    likeness, distance = rng.uniform(-0.5, 1, 61), rng.uniform(0, 80, 61)
    traits = np.c_[np.ones(61), likeness.clip(0) ** 2, np.exp(-distance / 20)]
    slopes = normal(61, 1, seed=1) * (traits @ [0.1, 0.5, 0.5])[:, None] + 0.1 * normal(61, 9)
    slopes[0], slopes[1], slopes[:30, 4] = 1 + 4 * slopes[0], 50 + slopes[1], np.nan
    units = rng.uniform(2, 3, (61, 9))
    found = calibrate(RegionSlopes(slopes, units, likeness), is_control, distance)

    means = np.nanmean(slopes, axis=1)
    sizes = abs(means[1:]).clip(max=12 * np.median(abs(means[1:])))  # region 1 is a true mediator
    fitted = traits @ optimize.lsq_linear(traits[1:], sizes, (0, np.inf), "bvls").x
    scale = fitted.clip(min=0.8 * sizes.mean())
    errors = (means / scale)[1:]
    assert found.relative[1:] == pytest.approx(errors / stats.iqr(errors, scale="normal"))

    own, unit = np.delete(slopes[0] * units[0], 4), np.delete(units[0], 4).mean()
    shown = np.median(stats.sem(slopes[1:], axis=1, nan_policy="omit") ** 2) * unit**2
    excess = stats.sem(own) ** 2 - shown
    spread = stats.iqr(errors, scale="normal") * scale[0] * unit
    t = (own.mean() - np.median(errors) * scale[0] * unit) / np.sqrt(spread**2 + excess)
    expected = [own.mean(), spread, excess**0.5 / stats.sem(own), t]
    assert [found.b[0], found.spread[0], found.own_share[0], found.t[0]] == pytest.approx(expected)


def rows_of(trials, method, **options):
    return cma_neuro.fit(trials, methods=method, **options).estimates.set_index("parameter")


def test_a_single_run_s_paths_get_the_intervals_of_least_squares():
    trials = simulate_trials(PAPER, 1, 1, 10)
    rows = rows_of(trials, "bk")
    paths = {
        "A": ("mediator ~ treatment", "treatment"),
        "C_total": ("outcome ~ treatment", "treatment"),
        "B": ("outcome ~ treatment + mediator", "mediator"),
        "C": ("outcome ~ treatment + mediator", "treatment"),
    }
    for path, (formula, term) in paths.items():
        expected = smf.ols(formula, trials).fit().conf_int().loc[term]
        assert list(rows.loc[path, ENDS]) == pytest.approx(list(expected))


def test_failed_replicates_are_left_out_of_a_standard_error():
    replicates = normal(200)
    with_gaps = np.insert(replicates, [3, 50], np.nan)
    variance = mixed_model.replicate_covariance(with_gaps, with_gaps, "bootstrap", 20)
    assert variance == pytest.approx(replicates.var(ddof=1) * 20 / 19)


def test_each_path_gets_the_t_test_of_the_participants_means_however_strong_it_is():
    trials = simulate_trials(FMRI_LIKE, 15, 2, 40).eval("outcome = outcome + 10 * treatment")
    result = cma_neuro.fit(trials, methods="kkb")
    rows, means = result.estimates.set_index("parameter"), result.runs.groupby("participant")
    for path in ("A", "B", "C", "C_total"):
        test = stats.ttest_1samp(means[path].mean(), 0)
        assert list(rows.loc[path, ENDS]) == pytest.approx(test.confidence_interval())
        assert rows.loc[path, "p_value"] == pytest.approx(test.pvalue, rel=1e-6, abs=0)
    assert rows.loc["C_total", "p_value"] < 1e-15
    assert rows.loc["AB_product", "p_value"] == rows.loc[["A", "B"], "p_value"].max()


@pytest.mark.parametrize(("a", "b", "link"), [(2, 1, 0.8), (-0.1, 1, -0.5), (0.1, -0.2, 0)])
def test_the_interval_of_a_product_is_its_profile_likelihood_s(a, b, link):
    data = np.array([[a], [b]]) + np.linalg.cholesky([[1, link], [link, 1]]) @ normal(2, 20)
    means = data @ mixed_model.whole_and_jackknife_weights(20).T / np.r_[20, [19] * 20]
    values = np.stack([*means, means.prod(axis=0)])[:, None]
    found = infer(Draws(("A", "B", "AB_product"), values[..., 0], values[..., 1:], np.array([20])))
    precision = np.linalg.inv(np.cov(data) / 20)
    for end in ENDS:
        path_a = np.linspace(-4, 4, 400_000)
        errors = np.stack([path_a, found[end][2] / path_a]) - means[:, :1]
        nearest = np.einsum("ar,ab,br->r", errors, precision, errors).min()
        assert nearest**0.5 == pytest.approx(stats.t.ppf(0.975, 19), rel=2e-3)


def test_nc_s_margins_for_b_join_those_at_its_delta_with_those_of_its_delta():
    trials = simulate_trials(FMRI_LIKE, 50, 4, 60)
    found = rows_of(trials, "nc")
    at_estimate, *at_ends = (
        rows_of(trials, "nc", delta=delta).loc["B"]
        for delta in found.loc["delta", ["estimate", *ENDS]]
    )
    b = at_estimate["estimate"]
    of_sampling = at_estimate["ci_upper"] - b
    margins = [np.hypot(end["estimate"] - b, of_sampling) for end in at_ends]
    assert list(found.loc["B", ENDS]) == pytest.approx([b - margins[1], b + margins[0]])


@pytest.mark.parametrize(("method", "df", "scale"), [("bg", 6, 0.1), ("quiet", 4, 0.115)])
@pytest.mark.parametrize(("centre", "taken_off"), [(0.5, 0), (3, 3)])
def test_the_interval_beyond_the_background_is_the_controls_own(
    method, df, scale, centre, taken_off
):
    """The controls show all of the sampling error. An error that nearly all share is taken off."""
    means = np.r_[9, centre + stats.norm.ppf(np.linspace(0.001, 0.999, 999))]
    slopes = RegionSlopes(means[:, None] + 1e-6 * normal(1, 8), np.full((1000, 8), 0.1), 0 * means)
    found = calibrate(slopes, np.arange(1000) > 0, None)[:1]
    sample = Sample(fit_of(simulate_trials(PAPER, 8, 1, 12)).moments, background={method: found})
    draws = draw_method(sample, sample.jackknife, method)
    b = {name: values[draws.parameters.index("B"), 0] for name, values in infer(draws).items()}
    expected = stats.t(df, 0.1 * (9 - centre), scale * stats.iqr(means[1:], scale="normal"))
    assert b["estimate"] == pytest.approx(0.1 * (9 - taken_off), abs=1e-5)
    assert [b[end] for end in ENDS] == pytest.approx(expected.interval(0.95), abs=1e-5)
    assert b["p_value"] == pytest.approx(2 * expected.cdf(0), rel=1e-3)


def test_a_slope_that_varies_far_more_than_the_controls_gets_its_own_standard_error():
    slopes = np.r_[1 + normal(1, 8, seed=1), 1e-6 * normal(49, 8)]
    found = calibrate(RegionSlopes(slopes, np.ones((50, 8)), np.zeros(50)), np.arange(50) > 0, None)
    sample = Sample(fit_of(simulate_trials(PAPER, 8, 1, 12)).moments, background={"bg": found[:1]})
    inferred = infer(draw_method(sample, sample.jackknife, "bg").only(["B"]))
    expected = stats.t.interval(0.95, 6, slopes[0].mean(), stats.sem(slopes[0]))
    assert [inferred[end].item() for end in ENDS] == pytest.approx(expected, abs=1e-4)


def test_a_difference_between_levels_takes_on_the_error_of_the_controls_own_differences():
    leftover = np.array([[1, 0], [1.5, 1.5]]) @ normal(2, 401)
    slopes = leftover.T[..., None] + 1e-6 * normal(1, 2, 8, seed=1)
    found = RegionSlopes(slopes, np.full(slopes.shape, 3.0), np.zeros(401))
    grouping, is_control = Grouping(np.eye(2, dtype=bool)[..., None]), np.arange(401) > 0
    moderated = ModeratedSlopes("bg", found, grouping, is_control, None, searched=False)
    b, shifted, sources = moderated.estimate_b(
        [0], np.eye(2), mixed_model.whole_and_jackknife_weights(8)
    )
    b, shifted = b[:, 0], shifted[:, 0]
    levels = Draws(
        ("B",), b[None, :, 0], b[None, :, 1:], np.full(2, 8), "jackknife", sources, shifted[None]
    )
    difference = infer(levels.contrast(np.array([[-1, 1]]), 8))

    own, *controls = 3 * (leftover[1] - leftover[0])
    expected = stats.t.interval(
        0.95, 6, own - np.median(controls), stats.iqr(controls, scale="normal")
    )
    assert [difference[end].item() for end in ENDS] == pytest.approx(expected, abs=1e-4)
    link = np.corrcoef(controls, leftover[:, 1:].sum(axis=0))[0, 1]
    assert sources.correlation[0, 1] == pytest.approx(link, abs=1e-4)


def test_without_replicates_the_paper_s_estimators_still_get_a_grade():
    result = cma_neuro.fit(simulate_trials(FMRI_LIKE, 20, 2, 40), methods="h", n_boot=0)
    tested = result.estimates.dropna(subset="p_value")
    assert (list(tested["parameter"]), result.evidence) == (["A", "C_total"], "unadjusted")


def test_likeness_and_the_shared_variance_come_from_the_loadings():
    mixing = np.eye(17) + normal(17, 3) @ normal(3, 17, seed=1) / 4
    blocks = [scale * mixing @ normal(17, 60, seed=scale) for scale in (2, 3, 4)]
    scores, found = region_slopes(np.hstack(blocks), np.full(3, 60), np.arange(16) > 0)

    units = [block / np.linalg.norm(block, axis=1, keepdims=True) for block in blocks]
    correlation = sum(unit @ unit.T for unit in units) / 3
    sizes, axes = (x[..., :-9:-1] for x in np.linalg.eigh(correlation[1:-1, 1:-1]))
    loadings = correlation[:, 1:-1] @ axes / np.sqrt(sizes)
    assert scores.covariance_beyond([0])[0] == pytest.approx(
        (correlation - loadings @ loadings.T)[0, :-1]
    )
    norms = np.linalg.norm(blocks, axis=2).T
    assert found.units == pytest.approx(norms[-1] / norms[:-1])
    slopes = found.standardised.mean(axis=1)
    for region in (0, 5):
        rest = loadings[-1] - sum(slopes[x] * loadings[x] for x in {0, region})
        own = loadings[region, 1:]
        cosine = own @ rest[1:] / np.linalg.norm(own) / np.linalg.norm(rest[1:])
        assert found.likeness[region] == pytest.approx(cosine)


def test_a_participant_with_too_few_trials_or_a_flat_region_has_no_slope():
    data = normal(10, 90)
    data[4, 60:] = 0
    _, found = region_slopes(data, np.array([4, 5, 30]), np.arange(9) > 0)
    missing = np.isnan(found.standardised)
    assert missing[:, 0].all() and not missing[:, 1].any()
    assert list(np.flatnonzero(missing[:, 2])) == [4]


def test_the_errors_of_two_mediators_slopes_oppose_each_other_and_widen():
    def covariance(link, scales=(1, 1)):
        return np.outer(scales, scales) * [[1, link], [link, 1]]

    assert error_correlation(covariance(0.6, (2, 5))) == pytest.approx(covariance(-0.6))
    # What is left of each beyond the background is all but the same, or has nothing in common.
    alike = error_widening(covariance(0.5), covariance(0.9, (0.5, 0.5)))
    assert alike == pytest.approx([(1 - 0.9**2) ** -0.5] * 2)
    # The first less 0.3 times the second has this variance with the background in it.
    found = error_widening(covariance(0.9), covariance(0.3, (0.2, 0.2)))
    assert found == pytest.approx([(1 - 2 * 0.3 * 0.9 + 0.3**2) ** -0.5] * 2)


def test_regions_with_gaps_get_the_slopes_of_regressions_on_their_own_trials():
    data = normal(21, 120) + normal(120, seed=1)
    data[0, 7] = data[3, 10:12] = data[4, 20:22] = data[5, 60:] = np.nan  # more gaps than scores
    scores, found = region_slopes(data, np.array([119]), np.arange(20) > 0)
    block, weights = scores.regions.blocks[0], scores.weights
    for region in (0, 2, 3, 4, 5):
        known = np.isfinite(data[[0, region]]).all(axis=0)
        others = weights.T @ block[:-1] - np.outer(weights[region], block[region])
        design = np.vstack([block[sorted({0, region}, reverse=True)], others])[:, known]
        expected = np.linalg.lstsq(design.T, block[-1, known], rcond=None)[0][0]
        assert found.standardised[region, 0] == pytest.approx(expected)
