"""What the design explains must not pass for B, in any analysis."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

import cma_neuro
from cma_neuro.cli import fit as fit_command
from cma_neuro.group.findings import Findings
from cma_neuro.reporting.methods import describe_mediation
from tests.helpers import only, values, write, write_image
from tests.mediation.slow_design import design_columns

RUN = ["participant", "run"]


def design(people=24, runs=2, trials=40, share=0.5):
    """Trials with a random treatment, and noise for a mediator, an outcome and a bystander."""
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product(map(range, (people, runs, trials)), names=[*RUN, "trial"])
    table = pd.DataFrame(rng.normal(size=(len(index), 3)), index, ["mediator", "outcome", "other"])
    ranks = rng.random((people * runs, trials)).argsort().ravel()
    return table.assign(treatment=1.0 * (ranks < share * trials)).reset_index()


def both_follow(table, cause):
    response = 0.5 * table["treatment"] + cause
    return table.assign(mediator=table["mediator"] + response, outcome=table["outcome"] + response)


def paths(table, mediator="mediator", **options):
    result = cma_neuro.fit(table, mediator=mediator, **{"methods": "kkb", "n_boot": 0} | options)
    rows = result.estimates.query("mediator == 'mediator'")
    return rows.set_index("parameter")["estimate"]


def spikes(table):
    rng = np.random.default_rng(1)
    return rng.normal(0, 12, len(table)) * (rng.random(len(table)) < 0.03)


CAUSES = {
    "habituation": lambda x: -0.06 * x["trial"],
    "fast habituation": lambda x: 3 * np.exp(-x["trial"] / 4),
    "a drift of each person's own": lambda x: 0.08 * np.sin(x["participant"]) * x["trial"],
    "a fading effect": lambda x: (x["treatment"] - 0.5) * (4 * np.exp(-x["trial"] / 12) - 1.2),
    "carry-over": lambda x: 1.2 * x.groupby(RUN)["treatment"].shift(fill_value=0),
    "spikes": spikes,
}


@pytest.mark.parametrize("cause", CAUSES)
@pytest.mark.parametrize(
    "analysis", [{}, {"mediator": "all"}, {"mediator": ["mediator", "other"], "joint": True}]
)
def test_a_cause_in_the_design_makes_no_b(cause, analysis):
    table = both_follow(design(), CAUSES[cause](design()))
    unadjusted = paths(table, macc_compatible=True, **analysis)["B"]
    assert abs(paths(table, **analysis)["B"]) < 0.06 < 0.15 < unadjusted


@pytest.mark.parametrize("moderator", ["half", "number", "trial"])
def test_habituation_makes_no_moderated_b(moderator):
    table = both_follow(design(), 4 * np.exp(-design()["trial"] / 8))
    table = table.assign(half=table["other"] > 0, number=table["other"])
    result = cma_neuro.fit(table, moderator=moderator, methods="kkb", n_boot=0)
    rows = result.moderation if moderator == "half" else result.moderation_curve
    assert rows.query("parameter == 'B'")["estimate"].abs().max() < 0.12


def test_a_run_s_slopes_are_those_of_a_regression_with_the_terms():
    table = both_follow(design(people=3), CAUSES["habituation"](design(people=3)))
    runs = [dict(run, terms=design_columns(run)) for _, run in table.groupby(RUN)]
    a = [smf.ols("mediator ~ treatment + terms", x).fit().params["treatment"] for x in runs]
    b = [
        smf.ols("outcome ~ treatment + mediator + terms", x).fit().params["mediator"] for x in runs
    ]
    assert list(paths(table)[["A", "B"]]) == pytest.approx([np.mean(a), np.mean(b)])


@pytest.mark.parametrize("trials", [8, 40])
def test_a_trend_that_the_design_confounds_with_the_treatment_leaves_a_alone(trials):
    table = design(people=1920 // trials, runs=1, trials=trials)
    table["treatment"] = 2 * table["trial"] // trials
    table = both_follow(table, 4 * table["trial"] / trials)
    assert paths(table)["A"] == pytest.approx(paths(table, macc_compatible=True)["A"], abs=0.1)
    assert abs(paths(table)["B"]) < 0.06


@pytest.mark.parametrize("trials", [6, 12, 40])
def test_a_drift_that_follows_the_treatment_makes_no_a_or_b_in_runs_of_any_length(trials):
    table = design(people=4800 // trials, runs=1, trials=trials)
    time = table["trial"] / (trials - 1)
    table["treatment"] = 1.0 * (time + 0.8 * table["other"] > 0.5)
    table = both_follow(table, 2 * time)
    assert list(paths(table)[["A", "B"]]) == pytest.approx([0.5, 0], abs=0.08)
    assert paths(table, macc_compatible=True)["A"] > 0.7


@pytest.mark.parametrize(("n_doses", "trials"), [(6, 6), (4, 40), (40, 40)])
def test_a_dose_that_acts_in_a_curve_makes_no_b_and_keeps_its_a(n_doses, trials):
    table = design(people=2400 // trials, runs=1, trials=trials)
    table["treatment"] = table.pop("trial") % n_doses / (n_doses - 1)
    table = both_follow(table, 3 * np.sqrt(table["treatment"]) - 8 * table["treatment"] ** 2)
    found, unadjusted = paths(table), paths(table, macc_compatible=True)
    assert abs(found["B"]) < 0.06 < 0.3 < unadjusted["B"]
    assert found["A"] == pytest.approx(unadjusted["A"])


def test_pooled_levels_make_no_b_whatever_their_names_and_the_order_of_the_rows():
    table = design(trials=16)
    level = np.random.default_rng(1).integers(4, size=len(table))
    table = both_follow(table.assign(treatment=0), 2.0 * (level > 1))
    first, second = (
        paths(table.assign(treatment=np.array(names)[level]).sample(frac=1), treated="hot")
        for names in (["a", "b", "c", "hot"], ["z", "x", "y", "hot"])
    )
    assert abs(first["B"]) < 0.1
    assert list(first) == pytest.approx(list(second))


def test_far_out_trials_are_counted_and_a_skewed_mediator_loses_next_to_none():
    table = design()
    table.loc[[5, 500], "mediator"] = 40
    result = cma_neuro.fit(table, methods="kkb", n_boot=0)
    assert "Left out 2 trials on which" in " ".join(result.warnings)
    assert "were left out (2 trials)" in describe_mediation(Findings(result))
    gone = table.assign(mediator=table["mediator"].mask(table["mediator"] == 40))
    assert values(result, "kkb")["B"] == pytest.approx(paths(gone)["B"])

    skewed = design().assign(mediator=lambda x: np.exp(x["mediator"] + 0.5 * x["treatment"]))
    assert cma_neuro.fit(skewed, methods="kkb", n_boot=0).description.n_far_out <= 2


def test_a_trial_on_which_the_background_is_far_out_is_left_out():
    table = design()
    regions = np.random.default_rng(1).normal(size=(len(table), 10))
    regions[[7, 70]] += 3
    table = table.join(pd.DataFrame(regions).add_prefix("region"))
    result = cma_neuro.fit(table, methods="kkb", background="region*", n_boot=0)
    assert result.description.n_far_out == 2


@pytest.mark.parametrize("mediator", ["mediator", "all"])
def test_a_rare_condition_counts_for_half_only_where_b_differs(mediator):
    table = design(people=60, share=0.25)
    same, opposite = (
        table.assign(outcome=table["outcome"] + b * table["mediator"])
        for b in (0.5, table["treatment"] - 0.5)
    )
    assert paths(opposite, mediator)["B"] == pytest.approx(0, abs=0.08)
    assert paths(opposite, mediator, macc_compatible=True)["B"] < -0.2
    assert not cma_neuro.fit(same, methods="kkb", n_boot=0).description.equal_weights


def test_a_candidate_s_gaps_do_not_overstate_how_much_its_b_differs():
    table = design(people=30, share=0.3)
    table["outcome"] += 0.24 * table["treatment"] * table["mediator"]  # p is just over 0.05
    table.loc[::3, "mediator"] = np.nan
    named = paths(table)
    assert list(paths(table, "all")[named.index]) == pytest.approx(list(named))


def test_a_yes_or_no_outcome_has_the_mean_of_the_two_conditions_slopes():
    table = design(people=200, share=0.25)
    chance = expit(table["mediator"] + 3 * table["treatment"])
    table["outcome"] = 1 * (np.random.default_rng(1).random(len(table)) < chance)
    slopes = (chance * (1 - chance)).groupby(table["treatment"]).mean()
    assert paths(table)["B"] == pytest.approx(slopes.mean(), rel=0.08)


@pytest.mark.parametrize("trials", [10, 40])
def test_a_candidate_gets_the_estimates_that_it_would_if_it_were_named(trials):
    table = design(people=30, trials=trials, share=0.3)
    table["outcome"] += table["treatment"] * table["mediator"]
    table = both_follow(table, spikes(table) + 0.1 * table["trial"])
    table.loc[::17, "mediator"] = np.nan
    named = paths(table)
    assert list(paths(table, "all")[named.index]) == pytest.approx(list(named))


@pytest.mark.usefixtures("undrawn")
def test_a_voxel_of_short_runs_with_a_rare_condition_gets_a_named_mediator_s_estimates(tmp_path):
    table = both_follow(design(12, 1, 12, 0.3), 0.2 * design(12, 1, 12)["trial"])
    table["outcome"] = 1 * (table["outcome"] + table["mediator"] > 2)
    volumes = np.random.default_rng(1).normal(size=(2, 2, 2, len(table)))
    volumes[1, 0, 1] = table["mediator"]
    write_image(tmp_path / "betas.nii", volumes, np.eye(4))
    images = [f"betas.nii,{row + 1}" for row in table.index]
    path = write(tmp_path / "trials.tsv", table.drop(columns="mediator").assign(image=images))
    options = ["--image-column", "image", "--mediator", "voxels", "--methods", "kkb"]
    assert fit_command.main([str(path), str(tmp_path / "out"), *options, "--nprocs", "1"]) == 0
    maps = (only(tmp_path / "out", f"*kkb_stat-{name}_statmap.nii.gz") for name in "ABC")
    found = [nib.load(each).get_fdata()[1, 0, 1] for each in maps]
    assert found == pytest.approx(list(paths(table)[["A", "B", "C"]]), abs=1e-5)
