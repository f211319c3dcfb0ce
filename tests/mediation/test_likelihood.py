"""The ascent of h and m, against the likelihood written out trial by trial."""

import json

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import multivariate_normal, norm

import cma_neuro
from cma_neuro.group.fit.named import Controls, fit_mediators
from cma_neuro.group.trials.trials import Trials
from cma_neuro.mediation import likelihood
from cma_neuro.mediation.likelihood import Ascent, delta_grid, zoom
from cma_neuro.mediation.methods import Sample
from cma_neuro.mediation.mixed_model import bootstrap_weights
from cma_neuro.mediation.moments import RunMoments
from cma_neuro.settings import MediationSettings
from cma_neuro.simulate import FMRI_LIKE, PAPER, simulate_trials
from tests.helpers import REFERENCE, read, values

TABLES = {
    "balanced": lambda: read(REFERENCE / "three_level_stop_go.tsv"),
    "singular": lambda: read(REFERENCE / "small_sample_singular.tsv"),
    "two levels": lambda: read(REFERENCE / "two_level.tsv"),
    "unequal": lambda: simulate_trials(FMRI_LIKE, 30, (1, 5), 50, vary_trials=True),
}


def fit_of(trials):
    settings = MediationSettings(n_boot=0)
    rows = Trials(trials, settings, "test")
    data = rows.find_usable("mediator", background := rows.background())
    return fit_mediators(data, settings, ("kkb",), Controls(background, data, []))[0]


def start(trials, kind, deltas):
    rows = fit_of(trials).fits[None][[0] * len(deltas)]
    return Ascent.start(rows, likelihood.row_totals(rows), kind, np.array(deltas))


@pytest.mark.parametrize("kind", ["h", "m"])
@pytest.mark.parametrize("table", TABLES)
def test_no_sweep_lowers_the_likelihood_and_the_ascent_converges(table, kind):
    ascent, state = start(TABLES[table](), kind, [-0.9, -0.4, 0.0, 0.7])
    history = []
    for _ in range(400):
        state = ascent.sweep(state, 1e-9)
        history.append(state.log_likelihood.ravel())
    assert np.diff(history, axis=0).min() > -1e-8
    assert state.converged.all()
    codes = cma_neuro.fit(TABLES[table](), methods=kind, n_boot=0).notices["code"]
    assert "not_converged" not in list(codes)


@pytest.mark.parametrize("kind", ["h", "m"])
@pytest.mark.parametrize("table", TABLES)
def test_deltas_that_share_a_row_end_where_each_would_alone(table, kind):
    fits, deltas = fit_of(TABLES[table]()).fits[None], np.array([[-0.4, 0.1, 0.7], [0.3, 0, -0.8]])
    weights = np.ones((2, fits.a.shape[-1]))
    shared, converged = likelihood.ascend(
        fits[[0, 0]], likelihood.row_totals(fits[[0, 0]]), weights, kind, deltas, 1e-11
    )
    ascent, state = start(TABLES[table](), kind, deltas.ravel())
    alone = likelihood.population_values(ascent.run(state, 1e-11))
    assert converged.all()
    assert shared.reshape(alone.shape) == pytest.approx(alone, rel=1e-4)


def written_out(trials, kind, delta):
    """Minus the paper's likelihood, the parameters at which the ascent ends, and their bounds."""
    fit = fit_of(trials)
    ascent, state = start(trials, kind, [delta])
    state = ascent.run(state, 1e-12)
    present = fit.fits.present > 0
    runs = [
        fit.data.trials.values[:, fit.data.trials.rows_of(cell)] for cell in fit.data.cells[present]
    ]
    owner = np.nonzero(present)[1]
    pieces = [
        ascent.coefficients(state)[:, 0][:, present],
        np.log([state.var_m[0][present], state.var_r[0][present] / (1 - delta**2)]) / 2,
        (state.centres - state.means)[:, 0, 0],
        state.means.ravel(),
        np.log([state.psi2.ravel(), state.lambda2.ravel()]),
    ]

    def loss(flat):
        parts = np.split(flat, np.cumsum([piece.size for piece in pieces])[:-1])
        coefficients, scales, effects, means, variances = (
            x.reshape(piece.shape) for x, piece in zip(parts, pieces, strict=True)
        )
        between, within = np.exp(variances)
        total = 0
        for (z, m, r), (a, b, c), (s1, s2) in zip(
            runs, coefficients.T, np.exp(scales.T), strict=True
        ):
            e1, e2 = (m - a * z) / s1, (r - c * z - b * m) / s2
            total -= (
                len(z) * np.log(s1 * s2 * np.sqrt(1 - delta**2))
                + ((e1**2 - 2 * delta * e1 * e2 + e2**2) / (2 - 2 * delta**2)).sum()
            )
        for j in range(3):
            if kind == "h":
                total += norm.logpdf(
                    coefficients[j], means[j] + effects[j, owner], within[j] ** 0.5
                ).sum()
                total += norm.logpdf(effects[j], 0, between[j] ** 0.5).sum()
            else:
                covariance = between[j] * np.equal.outer(owner, owner) + within[j] * np.eye(
                    len(owner)
                )
                total += multivariate_normal.logpdf(coefficients[j] - means[j], cov=covariance)
        return -total

    ours = np.concatenate([piece.ravel() for piece in pieces])
    limits = zip(*(np.log(np.ravel(side)) for side in ascent.bounds), strict=True)
    return loss, ours, [(None, None)] * (len(ours) - 6) + list(limits)


