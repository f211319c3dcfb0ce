"""The mixed model's variances, against its likelihood written with whole matrices."""

import numpy as np
import pytest

from cma_neuro.mediation.mixed_model import OneWay, fit_variances


def dense_likelihood(values, same_participant, psi2, lambda2, reml):
    covariance = psi2 * same_participant + lambda2 * np.eye(len(values))
    precision = np.linalg.inv(covariance)
    misses = values - precision.sum(axis=0) @ values / precision.sum()
    deviance = np.linalg.slogdet(covariance)[1] + misses @ precision @ misses
    return -0.5 * (deviance + reml * np.log(precision.sum()))


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize(
    "counts", [[2] + [1] * 11, [1, 2, 3, 4, 5] * 2], ids=["one pair", "1 to 5"]
)
def test_no_nearby_variances_are_likelier(counts, reml):
    """With one pair of runs, Fisher's scoring circles on a few of these data sets."""
    rng, counts = np.random.default_rng(0), np.array(counts)
    owner = np.repeat(np.arange(len(counts)), counts)
    values = rng.normal(size=(len(counts), 150))[owner] + rng.normal(size=(len(owner), 150))
    means = np.equal.outer(np.arange(len(counts)), owner) @ values / counts[:, None]
    runs = np.unique(counts)[:, None]
    member = (runs == counts).astype(float)
    within = np.square(values - means[owner]).sum(axis=0)
    model = OneWay(runs, member.sum(axis=1)[:, None], member @ means, member @ means**2, within)

    same = np.equal.outer(owner, owner)
    for column, psi2, lambda2 in zip(values.T, *fit_variances(model, reml=reml), strict=True):
        found = dense_likelihood(column, same, psi2, lambda2, reml)
        for more_psi2, more_lambda2 in np.exp(0.02 * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])):
            nearby = dense_likelihood(column, same, psi2 * more_psi2, lambda2 * more_lambda2, reml)
            assert nearby <= found + 1e-7


def test_runs_that_all_agree_have_that_mean():
    runs, count = np.array([[1.0], [2.0], [3.0]]), np.ones((3, 1))
    model = OneWay(runs, count, 0.75 * count, 0.75**2 * count, np.zeros(1))
    with np.errstate(all="ignore"):
        assert model.mean(fit_variances(model, reml=True)) == pytest.approx([0.75])
