"""Against macc's answers and statsmodels."""

import json
import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.stats import multivariate_normal
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import cma_neuro
from cma_neuro.simulate import FMRI_LIKE, PAPER, simulate_trials
from tests.helpers import REFERENCE, read, values

CASES = [
    pytest.param(
        path.name.removesuffix(".macc.json"),
        case,
        id=f"{path.stem}-{case['method']}-{case['fixed_delta']}",
    )
    for path in sorted(REFERENCE.glob("*.macc.json"))
    for case in json.loads(path.read_text())
]


def flattened(estimates):
    flat = {name: value for name, value in estimates.items() if not isinstance(value, list)}
    for level in ("psi2", "lambda2"):
        flat |= {
            f"{level}_{name}": value
            for name, value in zip("ABC", estimates.get(level, []), strict=False)
        }
    return flat


@pytest.mark.parametrize(("table", "case"), CASES)
def test_every_macc_case_matches(table, case):
    method, delta = case["method"], case["fixed_delta"]
    result = cma_neuro.fit(
        read(REFERENCE / f"{table}.tsv"),
        methods=method,
        delta=delta,
        macc_compatible=True,
        n_boot=0,
    )
    tolerance = 0.002 if method == "ts" or delta is not None else 0.02
    found = values(result, method).drop("proportion", errors="ignore")  # macc has none
    assert found.to_dict() == pytest.approx(flattened(case["estimates"]), abs=tolerance)
    if "se_A_B_C" in case["estimates"]:
        errors = result.estimates.set_index("parameter").loc[list("ABC"), "se"]
        assert list(errors) == pytest.approx(case["estimates"]["se_A_B_C"], abs=1e-5)


@pytest.mark.parametrize(
    ("table", "case"), [case for case in CASES if case.values[1]["method"] == "ts"]
)
def test_ts_needs_no_compatibility_flag(table, case):
    result = cma_neuro.fit(
        REFERENCE / f"{table}.tsv", methods="ts", delta=case["fixed_delta"], n_boot=0
    )
    assert values(result, "ts").to_dict() == pytest.approx(flattened(case["estimates"]), abs=0.002)


def run_regressions(trials, covariates=()):
    def coefficients(run):
        z = sm.add_constant(run[["treatment", *covariates]])
        outcome = sm.OLS(run["outcome"], z.join(run["mediator"])).fit().params
        return (
            sm.OLS(run["mediator"], z).fit().params["treatment"],
            outcome["mediator"],
            outcome["treatment"],
        )

    runs = list(trials.groupby(["participant", "run"]))
    return np.array([key[0] for key, _ in runs]), np.array([coefficients(run) for _, run in runs])


@pytest.mark.parametrize("covariates", [(), ("drift",)])
def test_kkb_is_the_mixed_model_of_the_run_regressions_with_unequal_runs(covariates):
    trials = simulate_trials(PAPER, 25, (1, 6), 40, vary_trials=True, seed=3)
    trials["drift"] = 0.5 * trials["mediator"] + np.random.default_rng(0).standard_normal(
        len(trials)
    )
    ours = values(cma_neuro.fit(trials, methods="kkb", covariates=covariates, n_boot=0), "kkb")
    groups, coefficients = run_regressions(trials, covariates)
    for name, column in zip("ABC", coefficients.T, strict=True):
        with warnings.catch_warnings(action="ignore"):
            model = sm.MixedLM(column, np.ones(len(column)), groups).fit(
                reml=True, method="bfgs", gtol=1e-9
            )
        expected = [model.fe_params[0], model.cov_re[0, 0], model.scale]
        assert list(ours[[name, f"psi2_{name}", f"lambda2_{name}"]]) == pytest.approx(
            expected, abs=1e-4
        )


@pytest.mark.parametrize("center", [True, False])
def test_bk_is_pooled_least_squares(center):
    trials = simulate_trials(PAPER, 6, 3, 30, seed=1)
    data = trials[["treatment", "mediator", "outcome"]]
    if center:
        data = data - data.groupby([trials["participant"], trials["run"]]).transform("mean")
    outcome = sm.OLS(data["outcome"], data[["treatment", "mediator"]]).fit().params
    a = sm.OLS(data["mediator"], data["treatment"]).fit().params.item()
    ours = values(cma_neuro.fit(trials, methods="bk", center=center, n_boot=0), "bk")
    assert list(ours[["A", "C", "B"]]) == pytest.approx([a, *outcome])


@pytest.mark.parametrize("delta", [0.0, 0.5, -0.7])
def test_one_run_s_standard_errors_are_those_of_its_likelihood(delta):
    """From the numerical Hessian of the trials' density, and the delta method, on the df left."""
    trials = simulate_trials(FMRI_LIKE, 1, 1, 60, seed=2)
    z, m, r = (trials[x] - trials[x].mean() for x in ("treatment", "mediator", "outcome"))
    found = cma_neuro.fit(trials, delta=delta, methods="delta").estimates.set_index("parameter")

    def log_likelihood(parameters):
        a, b, c, *scales = parameters
        covariance = np.outer(scales, scales) * [[1, delta], [delta, 1]]
        return multivariate_normal.logpdf(np.c_[m - a * z, r - c * z - b * m], cov=covariance).sum()

    def reported(parameters):
        a, b, c, *scales = parameters
        return np.array([a, b, c, *scales, c + a * b, a * b, a * b])

    names = ["A", "B", "C", "sigma1", "sigma2", "C_total", "AB_product", "AB_difference"]
    top = found.loc[names[:5], "estimate"].to_numpy()
    assert approx_fprime(top, log_likelihood, centered=True) == pytest.approx(0, abs=1e-4)
    gradients = approx_fprime(top, reported, centered=True)
    covariance = gradients @ np.linalg.inv(-approx_hess(top, log_likelihood)) @ gradients.T
    df = np.where(np.isin(names, ["A", "sigma1", "C_total"]), 58, 57)
    expected = np.sqrt(covariance.diagonal() * 60 / df)
    assert list(found.loc[names, "se"]) == pytest.approx(expected, rel=1e-4)
