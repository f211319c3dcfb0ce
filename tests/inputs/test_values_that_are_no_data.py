"""Words and codes for missing values, and columns that are no regions."""

import gzip
import shlex

import numpy as np
import pandas as pd
import pytest

from cma_neuro import DataError, UsageError, fit
from cma_neuro.bids.events import RunEvents
from cma_neuro.cli import fit as fit_command
from cma_neuro.group.trials.odd_values import find_odd_values
from cma_neuro.interfaces import FitMediation
from cma_neuro.io.columns import try_numbers
from cma_neuro.io.tables import read_table
from cma_neuro.settings import TrialModel
from tests.helpers import read, values, write
from tests.inputs.trial_table import QUICK, effects, messages, stop_message, trial_table

WORDS = ["NA", "NaN", "N/A", "#N/A", "#NULL!", "<undefined>"]


@pytest.fixture
def table():
    return trial_table()


@pytest.mark.parametrize("word", WORDS)
@pytest.mark.parametrize("name", ["treatment", "outcome", "mediator", "cue", "group"])
def test_a_word_for_missing_holds_in_every_column(table, tmp_path, name, word):
    table["treatment"] = np.where(table["treatment"], "hot", "warm")
    table["cue"] = np.resize(["high", "high", "low"], len(table))
    table["group"] = np.where(table["participant"] % 2, "patient", "control")
    lost = table["participant"] == 1 if name == "group" else table.index % 7 == 0
    question = {"treated": "hot", "covariates": "cue", "moderator": "group"}
    expected = pytest.approx(effects(table.assign(**{name: table[name].mask(lost)}), **question))
    assert effects(table, **question) != expected
    table[name] = table[name].astype(object).mask(lost, word)
    assert effects(table, **question) == expected
    assert effects(write(tmp_path / "trials.tsv", table), **question) == expected


def test_a_level_that_the_question_names_is_no_missing_value(table, tmp_path):
    affect = table.assign(treatment=np.where(table["treatment"], "NA", "PA"))
    path = write(tmp_path / "trials.tsv", affect)
    assert effects(path, treated="NA") == pytest.approx(effects(table))


def test_events_are_filled_where_matlab_wrote_nan(tmp_path):
    text = "onset\tduration\ttrial_type\trating\tkey\n1\t1\theat\tNaN\tNA\n5\t1\trate\t7\tleft\n"
    model = TrialModel(trial_types="heat", fill_from="next")
    trials = RunEvents.read(write(tmp_path / "events.tsv", text), model).table
    assert trials[["rating", "key"]].to_numpy().tolist() == [["7", "left"]]


def test_a_word_that_may_be_a_level_is_fitted_and_named(table):
    table["cue"] = np.resize(["high", "low", "NULL"], len(table))
    (message,) = messages(table, "spellings", covariates="cue")
    assert "'NULL' is fitted as a level of 'cue' (128 trials)" in message
    declared = effects(table, covariates="cue", missing_values="cue=NULL")
    assert declared == pytest.approx(effects(table.replace("NULL", np.nan), covariates="cue"))
    assert not messages(table.replace("NULL", "none"), "spellings", covariates="cue")


def coded_columns(table):
    """By name: the role, the sound values, a code, and the rows that have it."""
    some, person = table.index % 31 == 0, table["participant"] == 3
    return {
        "spss": ("outcome", table["outcome"], -99, some),
        "empty": ("mediator", table["mediator"], 0, some),
        "speed": ("outcome", 0.6 + table["outcome"] / 10, 0, table.index % 5 < 3),
        "deadline": ("outcome", 0.6 + table["outcome"] / 10, 1.5, some),
        "rt": ("outcome", np.exp(2 * table["outcome"]), 0, some),
        "correct": ("outcome", 1 * (table["outcome"] > 0), 9, some),
        "hit": ("outcome", 1 * (table["outcome"] > 0), -1, some),
        "likert": ("outcome", (4 + 2 * table["outcome"]).round().clip(1, 7), 9, some),
        "amount": ("outcome", (50 + 30 * table["outcome"]).round().clip(0, 100), -1, some),
        "dose": ("treatment", table["treatment"], 99, some),
        "age": ("moderator", 20 + 3 * table["participant"], 999, person),
    }


