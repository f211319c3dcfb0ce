"""Trials that span several rows, and onsets that count on through a session."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from cma_neuro import DataError, UsageError
from cma_neuro.bids.discovery import find_runs
from cma_neuro.bids.events import RunEvents
from cma_neuro.bids.timing import EARLIER_RUNS
from cma_neuro.first_level.records import RunRecord
from cma_neuro.group.inputs.refit import participant_notices
from cma_neuro.group.inputs.run_tables import RunTable
from cma_neuro.settings import MediationSettings, RunSelection, TrialModel
from tests.helpers import (
    SPHERE,
    add_run,
    all_betas,
    events_table,
    only,
    read,
    response,
    values,
    write,
    write_image,
)

NA = np.nan


def trials(rows, columns="onset trial_type rating", **options):
    table = pd.DataFrame(rows, columns=columns.split())
    if "duration" not in table:
        table["duration"] = 1.0
    return RunEvents.from_table(table, TrialModel(**options), "the events")


def ratings(events):
    return events.table["rating"].astype(float).fillna(-1).tolist()


ROWS = [
    (1, "rate", 9),
    (10, "heat", NA),
    (12, "rest", NA),
    (14, "rate", 1),
    (20, "heat", NA),
    (30, "heat", NA),
    (34, "rate", 3),
]


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
@pytest.mark.parametrize(("side", "expected"), [("next", [1, -1, 3]), ("previous", [9, 1, -1])])
def test_a_value_never_comes_from_past_a_neighbouring_trial(side, expected, order):
    events = trials(ROWS[order], trial_types="heat", fill_from=side)
    assert ratings(events)[order] == expected
    assert list(events.table["onset"])[order] == [10, 20, 30]
    assert (len(events.others.onsets), events.warnings) == (4, [])


@pytest.mark.parametrize("side", ["next", "previous"])
def test_a_row_at_a_trial_s_own_onset_is_that_trial_s(side):
    rows = [(10, "rate", 1), (10, "heat", NA), (20, "heat", NA), (20, "rate", 2)]
    assert ratings(trials(rows, ignore_trial_types="rate", fill_from=side)) == [1, 2]


def test_a_row_with_no_onset_keeps_its_place_in_the_file():
    rows = [(20, "heat", "n/a"), (NA, "rate", 2), (10, "heat", "n/a"), (NA, "rate", 1)]
    assert ratings(trials(rows, trial_types="heat", fill_from="next")) == [2, 1]


@pytest.mark.parametrize(
    ("rows", "expected", "words"),
    [
        ([(1, "heat", NA), (2, "rate", 1), (3, "rate", 2)], [1], "more than one row"),
        ([*ROWS[4:], (40, "heat", NA), (42, "rate", NA), (50, "warm", NA), (52, "rate", 7)],
         [-1, 3, 7], "For 1 trial, more than one row"),
        ([(1, "heat", 5), (2, "rate", 1), (3, "heat", NA), (4, "rate", 2)], [5, 2], "their own"),
        ([(1, "rate", 1), (2, "heat", NA)], [-1], "filled nothing"),
    ],
)  # fmt: skip
def test_a_doubtful_filling_is_said(rows, expected, words):
    events = trials(rows, trial_types="heat", fill_from="next")
    assert ratings(events) == expected
    (warning,) = events.warnings
    assert words in warning


def test_rows_with_types_need_the_trials_named():
    with pytest.raises(UsageError, match="--trial-types, from: rate, heat, rest"):
        trials(ROWS, fill_from="next")


def test_rows_without_types_are_told_apart_by_their_columns():
    columns = "onset duration heat rating"
    rows = [(0, 12, NA, NA), (19, 11, NA, 5), (40, 12, 44, NA), (59, 11, NA, NA)]
    rows += [(80, 12, 45, NA), (99, 11, NA, 7)]
    events = trials(rows, columns, fill_from="next")
    assert (list(events.trials.onsets), ratings(events)) == ([0, 40, 80], [5, -1, 7])
    assert "the rows with 'heat' are taken as the trials" in events.warnings[0]
    events = trials(rows, columns, fill_from="previous")
    assert events.table["heat"].fillna(-1).tolist() == [-1, 44, 45]
    with pytest.raises(DataError, match="cannot tell whether"):
        trials([(onset, 1, *rest) for onset, _, *rest in rows], columns, fill_from="next")


@pytest.mark.usefixtures("undrawn")
def test_a_study_of_pain_with_ratings_on_their_own_rows_and_one_clock(cli, tmp_path):
    rng = np.random.default_rng(0)
    onsets = 4 + 13.0 * np.arange(8)
    planted = []
    for number in range(3):
        heat = rng.permutation(8) % 4 + 43.3
        brain = 0.1 * (heat - 43) + rng.normal(0, 0.02, 8)
        clock = onsets + 120 * number
        stimuli = pd.DataFrame({"onset": clock, "duration": 1, "heat": heat})
        answers = pd.DataFrame({"onset": clock + 6, "duration": 2, "pain": 200 * brain})
        answers["pain"] += rng.normal(0, 0.1, 8)
        rows = pd.concat([stimuli, answers]).sort_values("onset")
        run = add_run(tmp_path, f"sub-01_task-x_run-{number + 1}", events=rows, seed=number)
        series = response(2.0 * np.arange(60), onsets) @ brain
        series += response(2.0 * np.arange(60), onsets + 6, 2).sum(axis=1)
        write_image(run.bold, np.broadcast_to(1000 + series, (3, 3, 3, 60)).copy())
        planted += list(brain)
    options = [tmp_path, tmp_path / "out", "all", *SPHERE, "--ridge", "0", "--scaling", "none"]
    options += ["--treatment", "heat", "--mediator", "centre", "--outcome", "pain"]
    options += ["--n-boot", "0", "--methods", "kkb"]
    assert "--fill-from" in cli(*options).err
    outcome = cli(*options, "--fill-from", "next")
    assert "count from the start of the session's first run" in " ".join(outcome.out.split())
    assert list(all_betas(tmp_path / "out")["centre"]) == pytest.approx(planted, abs=0.005)
    estimates = values(read(only(tmp_path / "out", "*_estimates.tsv")), "kkb")
    assert (estimates["A"], estimates["B"]) == pytest.approx((0.1, 200), rel=0.1)


def test_the_session_s_clock_is_found_for_gifti_series_too(tmp_path):
    volumes = [nib.gifti.GiftiDataArray(np.ones(4, np.float32)) for _ in range(60)]
    for number in range(2):
        events = events_table(onset=events_table()["onset"] + 120 * number)
        run = add_run(tmp_path, f"sub-01_task-x_run-{number + 1}", events=events)
        stem = run.bold.with_name(f"sub-01_task-x_run-{number + 1}_hemi-L_space-fsaverage_bold")
        nib.GiftiImage(darrays=volumes).to_filename(stem.with_suffix(".func.gii"))
        run.metadata.rename(stem.with_suffix(".json"))
    runs = find_runs(tmp_path, None, RunSelection(gifti=True)).runs
    assert [run.metadata.get(EARLIER_RUNS) for run in runs] == [None, 120]


def test_a_clock_that_ran_on_between_runs_is_not_guessed(cli, tmp_path):
    add_run(tmp_path)
    second = add_run(tmp_path, "sub-01_task-x_run-2")
    write(second.events, events_table(onset=events_table()["onset"] + 122))
    assert [run.metadata for run in find_runs(tmp_path).runs] == [
        {"RepetitionTime": 2, "StartTime": 0}
    ] * 2
    assert "but the scan lasts" in cli(tmp_path, tmp_path / "out", "participant", *SPHERE).err


def cue_heat_rating(gap="n/a", n_trials=6, spacing=20.0):
    """Trial k has the cue k, 4 s before its heat, and the rating 10 k, 5 s after it."""
    rows = [
        row
        for k in range(1, n_trials + 1)
        for row in (
            (spacing * k - 4, "cue", k, gap),
            (spacing * k, "heat", gap, gap),
            (spacing * k + 5, "rate", gap, 10 * k),
        )
    ]
    table = pd.DataFrame(rows, columns=["onset", "trial_type", "cue", "rating"])
    return table.assign(duration=1).astype(str)


def filled_heat(table, fill_from):
    events = RunEvents.from_table(table, TrialModel(trial_types="heat", fill_from=fill_from), "x")
    return events.table[["cue", "rating"]].astype(float).to_numpy().T.tolist(), events.warnings


@pytest.mark.parametrize("gap", ["n/a", "NaN", "NA"])
@pytest.mark.parametrize("spacing", [10, 20])
def test_auto_takes_each_column_from_its_own_side(gap, spacing):
    """At a spacing of 10 s, the ratings lie halfway between two trials: only the ends tell."""
    table = cue_heat_rating(gap, 3, spacing)
    assert filled_heat(table, "auto") == ([[1, 2, 3], [10, 20, 30]], [])


def test_where_the_ends_do_not_tell_the_nearer_trial_does_or_the_run_is_refused():
    """The run stops after a cue."""
    assert filled_heat(cue_heat_rating(n_trials=4)[:-2], "auto")[0] == [[1, 2, 3], [10, 20, 30]]
    with pytest.raises(DataError, match=r"cannot tell whether the rows with 'cue'"):
        filled_heat(cue_heat_rating(n_trials=4, spacing=8.5)[:-2], "auto")


@pytest.mark.parametrize("first", ["catch", "practice"])
def test_a_catch_trial_that_opens_the_run_has_a_rating_of_its_own(first):
    """A practice rating is alike, but for the pause at the end, which is no catch trial."""
    heats = [(20.0 * k, 4, "heat" if k else "catch", "n/a") for k in range(4)]
    ratings = [(20.0 * k + 11, 1, "rate", k) for k in range(4)]
    rows = heats + ratings if first == "catch" else [*heats[1:], *ratings, (80, 15, "pause", "n/a")]
    table = pd.DataFrame(sorted(rows), columns=["onset", "duration", "trial_type", "rating"])
    table = table.assign(cue=0).astype(str)
    if first == "catch":
        assert filled_heat(table, "auto")[0][1] == [1, 2, 3]
    else:
        with pytest.raises(DataError, match="cannot tell whether the rows with 'rating'"):
            filled_heat(table, "auto")


@pytest.mark.parametrize(("direction", "column"), [("next", "cue"), ("previous", "rating")])
def test_a_direction_that_takes_a_neighbour_s_values_says_so(direction, column):
    (warning,) = filled_heat(cue_heat_rating(), direction)[1]
    assert f"the {direction} trial's {column!r}" in warning


@pytest.mark.parametrize(("outcome", "codes"), [("cue", ["wrong_events"]), ("rating", [])])
def test_a_neighbour_s_values_matter_only_to_a_question_about_them(outcome, codes):
    table, warnings = filled_heat(cue_heat_rating(), "next")
    table = pd.DataFrame({"cue": table[0], "rating": table[1], "treatment": [0, 1] * 3})
    record = RunRecord(settings=TrialModel(), timeseries="", warnings=warnings)
    runs, question = [RunTable(Path("sub-1_betas.tsv"), record)], MediationSettings(outcome=outcome)
    notices = participant_notices(runs, table, question, "x")
    assert [notice.code for notice in notices] == codes
