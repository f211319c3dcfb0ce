"""The chance that a large study identifies δ, from the moment equation's normal limit.

At each level let u and v be the variances of Â and Ĉ, true variation and noise together, and s
their sampling covariance. For each degree of freedom the equation's denominator has the mean
k × (A's true variance) and the variance 2 k² u². Its miss at the true τ has the mean 0, the
variance u v + s², and the covariance 2 k u s with the denominator.
"""

import numpy as np
from scipy.special import ndtri

from cma_neuro.arrays import Array
from cma_neuro.mediation.core.confounding import Ratio, equation_df
from cma_neuro.mediation.core.drawn_studies import Truth
from cma_neuro.mediation.core.moments import tau_from_delta
from cma_neuro.mediation.estimators.identification import (
    STRONG_P,
    STRONG_PARTICIPANTS,
    STRONG_WIDTH,
    delta_interval,
)

#: A study is large enough if it identifies δ this often.
ENOUGH = 0.8
#: From the fewest participants that can identify δ, to more than a task study can hope for.
SIZES = np.array(
    [step * 10**power for power in (1, 2, 3) for step in (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8)][:-2]
).astype(int)
_DRAWS = 1000


def sampling_noise(truth: Truth, trials: float) -> Array:
    """Return the covariance matrix of one run's errors in A and C."""
    noise = truth.error_covariance / (trials * truth.treatment_variance)
    a_squared = truth.A**2 + truth.psi2[0] + truth.lambda2[0] + noise[0, 0]
    noise[1, 1] += a_squared * (truth.sigma[1] / truth.sigma[0]) ** 2 / max(trials - 4, 1)
    return noise


def identification_chance(truth: Truth, runs: float, trials: float, sizes: Array = SIZES) -> Array:
    """Return the chance of the verdict "strong", for each number of participants in `sizes`."""
    noise, share = sampling_noise(truth, trials), np.array([1, 1 / runs])
    true_a, true_c = (truth.lambda2[x] * share + [0, truth.psi2[x]] for x in (0, 2))
    u, v, s = true_a + noise[0, 0] * share, true_c + noise[1, 1] * share, noise[0, 1] * share
    k = truth.sigma[1] / truth.sigma[0] * np.sqrt(1 - truth.delta**2)
    weight, df = np.maximum(true_a / u, 1e-3) / v, np.array([runs - 1, 1])

    # From the denominator and the miss, to the denominator and the numerator.
    change = np.array([[1, 0], [tau_from_delta(truth.delta), -1]])
    mean = change[:, 0] * np.sum(df * weight * k * true_a)
    spread = np.array([[2 * (k * u) ** 2, 2 * k * u * s], [2 * k * u * s, u * v + s**2]])
    root = change @ np.linalg.cholesky(spread @ (df * weight**2))
    covariance, draws = root @ root.T, root @ np.random.default_rng(0).standard_normal((2, _DRAWS))
    n = sizes[:, None] - 1
    denominator, numerator = mean[:, None, None] + draws[:, None] / np.sqrt(n)
    variances = (covariance[1, 1] / n, covariance[0, 0] / n, covariance[0, 1] / n)
    lower, upper = delta_interval(Ratio(numerator, denominator, *variances), equation_df(n + 1))
    null_se = k * noise[0, 0] * np.sqrt(2 * np.sum(df * (weight * share) ** 2) / n)
    varies = denominator > -ndtri(STRONG_P) * null_se
    strong = varies & (upper - lower <= STRONG_WIDTH)
    return strong.mean(axis=1) * (sizes >= STRONG_PARTICIPANTS)
