"""The parts of a moderated fit, against regressions and slow formulas."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from cma_neuro.mediation import moderation
from cma_neuro.mediation.mixed_model import whole_and_jackknife_weights
from cma_neuro.mediation.moderation import Grouping, Paths, run_interactions, variance_ratio
from cma_neuro.simulate import simulate_trials
from tests.mediation import slow_nc
from tests.mediation.test_likelihood import fit_of
from tests.mediation.test_nc_formulas import VARIED


def test_a_run_s_paths_and_noise_change_with_a_number_as_in_its_regressions():
    cell = np.repeat(range(5), [30, 9, 8, 20, 20])  # the third run is too short
    z, m, r, w = np.random.default_rng(0).standard_normal((4, len(cell))) + 2
    w[cell == 3] = 1
    r, last = r / 10, cell == 4
    m[last] = (z[last] - z[last].mean()) * (w[last] - w[last].mean())  # the same as ZW
    with np.errstate(all="ignore"):
        gappy = np.where(np.arange(len(m)) == 31, np.nan, m)  # its second run is then too short
        paths = run_interactions(
            np.array([m, gappy]), np.array([z, r, w]), w[None], [], cell, (1, 5)
        )
    assert np.isfinite(paths[0, 0]).tolist() == [[1, 1, 0, 0, 0], [1, 0, 0, 0, 0]]

    z, m, r, w = (x[:30] - x[:30].mean() for x in (z, m, r, w))
    design = np.c_[z, z * w, w**0, w, m, m * w]
    of_m, total, of_r = (sm.OLS(y, design[:, :n]).fit() for y, n in ((m, 4), (r, 4), (r, 6)))

    def noise_slope(fit):
        free = 1 - fit.get_influence().hat_matrix_diag
        return sm.WLS(fit.resid**2 / free, design[:, 2:4], free).fit().params[1] / fit.scale

    k = np.sqrt(of_r.scale / of_m.scale) * np.array(
        [1, (noise_slope(of_r) - noise_slope(of_m)) / 2]
    )
    a = of_m.params[:2]
    expected = [a, of_r.params[4:], k, of_r.params[:2], np.convolve(k, a)[:2], total.params[:2]]
    assert paths[..., 0, 0] == pytest.approx(np.array(expected))


def test_the_effective_size_is_satterthwaite_s_for_the_participants_weights():
    present, position = np.ones((2, 12), bool), np.arange(12.0) ** 2 - 40
    member = np.array([present & (position < -30), present & (position > -30)])
    two_groups = (1 / 4 + 1 / 8) ** 2 / (1 / 4**3 + 1 / 8**3)
    assert Grouping(member).effective_size(np.array([-1, 1]), present) == pytest.approx(two_groups)
    point = np.array([1, 20])
    squares = (point @ np.linalg.pinv(np.c_[np.ones(12), position])) ** 2
    found = Grouping(member, present * position).effective_size(point, present)
    assert found == pytest.approx(squares.sum() ** 2 / (squares @ squares))


def test_the_variance_ratio_is_that_of_an_analysis_of_variance():
    rng = np.random.default_rng(0)
    runs, present = rng.standard_normal((3, 8)) + 2 * rng.standard_normal(8), np.ones((3, 8), bool)
    assert variance_ratio(runs, present) == pytest.approx((stats.f_oneway(*runs.T)[0] - 1) / 3)
    assert variance_ratio(runs[:1], present[:1]) == 0


@pytest.mark.parametrize("other_delta", [0.3, -0.6])
def test_delta_along_a_number_is_shared_or_the_line_through_both_halves(other_delta):
    n, halves = 24, []
    for run, delta in enumerate((VARIED.delta, other_delta)):
        population = replace(VARIED, delta=delta, psi2=(3, 0, 0.02), lambda2=(0, 0, 0))
        half = simulate_trials(population, n, 1, 40, seed=run)
        halves.append(half.assign(run=run, trial=half.index))
    fit = fit_of(pd.concat(halves, ignore_index=True))
    member = np.equal.outer([0, 1], fit.data.layout.labels["run"][fit.data.cells].astype(int))
    grouping = Grouping(member, np.where(member[0], -1.0, 3.0))
    weights = whole_and_jackknife_weights(n)
    with np.errstate(all="ignore"):
        found = moderation.fit_moderated_tau(
            fit.moments.repeated(1), grouping, weights, "jackknife"
        )
    tau = found.loadings[:, 0] @ found.confounding.value

    levels = [slow_nc.levels(half)[1] for half in halves]

    def equations(counts):
        return np.transpose([np.append(*slow_nc.equation(each, counts, [1])) for each in levels])

    numerators, denominators = equations(np.ones(n))

    def difference(counts):
        misses = [1, -numerators.sum() / denominators.sum()] @ equations(counts)
        return np.diff(misses / denominators).item()

    p_same = 2 * stats.t.sf(abs(slow_nc.jackknife_t(difference, n)), n - 1)
    assert found.p_same == pytest.approx(p_same, rel=1e-5, abs=0)
    if other_delta == VARIED.delta:
        assert tau[1] == 0
    else:
        line = np.polyfit([-1, 3], numerators / denominators, 1)
        assert tau[::-1, 0] == pytest.approx(line)


def test_paths_along_a_number_are_generalised_least_squares_at_the_likeliest_variances():
    fits = fit_of(simulate_trials(VARIED, 12, (2, 4), 30)).fits
    present = fits.present > 0
    position = 1 + np.random.default_rng(0).standard_normal(present.shape)
    fits = replace(fits, a=fits.a + 3 * position * present)
    grouping = Grouping(np.array([position < 1, position > 1]), position)
    found = Paths.from_runs(fits, grouping, np.ones((1, 12)))
    design, owner = sm.add_constant(position[present]), np.nonzero(present)[1]
    with warnings.catch_warnings(action="ignore"):
        mixed = sm.MixedLM(fits.a[present], design, owner).fit()
    assert found.a[:, 0] == pytest.approx(mixed.fe_params, abs=0.002)
    # The bias of c is weighed as c is.
    (ratio,) = grouping.variance_ratios(fits.c, present)
    covariance = np.eye(len(owner)) + ratio * np.equal.outer(owner, owner)
    x = (fits.scale_ratio * fits.a)[present]
    assert found.x[:, 0] == pytest.approx(sm.GLS(x, design, covariance).fit().params)
