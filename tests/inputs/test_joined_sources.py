"""Tables that were put together from several sources, which name or code one thing differently."""

import numpy as np
import pandas as pd
import pytest

from cma_neuro import UsageError, fit
from cma_neuro.cli import fit as fit_command
from cma_neuro.group.inputs.study_columns import StudyColumns
from cma_neuro.settings import MediationSettings
from tests.inputs.trial_table import QUICK, effects, messages, stop_message, trial_table

TABLE = trial_table()
LATER = TABLE["participant"] > 6


@pytest.mark.parametrize(("low", "high"), [(-1, 1), (1, 2), (-0.5, 0.5)])
@pytest.mark.parametrize("levels", [{}, {"treated": 1}])
def test_two_codings_of_the_treatment_stop_the_fit(low, high, levels):
    recoded = TABLE["treatment"].mask(LATER, low + (high - low) * TABLE["treatment"])
    message = stop_message(TABLE.assign(treatment=recoded), "mixed_codes", **levels)
    assert f"but {low} and {high} (participant 7, 8)" in message


def test_amounts_may_differ_between_participants():
    calibrated = 44 + TABLE["treatment"] * TABLE["participant"] / 4
    three_levels = TABLE["treatment"].mask(LATER, TABLE["trial"] % 3 - 1)
    for amounts in (calibrated, three_levels):
        assert not messages(TABLE.assign(treatment=amounts), "mixed_codes")


def test_a_misspelt_level_does_not_join_the_other_side_in_silence():
    words = np.where(TABLE["treatment"], "painful", "warm").astype(object)
    words[LATER & (TABLE["trial"] == 1) & (words == "painful")] = "painfull"
    table = TABLE.assign(treatment=words)
    message = stop_message(table, "mixed_codes", treated="painful")
    assert "'painfull' would count as control" in message and "2 trials of participant 8" in message
    assert not messages(table, "mixed_codes", treated="painful", control="warm")


def test_a_word_for_missing_does_not_join_the_other_side():
    words = np.where(TABLE["trial"] == 1, ".", np.where(TABLE["treatment"], "hot", "warm"))
    table = TABLE.assign(treatment=words)
    assert "'.' would count as control" in stop_message(table, "mixed_codes", treated="hot")
    declared = effects(table, treated="hot", missing_values=".")
    assert declared == pytest.approx(effects(table.replace(".", np.nan), treated="hot"))


@pytest.mark.parametrize(
    ("treated", "others"),
    [("congruent", "incongruent"), ("dose1", np.where(LATER, "dose2", "dose3"))],
)
def test_true_levels_may_be_spelt_much_alike(treated, others):
    table = TABLE.assign(treatment=np.where(TABLE["treatment"], treated, others))
    assert not messages(table, "mixed_codes", treated=treated)


def test_files_that_lack_a_column_of_the_question_are_named(tmp_path):
    table = pd.DataFrame({"treatment": [0, 1], "rating": [5, np.nan], "ratings": [np.nan, 2]})
    sizes = {tmp_path / f"sub-{who}_betas.tsv": 1 for who in "ab"}
    _, (notice,) = StudyColumns(None, MediationSettings(outcome="rating")).join(table, sizes, "")
    assert notice.message == "'rating' has no value in 1 file: sub-b."


def test_columns_may_be_named_by_an_atlas_s_numbers():
    table = TABLE.rename(columns={"mediator": 17})
    table[53] = np.random.default_rng(0).normal(size=len(table))
    assert fit(table, mediator="all", **QUICK).description.mediators[0] == "17"
    assert "53" in str(fit(table, mediator=[17, 53], joint=True, **QUICK))


def test_labels_may_be_in_the_index():
    assert effects(TABLE.set_index(["participant", "run", "trial"])) == effects(TABLE)


@pytest.mark.parametrize("spelling", ["0{}", "sub-0{}"])
def test_a_participant_in_two_spellings_is_named(spelling):
    labels = TABLE["participant"].map(str)
    labels = labels.mask(TABLE["run"] == 2, labels.map(spelling.format))
    message = stop_message(TABLE.assign(participant=labels), "split_participant")
    assert "'1'" in message and f"'{spelling.format(1)}'" in message


def test_a_list_with_commas_is_told_to_be_one(cli, tmp_path):
    with pytest.raises(UsageError, match="with no commas"):
        fit(TABLE, treated="0,1", **QUICK)
    outcome = cli("t.csv", tmp_path, "--missing-values", "-99,999", main=fit_command.main)
    assert outcome.code == 2 and "-99,999 has a comma" in outcome.err
