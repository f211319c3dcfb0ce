"""The method nc, one run at a time and with dense matrices, for one mediator or several.

A run's variables are each mediator's a, then c, then each mediator's x.
"""

from itertools import count
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import stats

from tests.mediation.slow_design import design_columns, residuals


def shams(z, design):
    """The treatment, which is centred, times slow cosines: one for each 8 trials, from 4 to 10."""
    n = len(z)
    orders = range(1, min(max(n // 8, 4), 10) + 1)
    waves = [residuals(z * np.cos(np.pi * j * (np.arange(n) + 0.5) / n), z, design) for j in orders]
    return np.linalg.qr(np.transpose(waves))[0].T


def fit_run(run, mediators):
    design, n_m = design_columns(run), len(mediators)
    z, m, r = (
        residuals(run[x].to_numpy(float), design) for x in ("treatment", mediators, "outcome")
    )
    n = len(z) - design.shape[1]
    b = np.linalg.lstsq(residuals(m, z), r, rcond=None)[0]
    rss_r = np.sum(residuals(r, z, m) ** 2)
    rss_alone = np.sum(residuals(m, z) ** 2, axis=0)
    rss_beyond = [np.sum(residuals(m[:, j], z, np.delete(m, j, 1)) ** 2) for j in range(n_m)]
    k, df = np.sqrt(rss_r / rss_beyond), n - 1 - n_m
    series = np.column_stack([m, r - m @ b, m * k])
    along = shams(z, design) @ series
    return {
        "values": z @ series / (z @ z),
        "noise": along.T @ along / len(along) / (z @ z),
        "noise_df": len(along),
        "steady": np.r_[rss_alone / (n - 2), rss_r / df] / (z @ z),
        "inflation": rss_alone / (n - 2) / (np.array(rss_beyond) / df),
        "df": df,
        "b": b,
        "k": k,
    }


def precision(values, noise, a_noise, together):
    """Weights, total variances and elasticities. Rows that are `together` share a mean."""
    typical = stats.gmean(noise)
    trust = typical / (noise + typical)
    true = np.zeros(len(typical))
    for j, own in enumerate(trust.T):
        averaging = together * own / (together @ own)[:, None]
        deviations, freedom = values[:, j] - averaging @ values[:, j], 1 - averaging.diagonal()
        if (excess := own**2 @ (deviations**2 - freedom * noise[:, j])) > 1e-12:
            true[j] = excess / (own**2 @ freedom)
    variances = true + noise
    relative = (true + typical) / variances
    elasticity = a_noise / stats.gmean(variances[:, :-1], axis=1) / (len(true) - 1)
    return stats.gmean(relative[:, :-1], axis=1) * relative[:, -1], variances, elasticity


def unbiased(runs, elasticity):
    noise = runs.noise * (1 + 2 * elasticity / runs.df)[:, None, None]
    for inflation, a, x in zip(runs.inflation.T, count(), count(len(runs.inflation.T) + 1)):
        noise[:, [a, x], [x, a]] += (runs.noise[:, a, x] / runs.df / inflation)[:, None]
    return noise


def regress(values, design, weight):
    """Coefficients, residuals, and 1 less the leverages."""
    solver = np.linalg.pinv(design * np.sqrt(weight)[:, None]) * np.sqrt(weight)
    return solver @ values, values - design @ solver @ values, 1 - np.diag(design @ solver)


def level(owner, deviations, noise, weight, freedom, a_noise, noise_df, spent):
    """Each participant's share of a level's sums, and a test that a variable truly varies."""
    observed = np.einsum("rp,r,ra,rb->pab", owner, weight, deviations, deviations)
    expected = np.einsum("rp,r,rab->pab", owner, weight * freedom, noise)
    shares = weight * freedom * a_noise

    def p_varies(j=0, margin=1):
        df = shares.sum() ** 2 / [shares @ (weight * a_noise), np.sum(shares**2 / noise_df)]
        return stats.f.sf(observed[:, j, j].sum() / (margin * expected[:, j, j].sum()), *df)

    true = observed - expected
    widening = np.sqrt(1 + spent / freedom.sum())
    return SimpleNamespace(
        observed=observed,
        true=true,
        widened=true.mean(axis=0) + widening * (true - true.mean(axis=0)),
        df=freedom @ owner,
        covariance=true.sum(axis=0) / (weight @ freedom),
        p_varies=p_varies,
    )


def levels(trials, mediators=("mediator",), covariate=None, *, by_scatter=False):
    """The runs' fits, and the levels that are used: within participants, then between them."""
    groups = trials.groupby(["participant", "run"])
    fits = [fit_run(run, list(mediators)) for _, run in groups]
    runs = SimpleNamespace(**{key: np.array([fit[key] for fit in fits]) for key in fits[0]})
    first = groups.first().reset_index()
    owner, label = (pd.get_dummies(first[x]).to_numpy(float) for x in ("participant", "run"))
    n_runs, n = owner.sum(axis=0), owner.shape[1]

    a_noise = stats.gmean(runs.steady[:, :-1], axis=1)
    weight, variances, elasticity = precision(runs.values, runs.steady, a_noise, owner @ owner.T)
    share = weight / (owner @ owner.T @ weight)
    effects, deviations, freedom = regress(runs.values, np.c_[owner, label], weight)
    noise, spent = unbiased(runs, elasticity * (1 - share)), len(fits) - n - freedom.sum()
    within = (owner, deviations, noise, weight, freedom, a_noise, runs.noise_df, spent)

    def of_means(variance):
        return np.tensordot(owner.T * share**2, variance, 1)

    means, a_noise = effects[:n], of_means(a_noise)
    weight, _, between_elasticity = precision(means, of_means(variances), a_noise, np.ones((n, n)))
    elasticity = 2 * elasticity * (1 - share) + owner @ between_elasticity * share
    noise, noise_df = of_means(unbiased(runs, elasticity)), runs.noise_df @ owner
    if by_scatter:
        noise = of_means(np.einsum("ra,rb,r->rab", deviations, deviations, 1 / freedom))
        a_noise, noise_df = of_means(variances[:, 0]), n_runs - 1
    covariates = first.groupby("participant").first()[[covariate] if covariate else []]
    design = np.c_[np.ones(n), covariates]
    _, deviations, freedom = regress(means, design, weight)
    spent = design.shape[1] - 1
    between = level(np.eye(n), deviations, noise, weight, freedom, a_noise, noise_df, spent)
    return runs, [between] if by_scatter or n_runs.max() == 1 else [level(*within), between]


def reliability(each, counts):
    observed, true = (np.tensordot(counts, x, 1).diagonal() for x in (each.observed, each.true))
    return np.maximum(true / observed, 0)[: len(true) // 2]


def level_weights(both, counts, tau):
    to_c = np.r_[np.zeros(len(tau)), 1, tau]
    weights = [
        reliability(each, counts).mean()
        * (counts @ each.df)
        / (to_c @ np.tensordot(counts, each.observed, 1) @ to_c)
        for each in both
    ]
    return weights / np.sum(weights)


def equation(both, counts, weights):
    """The numerator and the denominator of τ, where participants count so many times."""
    true = np.tensordot(weights, [np.tensordot(counts, each.widened, 1) for each in both], 1)
    n_m = len(true) // 2
    return -true[:n_m, n_m], true[:n_m, n_m + 1 :]


def solve(both, counts):
    """τ, and the levels' weights that gave it."""
    tau = np.zeros(both[0].true.shape[-1] // 2)
    for _ in range(4):
        weights = level_weights(both, counts, tau)
        numerator, denominator = equation(both, counts, weights)
        tau = np.linalg.solve(denominator, numerator)
    return tau, weights


def jackknife_t(statistic, n):
    """Of a function of how many times each participant counts."""
    left_out = np.array([statistic(counts) for counts in 1 - np.eye(n)])
    pseudo_values = n * statistic(np.ones(n)) - (n - 1) * left_out
    return statistic(np.ones(n)) / stats.sem(pseudo_values)