@pytest.mark.parametrize("kind", ["h", "m"])
def test_a_general_optimiser_cannot_improve_the_paper_s_likelihood(kind):
    loss, ours, bounds = written_out(simulate_trials(PAPER, 5, (2, 3), 25, seed=2), kind, 0.4)
    assert loss(ours) - minimize(loss, ours, bounds=bounds, options={"maxiter": 5}).fun < 1e-5


def test_the_constraint_set_is_the_one_that_macc_reports():
    case = json.loads((REFERENCE / "three_level_stop_go.macc.json").read_text())[5]
    ascent, _ = start(TABLES["balanced"](), "h", [case["fixed_delta"]])
    ours = np.transpose([np.ravel(side) for side in ascent.bounds])
    assert ours == pytest.approx(np.array(case["variance_bounds"]), rel=0.002)


@pytest.mark.parametrize("kind", ["h", "m"])
@pytest.mark.parametrize("table", TABLES)
def test_delta_is_the_top_of_the_whole_profile(table, kind):
    fit, grid = fit_of(TABLES[table]()), delta_grid(181)
    rows = fit.fits[None]
    curve = likelihood.profile(rows, likelihood.row_totals(rows), kind, grid, 1e-8)
    found = fit.whole.estimate(kind)
    assert found["delta"].item() == pytest.approx(grid[curve.argmax()], abs=0.01)
    # The estimates are interpolated between neighbouring δs.
    direct = Sample(fit.moments, found["delta"].item()).estimate(kind)
    assert all(found[name] == pytest.approx(direct[name], abs=2e-4) for name in direct)


@pytest.mark.parametrize("kind", ["h", "m"])
def test_the_paper_s_likelihood_is_higher_at_our_delta_than_beside_it_or_at_macc_s(kind):
    trials = TABLES["balanced"]()
    ours = values(cma_neuro.fit(trials, methods=kind, n_boot=0), kind)["delta"]
    cases = json.loads((REFERENCE / "three_level_stop_go.macc.json").read_text())
    theirs = next(case["estimates"]["delta"] for case in cases if case["method"] == kind)
    fits = [written_out(trials, kind, at) for at in (ours, ours - 0.002, ours + 0.002, theirs)]
    assert np.argmin([loss(best) for loss, best, _ in fits]) == 0


@pytest.mark.parametrize("kind", ["h", "m"])
def test_a_replicate_s_rough_fit_is_close_to_the_exact_one(kind):
    """A replicate has weights and a borrowed scan; the exact fit has copies of participants."""
    fit = fit_of(TABLES["unequal"]())
    weights = bootstrap_weights(fit.n_units, 20, seed=0)
    rough = fit.whole.resampled(weights).estimate(kind)
    copies = [np.arange(fit.n_units).repeat(counts) for counts in weights.astype(int)]
    exact = Sample(
        RunMoments.stack([fit.moments.map(lambda x, at=at: x[..., at]) for at in copies])
    )
    for name, expected in exact.estimate(kind).items():
        # A few of these replicates have two peaks that are all but equally high.
        assert np.quantile(abs(rough[name] - expected.ravel()), 0.8) <= 0.05 * expected.std(), name


@pytest.mark.parametrize(
    "shape",
    [np.square, lambda x: np.exp(3 * x) - 3 * x, lambda x: np.maximum(x, -5 * x), np.abs],
    ids=["parabola", "skewed", "steep kink", "even kink"],
)
def test_the_search_finds_smooth_peaks_kinks_and_edges(shape):
    peaks = np.array([-2.0, -0.895, -0.3, 0.0, 0.02 / 3, 0.41, 0.899, 1.5])

    def objective(index, at):
        return np.stack([-shape(at - peaks[index, None]), np.sin(at)])

    found, (_, alongside) = zoom(objective, np.zeros(len(peaks)), 0.01, 1e-5)
    assert found == pytest.approx(peaks.clip(-0.9, 0.9), abs=2e-5)
    assert alongside == pytest.approx(np.sin(found), abs=1e-6)
