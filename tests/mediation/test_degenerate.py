"""Data that cannot be taken as they are: an answer with a record, or a plain refusal."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import cma_neuro
from cma_neuro import DataError, UsageError
from cma_neuro.group.fit import named
from cma_neuro.mediation import likelihood
from cma_neuro.mediation.mixed_model import bootstrap_weights
from cma_neuro.simulate import PAPER, simulate_trials
from tests.helpers import values

ALL = ["nc", "h", "m", "ts", "h-ts", "kkb", "bk"]


@pytest.fixture
def trials():
    return simulate_trials(PAPER, 12, 4, 30)


def fit(trials, **options):
    """Every table can be made, and no estimate or bound is NaN."""
    result = cma_neuro.fit(trials, **({"methods": ALL, "n_boot": 8} | options))
    assert np.isfinite(result.estimates[["estimate", "se", "ci_lower", "ci_upper"]]).all(axis=None)
    assert all(isinstance(result.table(name), pd.DataFrame) for name in result.table_names)
    return result


def codes(result):
    return set(result.notices["code"])


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda run: run.assign(treatment=1), "the treatment does not vary"),
        (lambda run: run.head(4), "too few usable trials"),
        (lambda run: run.assign(mediator=0.1), "the mediator is constant"),
        (lambda run: run.assign(outcome=3 * run["mediator"]), "the outcome is constant or fixed"),
    ],
)
def test_an_unusable_run_is_left_out_with_its_reason(trials, change, reason):
    bad = (trials["participant"] == 2) & (trials["run"] == 3)
    result = fit(pd.concat([trials[~bad], change(trials[bad])]))
    (row,) = result.exclusions.itertuples()
    assert (row.participant, row.run) == (2, 3)
    assert reason in row.reason
    assert reason in " ".join(result.warnings)
    assert list(result.estimates["estimate"]) == pytest.approx(
        list(cma_neuro.fit(trials[~bad], methods=ALL, n_boot=0).estimates["estimate"]), abs=1e-4
    )


def test_missing_and_infinite_values_leave_only_their_trials(trials):
    holed = trials.astype({"treatment": float})
    holed.loc[3, "mediator"], holed.loc[50, "outcome"], holed.loc[99, "treatment"] = (
        np.nan,
        np.inf,
        np.nan,
    )
    result = fit(holed)
    assert result.exclusions["n_trials"].sum() == 3
    assert list(values(result, "nc")) == pytest.approx(
        list(values(fit(trials.drop([3, 50, 99])), "nc"))
    )


def test_a_participant_with_no_usable_run_is_not_resampled(trials):
    result = fit(trials.assign(treatment=trials["treatment"].where(trials["participant"] != 4, 0)))
    assert result.description.n_participants == 11
    pd.testing.assert_frame_equal(
        result.estimates, fit(trials[trials["participant"] != 4]).estimates
    )


def test_a_participant_with_one_run_among_those_with_four(trials):
    result = fit(trials.query("participant != 1 or run == 1"))
    assert (result.description.n_runs, result.description.levels) == (45, 3)
    assert "one_run" in codes(result)


def test_a_second_run_in_only_one_participant(trials):
    assert fit(trials.query("run == 1 or (participant == 1 and run == 2)")).description.levels == 3


def test_a_variance_of_zero():
    result = fit(simulate_trials(replace(PAPER, psi2=(0, 0, 0)), 12, 4, 30, seed=1))
    assert values(result, "ts").filter(like="psi2").min() == 0
    assert values(result, "h").filter(like="psi2").min() > 0
    assert "zero_variance" in codes(result)


def test_delta_on_its_edge():
    result = fit(simulate_trials(replace(PAPER, delta=0.99), 30, 4, 200))
    assert values(result, "nc")["delta"] == pytest.approx(0.9)
    assert "edge" in codes(result)
    assert result.identification.verdict != "strong"


def test_no_convergence_and_failed_replicates_are_reported(trials, monkeypatch):
    monkeypatch.setattr(likelihood, "MAX_SWEEPS", 2)
    result = cma_neuro.fit(trials, methods="h", delta=0.5, n_boot=20)
    assert {"not_converged", "failed_replicates"} <= codes(result)
    assert "20 of 20 replicates" in " ".join(result.warnings)


def test_a_search_counts_the_replicates_that_it_lost(trials, monkeypatch):
    weights = bootstrap_weights(12, 20, 0)
    weights[:3] = 0  # these drew nobody
    monkeypatch.setattr(named, "bootstrap_weights", lambda *_: weights)
    trials["other"] = np.random.default_rng(0).normal(size=len(trials))
    result = cma_neuro.fit(
        trials, mediator="all", methods="kkb", bootstrap="participant", n_boot=20
    )
    assert "6 replicates could not be fitted for kkb; intervals come from the rest." in (
        result.warnings
    )


def test_three_participants_are_the_fewest_that_estimate_delta(trials):
    result = fit(trials.query("participant <= 3"), n_boot=100)
    assert "few_participants" in codes(result)
    assert result.identification.verdict != "strong"
    with pytest.raises(DataError, match="nc needs at least 3 participants"):
        cma_neuro.fit(trials.query("participant <= 2"), methods=["kkb", "nc"])
    by_default = cma_neuro.fit(trials.query("participant <= 2"))
    assert by_default.description.methods == ["kkb"]
    assert "method_left_out" in codes(by_default)
    # Without one of two, no variance between participants is left to give an interval.
    assumed = cma_neuro.fit(trials.query("participant <= 2"), methods=ALL, delta=0.2, n_boot=8)
    assert assumed.identification.verdict == "none"
    assert np.isfinite(assumed.estimates.query("parameter == 'AB_product'")["ci_lower"]).all()


def test_one_participant_s_runs_become_the_units():
    result = fit(simulate_trials(PAPER, 1, 12, 40))
    assert result.description.levels == 2
    assert "one_participant" in codes(result)


def test_one_run_does_not_pretend_to_estimate_delta():
    run = simulate_trials(PAPER, 1, 1, 100)
    result = fit(run, methods=None)
    assert (result.description.methods, result.identification.verdict) == (["bk"], "none")
    assert "single_level" in codes(result)
    with pytest.raises(DataError, match="use the methods delta, bk"):
        cma_neuro.fit(run, methods="nc")


@pytest.mark.parametrize("column", ["mediator", "outcome", "treatment"])
@pytest.mark.parametrize(
    ("make", "level"),
    [
        (lambda x: 1.5, "is constant"),
        (lambda x: x["participant"] * 0.1, "one value per participant"),
        (lambda x: x["participant"] * 0.1 + x["run"], "one value per run"),
    ],
)
@pytest.mark.parametrize("center", [True, False])
def test_a_variable_that_does_not_vary_within_runs_is_named(trials, column, make, level, center):
    if column == "treatment" and level != "is constant":
        result = cma_neuro.fit(trials.assign(treatment=make), center=center)
        assert result.description.design == ("runs" if "run" in level else "people")
        return
    seen = r"\(treatment = 1.5\)" if column == "treatment" else "does not vary within runs"
    with pytest.raises(DataError, match=f"'{column}' .*{seen}"):
        cma_neuro.fit(trials.assign(**{column: make}), center=center)


def test_a_binary_mediator_is_named(trials):
    result = cma_neuro.fit(trials.assign(mediator=trials["mediator"] > 0), methods="kkb", n_boot=0)
    assert "The mediator 'mediator' is binary" in " ".join(result.warnings)


def test_covariates_that_are_constant_repeated_or_the_treatment(trials):
    wave = np.sin(np.arange(len(trials)))
    table = trials.assign(
        wave=wave, twice=2 * wave, age=trials["participant"] + 20.1, copy=trials["treatment"]
    )
    plain, padded = (
        values(fit(table, covariates=names), "ts") for names in (["wave"], ["age", "wave", "twice"])
    )
    assert list(padded) == pytest.approx(list(plain))
    with pytest.raises(DataError, match="the treatment does not vary, given any covariates"):
        cma_neuro.fit(table, covariates="copy")


def test_text_levels_are_never_chosen_for_the_user(trials):
    labelled = trials.assign(treatment=np.where(trials["treatment"], "stop", "go"))
    labelled.loc[::10, "treatment"] = "junk"
    with pytest.raises(UsageError, match="go, junk, stop"):
        cma_neuro.fit(labelled)
    result = fit(labelled, treated="stop", control="go")
    assert "stop vs go" in str(result)
    assert list(values(result, "nc")) == pytest.approx(
        list(values(fit(trials[trials.index % 10 > 0]), "nc"))
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mediator": "mediatr"}, "Did you mean 'mediator'"),
        ({"methods": ["kbb"]}, "Did you mean 'kkb'"),
        ({"treated": "2"}, "has no level '2'"),
        ({"methods": "delta"}, "takes δ as given"),
        ({"delta": 1}, "less than 1"),
        ({"outcome": "mediator"}, "two roles"),
        ({"n_boot": 10**9}, "n_boot"),
        ({"run": "block"}, "no run column 'block'"),
    ],
)
def test_mistaken_arguments(trials, options, message):
    with pytest.raises(UsageError, match=message):
        cma_neuro.fit(trials, **options)


def test_a_participant_column_under_another_name_is_not_overlooked(trials):
    with pytest.raises(UsageError, match="--participant subject"):
        cma_neuro.fit(trials.rename(columns={"participant": "subject"}))
