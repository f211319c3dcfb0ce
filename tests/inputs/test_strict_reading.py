"""What is valid as it stands is never rewritten, and no row is lost."""

import numpy as np
import pandas as pd
import pytest

from cma_neuro import DataError, fit
from cma_neuro.bids.events import RunEvents, read_events
from cma_neuro.interfaces import EstimateTrialBetas
from cma_neuro.io.columns import is_among, numbers
from cma_neuro.io.tables import read_table
from cma_neuro.io.tsv import read_series
from cma_neuro.settings import TrialModel
from tests.helpers import events_table, read, response, values, write


@pytest.mark.parametrize("onset", ["4", "4.5", "4.125"])
@pytest.mark.parametrize("separator", "\t;")
def test_a_list_changes_neither_itself_nor_the_column_beside_it(tmp_path, separator, onset):
    row = [onset, "1", "1,2", "1,2", "1.234", "101,102", "1 234"]
    names = ["onset", "duration", "trial_type", "buttons", "response_time", "pair", "code"]
    path = write(tmp_path / "events.tsv", "\n".join(map(separator.join, [names, row])))
    assert list(read_events(path).iloc[0]) == row


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("onset\tduration\trt\n0,5\t1\t1.234\n2\t1\t2.5", [1.234, 2.5]),
        ("onset\tduration\trt\n0,5\t1\t1.234\n2\t1\t2", [1.234, 2]),
        ("onset\tduration\trt\n0.5\t1\t0,25\n2\t1\t1,234", [0.25, 1.234]),
        ("onset;duration;rt\n0,5;1;1,234\n2;1;2,125", [1.234, 2.125]),
        ("onset;duration;rt;image\n0,5;1;0,25;face.png", [0.25]),
        ("onset;duration;rt\n0,5;1;1.234\n2;1;987", [1234, 987]),
        ("onset;duration;rt\n0,5;1;1.234\n2;1;2.125", "could mark decimals or thousands"),
        ("onset\tduration\trt\n0.5\t1\t0.987\n2\t1\t1,234", "line 3 has '1,234'"),
        ("onset\tduration\trt\n0,5\t1\t0,987\n2\t1\t1.234", "line 2 has '0,987'"),
    ],
)
def test_each_column_is_read_by_its_own_cells_first(tmp_path, text, expected):
    path = write(tmp_path / "events.tsv", text)
    if isinstance(expected, str):
        with pytest.raises(DataError, match=expected):
            numbers(read_events(path)["rt"], path)
    else:
        assert list(numbers(read_events(path)["rt"], path)) == expected


def test_levels_that_are_one_number_stay_two_levels(tmp_path):
    levels = np.resize(["1.1", "1.10", "1.2"], 90)
    noise = np.random.default_rng(0).normal(0, 0.01, (2, 90))
    mediator = np.resize([1.0, 5, 0], 90) + noise[0]
    table = pd.DataFrame({"treatment": levels, "mediator": mediator, "outcome": noise[1]})
    path = write(tmp_path / "trials.tsv", table.assign(participant=1))
    for treated, control, effect in (("1.1", "1.2", 1), ("1.10", "1.2", 5), ("1.10", "1.1", 4)):
        result = fit(path, treated=treated, control=control, n_boot=0)
        assert values(result, "bk")["A"] == pytest.approx(effect, abs=0.02)
    assert list(is_among(pd.Series(["44.300", "1.0", "1"]), ["44.3", "1"])) == [True] * 3
    events = RunEvents.from_table(events_table(trial_type="1.10"), TrialModel(trial_types=1.1), "")
    assert "'1.10' is taken for '1.1'" in events.warnings[0]


def test_twin_columns_are_one_if_one_is_empty(tmp_path):
    path = write(tmp_path / "events.tsv", "onset\tduration\tcue\tcue\n1\t1\tn/a\tdown\n")
    assert read_events(path).to_dict("list") == {"onset": ["1"], "duration": ["1"], "cue": ["down"]}


SERIES = np.array([[1000.5, 990.25], [1001.5, 991.0], [1003.0, 989.75]])
SAVERS = {
    "no header": (lambda path: np.savetxt(path, SERIES), ["column1", "column2"]),
    "no header, tabs": (lambda path: np.savetxt(path, SERIES, "%g", "\t"), ["column1", "column2"]),
    "blank line": (
        lambda path: write(path, "a,b\n1000.5,990.25\n\n1001.5,991\n1003,989.75"),
        ["a", "b"],
    ),
    "title": (
        lambda path: np.savetxt(
            path, SERIES, "%g", "\t", header="Exported\tMonday\na\tb", comments=""
        ),
        ["a", "b"],
    ),
    "NumPy's header": (lambda path: np.savetxt(path, SERIES, header="a b"), ["a", "b"]),
    "pandas' defaults": (lambda path: pd.DataFrame(SERIES).to_csv(path), ["0", "1"]),
    "labels": (lambda path: write(path, pd.DataFrame(SERIES, columns=[17, 53])), ["17", "53"]),
}


