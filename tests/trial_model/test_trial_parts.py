"""Rows of the events that only describe a trial take none of its response."""

import numpy as np
import pandas as pd
import pytest

import cma_neuro
from tests.trial_model.scans import betas_of, effect, planted

SERIES, EVENTS = planted(n_trials=40, gap=(5, 8), stop=np.arange(40) // 5 % 2)
GO = EVENTS[EVENTS["trial_type"] == "go"]
PARTS = {
    "presses": GO.assign(onset=GO["onset"] + np.linspace(0.3, 1.1, 20), trial_type="press"),
    "repeats": GO.assign(duration=0.0, trial_type="accepted"),
    "blocks": GO[::5].assign(duration=30.0, trial_type="block"),
}


def betas_with(rows, **options):
    return betas_of([(SERIES, pd.concat([EVENTS, rows], ignore_index=True))], **options)


def assert_as_without(betas):
    assert list(betas["a"]) == pytest.approx(list(betas_of([(SERIES, EVENTS)])["a"]))


@pytest.mark.parametrize("rows", PARTS.values(), ids=PARTS)
def test_beside_named_trials_they_are_left_out(rows):
    betas = betas_with(rows, trial_types=["go", "stop"])
    assert_as_without(betas)
    assert repr(rows["trial_type"].iloc[0]) in betas.attrs["warnings"][0]


@pytest.mark.parametrize("rows", PARTS.values(), ids=PARTS)
def test_among_the_trials_they_stop(rows):
    with pytest.raises(cma_neuro.DataError, match=r"share one response.*ignore_trial_types"):
        betas_with(rows)


@pytest.mark.parametrize("rows", [GO, PARTS["blocks"].assign(trial_type="go")])
def test_copies_and_blocks_under_the_trials_own_type_are_left_out(rows):
    assert_as_without(betas_with(rows))


def test_two_rows_for_each_trial_stop_though_no_type_tells_them_apart():
    events = pd.concat([EVENTS, EVENTS.assign(duration=4.0)]).drop(columns="trial_type")
    with pytest.raises(cma_neuro.DataError, match="same onset as another"):
        betas_of([(SERIES, events)])


def test_the_neighbours_in_a_rapid_stream_are_no_parts():
    stop = np.random.default_rng(0).permutation(200) < 60
    run = planted(n_trials=200, gap=(0.7, 0.9), stop=stop, noise=0.01)
    assert effect(betas_of([run])) == pytest.approx(1, abs=0.15)
    assert betas_of([run], trial_types="stop").attrs["warnings"] == []
