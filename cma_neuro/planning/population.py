"""The run moments of imagined studies, drawn without their trials.

With normal errors, a run's slopes on the treatment are normal, and the cross-products of its
residuals follow a Wishart distribution. So a run costs the same whatever its number of trials.
"""

from typing import NamedTuple

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.mediation.moments import M, R, RunMoments, Z


class Design(NamedTuple):
    participants: int
    runs: int  #: of each participant
    trials: int  #: in each run


class Truth(NamedTuple):
    """The population that studies are drawn from. Triples are in the order A, B, C."""

    A: float
    B: float
    C: float
    delta: float
    psi2: tuple[float, ...]  #: variances between participants
    lambda2: tuple[float, ...]  #: variances between a participant's runs
    sigma: tuple[float, ...]  #: of the mediator's and the outcome's errors
    treatment_variance: float
    #: Each trial is treated or not by chance, so that runs differ in how many are.
    coin_toss: bool = False
    a_c_correlation: tuple[float, ...] = (0.0, 0.0)
    #: Variance of A between participants that nc sets aside, such as a gain that all regions share.
    #: It makes the mean of A less certain, and says nothing of δ.
    a_set_aside: float = 0.0

    @property
    def error_covariance(self) -> Array:
        return np.outer(self.sigma, self.sigma) * [[1, self.delta], [self.delta, 1]]

    @property
    def confounded_b(self) -> float:
        """What least squares takes for B."""
        return self.B + self.delta * self.sigma[1] / self.sigma[0]

    @property
    def spread_ratio(self) -> float:
        """The outcome's standard deviation over the mediator's, within a condition."""
        return float(np.sqrt([self.B, 1] @ self.error_covariance @ [self.B, 1]) / self.sigma[0])


def draw_moments(
    truth: Truth, design: Design, n_studies: int, rng: np.random.Generator
) -> RunMoments:
    """Draw studies on the first axis. A run whose treatment does not vary is absent."""
    shape, n = (n_studies, design.runs, design.participants), design.trials

    def deviations(variances: tuple[float, ...], correlation: float, runs: int) -> Array:
        draws = rng.standard_normal((3, n_studies, runs, design.participants))
        draws[2] = correlation * draws[0] + np.sqrt(1 - correlation**2) * draws[2]
        return draws * np.sqrt(variances).reshape(3, 1, 1, 1)

    a, b, c = (
        np.reshape([truth.A, truth.B, truth.C], (3, 1, 1, 1))
        + deviations(truth.psi2, truth.a_c_correlation[0], 1)
        + deviations(truth.lambda2, truth.a_c_correlation[1], design.runs)
    )
    zz = np.full(shape, n * truth.treatment_variance)
    if truth.coin_toss:
        treated = rng.binomial(n, 0.5 - np.sqrt(0.25 - truth.treatment_variance), shape)
        zz = treated * (n - treated) / n

    # Coordinates along Z, and in the plane of the residuals (Bartlett's decomposition).
    normal = rng.standard_normal((3, *shape))
    first, second = np.sqrt(rng.chisquare(n - 2, shape)), np.sqrt(rng.chisquare(n - 3, shape))
    shared, own = truth.sigma[1] * truth.delta, truth.sigma[1] * np.sqrt(1 - truth.delta**2)
    z = np.sqrt(zz)
    m0, m1 = a * z + truth.sigma[0] * normal[0], truth.sigma[0] * first
    r0 = c * z + b * m0 + shared * normal[0] + own * normal[1]
    r1, r2 = b * m1 + shared * first + own * normal[2], own * second
    zm, zr, mr = z * m0, z * r0, m0 * r0 + m1 * r1
    products = np.array([[zz, zm, zr], [zm, m0**2 + m1**2, mr], [zr, mr, r0**2 + r1**2 + r2**2]])
    present, zero = 1.0 * (zz > 0), np.zeros(shape)
    products *= present
    return RunMoments(
        columns=(Z, M, R),
        n=n * present,
        absorbed=present,
        products=products,
        sham_products=np.broadcast_to(zero, products.shape),
        n_shams=zero,
        treatment_lag=zero,
        label=np.arange(1, design.runs + 1)[:, None] * present,
        covariates=np.zeros((0, *shape)),
    )