@pytest.mark.parametrize("form", SAVERS)
def test_a_series_keeps_every_volume(tmp_path, form):
    save, names = SAVERS[form]
    save(tmp_path / "series.txt")
    series = read_series(tmp_path / "series.txt")
    assert list(series) == names
    np.testing.assert_array_equal(series, SERIES)


def test_betas_of_a_series_with_no_header(tmp_path):
    series = 1000 + response(2.0 * np.arange(60), events_table()["onset"]) @ np.arange(8.0)
    np.savetxt(tmp_path / "sub-01_series.txt", series)
    step = EstimateTrialBetas(
        timeseries_file=tmp_path / "sub-01_series.txt",
        events_file=write(tmp_path / "events.tsv", events_table()),
        output_dir=tmp_path / "out",
        repetition_time=2,
        slice_time_ref=0,
        confounds=["none"],
        scaling="none",
        ridge=0,
    )
    betas = read(step.run(cwd=tmp_path).outputs.betas_file)["column1"]
    assert list(betas) == pytest.approx(range(8), abs=0.02)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1000\t990\n1001\t991\n1003\t989\n", "names or their first values"),
        ("a,b\n1.5,2.5\n1.5,2.5\n,\n3.5,4.5\n", "line 4 holds no values"),
    ],
)
def test_a_series_whose_volumes_cannot_be_counted(tmp_path, text, words):
    with pytest.raises(DataError, match=words):
        read_series(write(tmp_path / "series.txt", text))


@pytest.mark.parametrize("late_cell", ["0.5", "n/a", "NA", "Null", "text"])
@pytest.mark.parametrize("separator", "\t,")
def test_reading_floats_at_once_changes_no_value(tmp_path, separator, late_cell):
    rows = [['"id"', "level", "m", ""]] + [['"01"', "1.10", "0.25", " x "]] * 70
    text = "\n".join(map(separator.join, [*rows, ["02", "", late_cell, "'=y"], ["# the end"]]))
    path = write(tmp_path / "trials.txt", text)
    as_text, quick = (read_table(path, ["level"], floats=floats) for floats in (False, True))
    assert list(quick) == ["id", "level", "m", "column4"]
    pd.testing.assert_frame_equal(quick.drop(columns="m"), as_text.drop(columns="m"))
    if late_cell == "text":
        assert list(quick["m"]) == list(as_text["m"])
    else:
        np.testing.assert_array_equal(numbers(quick["m"], ""), numbers(as_text["m"], ""))


@pytest.mark.parametrize("separator", "\t;,")
def test_an_atlas_with_decimal_commas_is_parsed_as_floats(tmp_path, separator):
    """As text, such a table would take ten times the memory."""
    betas = pd.DataFrame(np.random.default_rng(0).normal(size=(80, 5)), columns=list("abcde"))
    betas.loc[70, "b"] = np.nan
    path = tmp_path / "trials.csv"
    betas.assign(run="01").to_csv(path, sep=separator, decimal=",", index=False)
    table = read_table(path, ["run", "a"], floats=True)
    np.testing.assert_allclose(numbers(table["a"], path), betas["a"])
    assert list(table.select_dtypes(float)) == list("bcde")
    np.testing.assert_allclose(table[list("bcde")], betas[list("bcde")])


def test_a_cell_with_a_line_break_shifts_no_line_number(tmp_path):
    path = write(tmp_path / "events.tsv", 'onset\tnote\n1\t"two\n\nlines"\n2\t6"\n3\n')
    assert read_table(path, ["onset"])["note"].to_dict() == {2: "two\n\nlines", 5: '6"', 6: None}


def test_a_quote_that_joins_rows_far_down_is_refused(tmp_path):
    lines = ["id\tnote\tx", *(f"{row}\tok\t{row}.5" for row in range(200))]
    lines[70:72] = ['6"9\t"opens\t69.5', '70\tcloses" 1"\t70.5']
    path = write(tmp_path / "trials.tsv", "\n".join(lines))
    with pytest.raises(DataError, match="a quote opens in line 71"):
        read_table(path, ["id"], floats=True)