@pytest.mark.parametrize("name", coded_columns(trial_table()))
def test_a_code_stops_the_fit_until_it_is_declared(table, name):
    role, sound, code, rows = coded_columns(table)[name]
    table, question = table.drop(columns=role, errors="ignore"), {role: name}
    assert not messages(table.assign(**{name: sound}), "odd_values", **question)
    table[name] = sound.mask(rows, code)
    message = stop_message(table, "odd_values", **question)
    assert f"'{name}' is {code} in {rows.sum()} trial" in message
    remedy = shlex.split(message.partition("--missing-values")[2].removesuffix("."))
    declared = effects(table, missing_values=remedy, **question)
    assert declared == pytest.approx(effects(table.assign(**{name: sound.mask(rows)}), **question))


def test_a_mediator_s_rare_code_is_left_out_and_stops_only_where_it_would_be_fitted(table):
    coded = table.assign(mediator=table["mediator"].mask(table.index == 9, 999))
    assert effects(coded) == pytest.approx(effects(table), abs=0.05)
    assert "is 999 in 1 trial" in stop_message(coded, "odd_values", macc_compatible=True)


@pytest.mark.parametrize(("mean", "factor"), [(5, 1000), (50, 10)])
def test_one_participant_in_other_units_is_named(table, mean, factor):
    table["outcome"] = (mean + table["outcome"]) * np.where(table["participant"] == 4, factor, 1)
    assert "in 48 trials of participant 4" in stop_message(table, "odd_values")


def test_codes_at_both_ends_do_not_hide_each_other():
    values = np.r_[np.random.default_rng(0).normal(size=300), [999] * 40, [-999] * 40]
    assert find_odd_values(values).tolist() == [-999, 999]


def test_sound_columns_have_no_odd_values():
    rng = np.random.default_rng(0)
    sound = {
        "heavy tails": rng.standard_t(3, 2000),
        "milliseconds": (200 + rng.lognormal(5.5, 0.5, 2000)).round(),
        "a scale with a floor and a ceiling": rng.normal(45, 28, 2000).clip(0, 100).round(),
        "one to nine": rng.binomial(8, 0.6, 2000) + 1.0,
        "minus three to three": rng.binomial(6, 0.7, 2000) - 3.0,
        "three steps": rng.choice([1.0, 2, 3], 2000, p=[0.6, 0.33, 0.07]),
        "a count": rng.choice([0.0, 1, 2], 2000, p=[0.75, 0.22, 0.03]),
        "often no response": rng.exponential(1, 2000) * rng.integers(2, size=2000),
    }
    assert [name for name, column in sound.items() if len(find_odd_values(column))] == []
    for doses in ([1.0, 3, 9], [0.0, 1, 10, 100], [0.0, 0.2, 5]):
        assert not len(find_odd_values(np.resize(doses, 300), designed=True))


def test_only_codes_stand_apart_in_the_public_tables(public_data):
    paths = [*public_data.glob("*/trials*.tsv"), *public_data.glob("bauer2006/*.tsv")]
    columns = [x for path in paths for _, x in read_table(path, floats=True).items()]
    numeric = {x.name: found for x in columns if (found := try_numbers(x)) is not None}
    assert len(numeric) > 100
    assert [name for name, column in numeric.items() if len(find_odd_values(column))] == []
    events = pd.concat(map(read, public_data.glob("ds000030_events/**/*_events.tsv")))
    assert find_odd_values(events["ReactionTime"].to_numpy(), is_time=True).tolist() == [0]


