"""What must not change a result."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cma_neuro
from cma_neuro.simulate import FMRI_LIKE, PAPER, simulate_trials
from tests.helpers import values

METHODS = ["nc", "h", "m", "ts", "kkb", "bk"]
NUMBERS = ["estimate", "se", "ci_lower", "ci_upper"]
seeds = st.integers(0, 1000)
scales = st.sampled_from([1e-6, 0.03, 7.0, 1e5])


def table(seed):
    return simulate_trials(PAPER, 10, (1 + seed % 3, 3), 30, vary_trials=True, seed=seed)


@pytest.mark.parametrize(("seed", "bootstrap"), [(0, "participant"), (1, "wild"), (2, "wild")])
def test_row_order_and_labels_do_not_matter(seed, bootstrap):
    names = ["z", "10", "9", "01", "1", "é", "NA", " ", "A", "b"]
    trials = table(seed)
    shuffled = trials.sample(frac=1, random_state=seed)
    shuffled = shuffled.assign(
        participant=[f"{names[x - 1]!r}" for x in shuffled["participant"]], run=-shuffled["run"]
    )
    first, second = (
        cma_neuro.fit(each, methods=METHODS, n_boot=5, bootstrap=bootstrap).estimates
        for each in (trials, shuffled)
    )
    np.testing.assert_allclose(first[NUMBERS], second[NUMBERS], rtol=1e-5, atol=1e-6)


@settings(max_examples=6)
@given(seeds, scales, scales, st.floats(-1000, 1000))
def test_units_rescale_the_effects_and_leave_delta_alone(seed, of_mediator, of_outcome, offset):
    trials = table(seed)
    rescaled = trials.assign(
        mediator=(trials["mediator"] + offset) * of_mediator, outcome=trials["outcome"] * of_outcome
    )
    first, second = (cma_neuro.fit(each, methods=METHODS, n_boot=0) for each in (trials, rescaled))
    factors = pd.Series(
        {
            "delta": 1,
            "A": of_mediator,
            "B": of_outcome / of_mediator,
            "C": of_outcome,
            "AB_product": of_outcome,
        }
    )
    for method in METHODS:
        np.testing.assert_allclose(
            values(second, method)[factors.index] / factors,
            values(first, method)[factors.index],
            atol=1e-4,
        )
    assert first.identification.verdict == second.identification.verdict


def test_the_seed_alone_decides_the_intervals():
    seed, n_jobs = 4, 3
    trials = simulate_trials(FMRI_LIKE, 200, 4, 20, seed=seed)  # large enough for several batches
    one, many = (
        cma_neuro.fit(trials, methods=["nc", "h"], n_boot=65, seed=seed, n_jobs=count)
        for count in (1, n_jobs)
    )
    pd.testing.assert_frame_equal(one.estimates, many.estimates, check_exact=True)
    other = cma_neuro.fit(trials, methods=["nc", "h"], n_boot=65, seed=seed + 1)
    is_same = (other.estimates["se"] == one.estimates["se"])[one.estimates["parameter"] == "B"]
    assert list(is_same) == [True, False]  # only h has a bootstrap


def test_each_session_and_run_pair_is_one_run():
    trials = simulate_trials(PAPER, 10, 4, 30)
    nested = trials.assign(session=(trials["run"] - 1) // 2, run=trials["run"] % 2)
    first, second = (
        cma_neuro.fit(each, methods="nc", n_boot=20).estimates for each in (trials, nested)
    )
    pd.testing.assert_frame_equal(first, second)


def test_the_columns_types_and_the_index_do_not_matter():
    trials = table(2)
    typed = trials.astype(
        {"participant": "category", "run": "string", "treatment": "boolean", "outcome": "Float64"}
    )
    typed = typed.assign(mediator=trials["mediator"].map(repr)).set_axis(["same"] * len(trials))
    typed[7] = None
    expected = cma_neuro.fit(trials, n_boot=10)
    for options in ({}, {"treated": True}, {"treated": 1, "control": 0.0}):
        found = cma_neuro.fit(typed, n_boot=10, **options)
        np.testing.assert_allclose(found.estimates[NUMBERS], expected.estimates[NUMBERS])
        assert len(found.runs) == len(expected.runs)


def test_several_mediators_are_fitted_one_at_a_time():
    trials = simulate_trials(PAPER, 10, 3, 30, n_bystanders=1)
    both = cma_neuro.fit(trials, mediator=["mediator", "bystander1"], n_boot=20).estimates
    alone = cma_neuro.fit(trials, mediator="bystander1", n_boot=20).estimates
    pd.testing.assert_frame_equal(
        both[both["mediator"] == "bystander1"].reset_index(drop=True), alone
    )


def test_what_the_caller_changes_after_the_fit_reaches_none_of_its_tables():
    trials = simulate_trials(n_participants=12, n_trials=30, n_background=8).copy()
    asked = {"background": "all", "methods": "nc", "n_boot": 0}
    expected, result = (cma_neuro.fit(x, **asked) for x in (trials.copy(), trials))
    trials.iloc[:40, 3:] = -99.0
    trials["treatment"] = 1
    for name in expected.table_names:
        pd.testing.assert_frame_equal(result.table(name), expected.table(name))


def test_a_result_survives_pickling_and_saving(tmp_path):
    trials = table(0)
    before = trials.copy()
    result = cma_neuro.fit(trials, n_boot=20)
    pd.testing.assert_frame_equal(trials, before)
    for copy in (pickle.loads(pickle.dumps(result)), cma_neuro.load_result(result.save(tmp_path))):
        assert str(copy) == str(result)
        for name in result.table_names:
            assert copy.table(name).shape == result.table(name).shape
        assert list(copy.sensitivity["ci_upper"]) == pytest.approx(
            list(result.sensitivity["ci_upper"])
        )
