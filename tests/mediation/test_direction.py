"""The top grade is withheld where the regions speak against the direction."""

import numpy as np
import pandas as pd
import pytest

import cma_neuro


def study(truth):
    """Each of two regions has five look-alikes of its own, and all share brain-wide activity."""
    rng, n_trials = np.random.default_rng(1), 16 * 300
    treatment, wide = rng.integers(2, size=n_trials), rng.normal(size=(n_trials, 8))
    regions = wide @ rng.normal(size=(8, 100)) / 2 + rng.normal(size=(n_trials, 100))
    own = rng.normal(size=(2, n_trials))
    regions[:, :10] += 0.2 * own.repeat(5, axis=0).T
    mediator, outcome = own + rng.normal(size=(2, 8)) @ wide.T / 2
    mediator += treatment
    if truth == "forward":
        outcome += 0.5 * mediator
    elif truth == "backward":
        mediator += 0.5 * outcome
    elif truth == "pair":
        mediator, outcome = np.add([mediator, outcome], 1.2 * rng.normal(size=n_trials))
    else:
        outcome = 0.5 * mediator + rng.normal(size=n_trials)
    asked = {"treatment": treatment, "mediator": mediator, "outcome": outcome}
    table = pd.DataFrame(regions).add_prefix("region")
    return table.assign(participant=np.arange(n_trials) // 300, **asked)


@pytest.mark.parametrize("mediator", ["mediator", "all"])
@pytest.mark.parametrize(
    ("truth", "grade"),
    [("forward", "specific"), ("rating", "specific"), ("backward", "shared"), ("pair", "shared")],
)
def test_only_a_path_to_the_outcome_gets_the_top_grade(truth, grade, mediator):
    result = cma_neuro.fit(study(truth), mediator=mediator, background="region*", methods="bg")
    verdict = result.verdicts.iloc[0]
    assert (verdict["mediator"], verdict["stands_out"], result.evidence) == ("mediator", 1, grade)
    assert ("leave open the reverse direction" in result.claim) == (grade == "shared")


@pytest.mark.parametrize(("truth", "grade"), [("forward", "specific"), ("backward", "shared")])
def test_a_plan_expects_the_direction_to_fare_as_in_its_pilot(truth, grade):
    pilot = cma_neuro.fit(study(truth), background="region*", methods="bg")
    assert cma_neuro.plan(pilot, n_participants=30, n_studies=20).table[grade].item() > 0.9