def test_every_route_declares_a_code_and_spares_the_labels(table, tmp_path):
    lost = table.index % 9 == 0
    expected = pytest.approx(effects(table.assign(outcome=table["outcome"].mask(lost))), rel=1e-6)
    table["outcome"] = table["outcome"].mask(lost, 8)  # also a participant and a trial
    path = write(tmp_path / "trials.tsv", table)
    config = write(tmp_path / "config.toml", "missing-values = [-99, 8]")
    for codes in (
        8,
        {"Outcome": [8, -99]},
        fit_command.PARSER.options(["a", "b", "--config", str(config)])["missing_values"],
        fit_command.PARSER.options(["a", "b", "--missing-values", "-99", "8"])["missing_values"],
    ):
        assert effects(path, missing_values=codes) == expected
    step = FitMediation(trial_files=path, output_dir=tmp_path / "o", missing_values=[8], **QUICK)
    estimates = read(step.run(cwd=tmp_path).outputs.estimates_file)
    assert values(estimates, "kkb")[["A", "B", "C"]].tolist() == expected
    assert table["outcome"].notna().all()
    with pytest.raises(UsageError, match=r"no column 'outcom'\. Did you mean 'outcome'"):
        fit(table, missing_values="outcom=8")


@pytest.mark.parametrize("spellings", [["M", "F", "male", "Female"], ["m", "f", "MALE", "F"]])
def test_sex_has_two_levels_in_any_of_bids_s_spellings(table, spellings):
    table["sex"] = np.array(spellings)[table["participant"] % 4]
    levels = fit(table, moderator="sex", **QUICK).moderator_levels
    assert levels["term"].tolist() == ["female", "male"]


@pytest.fixture
def with_regions(table):
    noise = np.random.default_rng(1).normal(size=(len(table), 42))
    return table.join(pd.DataFrame(noise).add_prefix("Area_"))


def background_of(table, *entries):
    result = fit(table, background=entries, **QUICK)
    return result.description.background_regions, " ".join(result.warnings)


@pytest.mark.parametrize("name", ["q2", "key_resp.rt", "score", "bmi"])
def test_behaviour_is_no_background_unless_it_is_named(with_regions, name):
    rng = np.random.default_rng(2)
    noise = rng.normal(size=len(with_regions))
    with_regions[name] = {
        "q2": with_regions["outcome"] + 0.6 * noise,
        "key_resp.rt": np.exp(noise),
        "score": (20 * noise).round(),
        "bmi": noise[with_regions.index // 24],
    }[name]
    count, warnings = background_of(with_regions, "all")
    assert count == 42 and f"as behaviour and not regions: {name}." in warnings
    assert "as behaviour" not in background_of(with_regions, "all", name)[1]


def test_a_region_that_follows_the_outcome_stays_in_the_background(with_regions):
    with_regions["Area_0"] += 2 * with_regions["outcome"]
    assert background_of(with_regions, "all")[0] == 42


def test_regions_may_all_be_named_for_the_rating_period(with_regions):
    renamed = with_regions.rename(columns=lambda name: name.replace("Area", "rating_area"))
    assert background_of(renamed, "all")[0] == 42


def test_a_pattern_matches_in_any_case(with_regions):
    assert background_of(with_regions, "area_*")[0] == 42


def test_a_code_among_the_regions_gets_one_warning(with_regions):
    with_regions.loc[:4, ["Area_3", "Area_7"]] = -999
    for question in ({"background": "Area*"}, {"mediator": "all"}):
        (message,) = messages(with_regions, "odd_regions", **question)
        assert "-999 stands apart from the rest in Area_3, Area_7" in message


def test_a_gzipped_table_is_read_and_a_cut_one_refused(table, tmp_path):
    packed = gzip.compress(table.to_csv(sep="\t", index=False).encode())
    (path := tmp_path / "trials.tsv.gz").write_bytes(packed)
    assert effects(path) == pytest.approx(effects(table))
    path.write_bytes(packed[:-100])
    with pytest.raises(DataError, match="cannot be unpacked"):
        fit(path)
