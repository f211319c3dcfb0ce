"""The optimisers under h, m and the mixed models, on problems whose answers are known."""

import numpy as np
import pytest
from scipy import optimize, stats

import cma_neuro
from cma_neuro.mediation import likelihood, mixed_model
from cma_neuro.mediation.mixed_model import Bounds, OneWay, Variances
from cma_neuro.simulate import PAPER, simulate_trials
from tests.helpers import values
from tests.mediation.test_likelihood import start

RUN_COUNTS = np.array([1, 2, 3, 6] * 3)
OWNER = np.arange(len(RUN_COUNTS)).repeat(RUN_COUNTS)


def drawn(n_problems, spread):
    """Values shaped (run, problem), and their sufficient statistics."""
    rng = np.random.default_rng(0)
    y = spread * rng.standard_normal((len(RUN_COUNTS), n_problems))[OWNER]
    y = 1e-3 * (y + rng.standard_normal(y.shape))
    means = np.equal.outer(range(len(RUN_COUNTS)), OWNER) @ y / RUN_COUNTS[:, None]
    runs = np.unique(RUN_COUNTS)[:, None]
    member, within = 1.0 * (runs == RUN_COUNTS), np.square(y - means[OWNER]).sum(axis=0)
    return y, OneWay(1.0 * runs, member @ means**0, member @ means, member @ means**2, within)


def likeliest(y, bounds):
    """ψ² and λ², from the dense covariance matrix and a general optimiser."""

    def loss(parameters):
        mean, psi2, lambda2 = parameters
        covariance = psi2 * np.equal.outer(OWNER, OWNER) + lambda2 * np.eye(len(y))
        return -stats.multivariate_normal.logpdf(1e3 * y - mean, cov=covariance)

    best = optimize.minimize(loss, [0, 1, 1], bounds=[(None, None), *bounds], tol=1e-12)
    return 1e-6 * best.x[1:]


def test_many_mixed_models_at_once_each_get_their_likeliest_variances():
    y, model = drawn(3000, 0.4)
    found = np.transpose(mixed_model.fit_variances(model, reml=False))
    assert 0 < np.count_nonzero(found[:8, 0]) < 8
    for column, ours in zip(y.T[:8], found, strict=False):
        assert ours == pytest.approx(likeliest(column, [(0, 9), (0.1, 9)]), abs=1e-11)


@pytest.mark.parametrize("outset", [(0.01, 0.01), (40, 0.05), (0.02, 40)])
def test_a_few_steps_within_bounds_never_fall_and_reach_the_top(outset):
    y, model = drawn(4, 1.0)
    bounds = Bounds(Variances(1e-8, 1e-8), Variances(4e-5, 4e-5))
    path = [Variances(*np.outer(outset, np.full(4, 1e-6)))]
    for _ in range(12):
        path.append(mixed_model.improve_variances(model, path[-1], bounds))
    assert np.diff([model.log_likelihood(each) for each in path], axis=0).min() > -1e-8
    expected = likeliest(y[:, 0], [(0.01, 40)] * 2)
    assert np.array(path[-1])[:, 0] == pytest.approx(expected, rel=1e-3)


def test_the_scan_finds_a_parabola_s_top_and_passes_over_failures():
    grid, tops = likelihood.delta_grid(19), np.array([-2, -0.87, -0.33, 0.04, 0.86, 2, 0.52, 0.9])
    heights = 3 - 0.1 * np.subtract.outer(grid, tops) ** 2
    heights[2, -2] = np.nan
    heights[:, -1] = np.exp(grid)  # curves upward, so its parabola has no top
    assert likelihood.scan_peak(grid, heights) == pytest.approx(tops.clip(-0.9, 0.9))


def test_one_round_finds_the_top_of_a_quartic():
    tops = np.array([-1.3, -0.2, 0.45, 1.4])
    away = likelihood.STENCIL - tops[:, None]
    found, _ = likelihood._top(-(away**2) + 0.2 * away**3 - 0.3 * away**4)
    assert found == pytest.approx(tops, abs=1e-5)


@pytest.mark.parametrize("kind", ["h", "m"])
@pytest.mark.parametrize("n_runs", [1, 2])
def test_a_fit_reports_where_its_own_ascent_ends(kind, n_runs):
    """Two runs each are the fewest that have a ψ², and that set m apart from h."""
    trials = simulate_trials(PAPER, 20, n_runs, 30)
    ascent, state = start(trials, kind, [0.3])
    state = ascent.run(state, 1e-12)
    found = values(cma_neuro.fit(trials, methods=kind, delta=0.3, n_boot=0), kind)
    assert list(found.filter(like="lambda2")) == pytest.approx(state.lambda2.ravel(), rel=1e-4)
    between = list(found.filter(like="psi2"))
    assert between == pytest.approx(state.psi2.ravel() if n_runs == 2 else [], rel=1e-4)
    assert all(between)


def test_macc_s_way_to_m_passes_over_absent_runs():
    trials = simulate_trials(PAPER, 15, (1, 4), 100)
    ours, theirs = (
        values(cma_neuro.fit(trials, methods="m", delta=0.5, macc_compatible=x, n_boot=0), "m")
        for x in (False, True)
    )
    assert list(theirs[list("ABC")]) == pytest.approx(list(ours[list("ABC")]), abs=0.02)
