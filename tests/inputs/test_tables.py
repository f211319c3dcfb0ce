"""Tables as spreadsheets, Windows and people save them."""

import codecs

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cma_neuro import DataError
from cma_neuro.bids.events import read_events
from cma_neuro.config import limits
from cma_neuro.io import tables
from cma_neuro.io.columns import numbers
from cma_neuro.io.tables import read_table
from cma_neuro.io.tsv import read_tsv, read_tsvs, tsv_bytes

CLEAN = (
    "onset\tduration\ttrial_type\tcode\n"
    "1.5\t0.25\tNULL\t01\n"
    "12.125\tn/a\tarrêt\t02\n"
    "20\t1\tNone\tNA\n"
)
EUROPEAN = CLEAN.replace("\t", ";").replace(".", ",")
SAVED = {
    "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "Windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old Mac": CLEAN.replace("\n", "\r").encode(),
    "commas": CLEAN.replace("\t", ",").encode(),
    "spaces": CLEAN.replace("\t", "   ").encode(),
    "semicolons and decimal commas": EUROPEAN.encode(),
    "tabs and decimal commas": CLEAN.replace(".", ",").encode(),
    "declared separator": f"sep=;\n{EUROPEAN}".encode(),
    "quoted": ('"' + CLEAN.replace("\t", '","').replace("\n", '"\n"')[:-1]).encode(),
    "stray spaces": CLEAN.replace("\t", " \t\u00a0").encode(),
    "other case": CLEAN.replace("onset", "Onset").replace("trial_type", "Trial Type").encode(),
    "empty rows and columns": CLEAN.replace("\n", "\t\t\n\t\t\t\n\n").encode(),
    "title": f"Stop task, run 1\t\t\t\nExported\tMonday\n\n{CLEAN}".encode(),
    "comments": f"# made by hand\n{CLEAN}# the end\n".encode(),
    "pasted with its fence": f"```\n{CLEAN}```\n".encode(),
    "units below the header": CLEAN.replace("code\n", "code\n(s)\t[s]\t\t\n").encode(),
    "empty for n/a": CLEAN.replace("n/a", "").encode(),
    "joined files": CLEAN.replace("20\t", CLEAN.partition("\n")[0] + "\n20\t").encode(),
}


def check(path):
    table = read_events(path)
    assert list(table) == ["onset", "duration", "trial_type", "code"]
    assert list(numbers(table["onset"], path)) == [1.5, 12.125, 20]
    np.testing.assert_array_equal(numbers(table["duration"], path), [0.25, np.nan, 1])
    assert list(table["trial_type"]) == ["NULL", "arrêt", "None"]
    assert list(table["code"]) == ["01", "02", None]


@pytest.mark.parametrize("form", SAVED)
def test_every_saved_form_reads_as_the_clean_file(tmp_path, form):
    (tmp_path / "events.tsv").write_bytes(SAVED[form])
    check(tmp_path / "events.tsv")


def test_a_workbook_with_a_cover_sheet_and_a_title(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on this file"])
    sheet = book.create_sheet("data")
    rows = [
        ["Run 1"],
        [],
        ["onset", "duration", "trial_type", "code"],
        [1.5, 0.25, "NULL", "01"],
        [12.125, None, "arrêt", "02"],
        [20.0, 1, "None", "NA"],
    ]
    for row in rows:
        sheet.append(row)
    book.save(tmp_path / "events.xlsx")
    check(tmp_path / "events.xlsx")
    book.copy_worksheet(sheet)
    book.save(tmp_path / "events.xlsx")
    with pytest.raises(DataError, match="could each be the table"):
        read_events(tmp_path / "events.xlsx")


@pytest.mark.parametrize(
    "rows", ["1,230.5\t0.25\n2,000\t1", "1.230,5\t0,25\n2.000\t1", "1\u00a0230,5\t0,25\n2 000\t1"]
)
def test_grouped_digits_are_read_as_the_numbers_around_them(tmp_path, rows):
    (tmp_path / "events.tsv").write_text(f"onset\tduration\n{rows}\n", encoding="utf-8")
    assert list(numbers(read_events(tmp_path / "events.tsv")["onset"], "")) == [1230.5, 2000]


@pytest.mark.parametrize(
    "word", ["成功停止".encode("gbk"), "стоп".encode("cp1251"), "arrêt".encode() + b"\xe9", b"a\0b"]
)
def test_an_encoding_that_cannot_be_told_is_not_guessed(tmp_path, word):
    (tmp_path / "events.tsv").write_bytes(b"onset\tduration\ttrial_type\n1\t1\t" + word)
    with pytest.raises(DataError, match=r"line 2 .* as UTF-8"):
        read_events(tmp_path / "events.tsv")


def test_r_s_row_names_do_not_shift_the_columns(tmp_path):
    (tmp_path / "table.txt").write_text('"onset" "duration"\n"1" 5 0.5\n"2" 9 0.5\n')
    assert list(read_table(tmp_path / "table.txt")["onset"]) == ["5", "9"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            'onset,duration\n"1,234",1\n',
            "line 2 has '1,234'. A comma could mark decimals or thousands",
        ),
        ("onset\tduration\n1\t1\n2 s\t1\n", "line 3 has '2 s'"),
        ("onset\tduration\n1_2\t1\n", "line 2 has '1_2'"),
        ("onset,duration\n5,1\n7,1,5\n9,1\n", "line 3 has 3 cells"),
        ("onset\tonset\tduration\n1\t2\t3\n", "two columns are named 'onset'"),
        ('onset\tduration\tword\n1\t1\t"open\n2\t1\tb\n3\t1\tc\n', "a quote opens in line 2"),
        ("time\tduration\n1\t1\n", "no column 'onset'"),
        ("\n\n", "empty"),
        ("PK\x03\x04 not a workbook", "not a readable .xlsx"),
    ],
)
def test_what_is_ambiguous_or_broken_is_refused_with_its_place(tmp_path, content, message):
    path = tmp_path / "events.tsv"
    path.write_text(content)
    with pytest.raises(DataError, match=f"events.tsv: .*{message}"):
        numbers(read_events(path)["onset"], path)


def test_a_table_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.tsv").open("wb") as stream:
        stream.truncate(limits.MAX_TABLE_BYTES + 1)
    with pytest.raises(DataError, match="bytes are more than the limit"):
        read_table(tmp_path / "huge.tsv")


def test_our_tables_hold_no_formula(tmp_path):
    texts = ["=1+1", "+cmd|x", "-a", "@SUM(A1)", "'=kept", "-1.5", 'say "hi"\tthere']
    (tmp_path / "ours.tsv").write_bytes(
        tsv_bytes(pd.DataFrame({"=name": texts, "value": -np.arange(1.0, 8)}))
    )
    raw = pd.read_csv(tmp_path / "ours.tsv", sep="\t")
    assert list(raw) == ["'=name", "value"]
    assert list(raw["'=name"]) == [
        "'=1+1",
        "'+cmd|x",
        "'-a",
        "'@SUM(A1)",
        "''=kept",
        "-1.5",
        texts[-1],
    ]
    assert (
        list(read_tsv(tmp_path / "ours.tsv", ["value"])["=name"])
        == list(read_table(tmp_path / "ours.tsv")["=name"])
        == texts
    )


@given(
    st.lists(
        st.text(st.characters(exclude_categories=["Cs", "Cc"]), min_size=1).filter(
            lambda x: x != tables.MISSING
        ),
        min_size=1,
    )
)
def test_any_text_comes_back_from_our_tables(tmp_path_factory, texts):
    path = tmp_path_factory.mktemp("texts") / "ours.tsv"
    path.write_bytes(tsv_bytes(pd.DataFrame({"value": np.nan, "text": texts})))
    assert list(read_tsv(path, ["value"])["text"]) == texts


def test_rows_that_a_filter_hides_are_neither_taken_nor_dropped_on_a_guess(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "filtered.xlsx"
    for row in (["onset", "duration"], [1, 2], [3, 4], [5, 6]):
        book.active.append(row)
    book.create_sheet("notes").append(["a remark"])
    book["notes"].row_dimensions[1].hidden = book.active.row_dimensions[9].hidden = True
    book.save(path)
    assert read_events(path)["onset"].tolist() == ["1", "3", "5"]
    book.active.row_dimensions[3].hidden = True
    book.save(path)
    with pytest.raises(DataError, match="hides 1 row, from line 3"):
        read_events(path)


def test_a_cell_with_a_broken_formula_is_not_taken_for_an_empty_one(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "trials.xlsx"
    for column, cells in zip("CD", (["trial", 1, 2], ["rating", 0.5, "#REF!"]), strict=True):
        for row, cell in enumerate(cells, start=3):
            book.active[f"{column}{row}"] = cell
    book.save(path)
    table = read_table(path, ["trial", "rating"])
    assert table.to_dict() == {"trial": {4: "1", 5: "2"}, "rating": {4: "0.5", 5: "#REF!"}}


def test_an_empty_twin_does_not_shift_the_columns_of_floats(tmp_path):
    path = tmp_path / "trials.tsv"
    path.write_text("trial\tx\ta\tx\n1\t\t1.5\t2.5\n2\t\t3.5\t4.5\n")
    table = read_table(path, ["trial"], floats=True)
    assert table[["a", "x"]].to_dict("list") == {"a": [1.5, 3.5], "x": [2.5, 4.5]}


@pytest.mark.parametrize("more", [{}, {"text": "x"}])
def test_floats_are_written_alike_with_and_without_text_beside_them(more):
    table = pd.DataFrame({"=nan": [1 / 3, np.nan], "b": [-2.0, 1e-20], **more})
    rows = [line.split(b"\t")[:2] for line in tsv_bytes(table, digits=4).splitlines()]
    assert rows == [[b"'=nan", b"b"], [b"0.3333", b"-2"], [b"n/a", b"1e-20"]]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
@pytest.mark.parametrize("word", ["à", "é", "€", "ÄÖÜ", "–x"])
def test_a_tiny_table_is_not_taken_for_another_encoding(tmp_path, word, encoding):
    (tmp_path / "a.tsv").write_text(f"id\tname\n1\t{word}\n2\t{word}\n", encoding=encoding)
    assert list(read_table(tmp_path / "a.tsv")["name"]) == [word, word]


def test_tables_that_are_parsed_together_are_as_when_read_alone(tmp_path):
    tables = [
        pd.DataFrame({"x": [1.5, np.nan], "two\nlines": ['a "b"\nc', "=1"]}),
        pd.DataFrame({"x": [3.0], "two\nlines": ["01"]}),
        pd.DataFrame({"other": ["d"], "x": [4.0]}),
    ]
    paths = [tmp_path / f"{number}.tsv" for number in range(3)]
    for path, table in zip(paths, tables, strict=True):
        path.write_bytes(tsv_bytes(table).removesuffix(b"\n"))
    for path, found in zip(paths, read_tsvs(paths, ["x"]), strict=True):
        pd.testing.assert_frame_equal(found, read_tsv(path, ["x"]))
    paths[1].write_bytes(tsv_bytes(tables[1].assign(x="text")))
    with pytest.raises(DataError, match=r"1\.tsv: this output is damaged"):
        list(read_tsvs(paths, ["x"]))


def test_a_workbook_with_any_damaged_byte_is_read_or_refused_in_words(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "events.xlsx"
    for row in (["onset", "duration"], [1, 2], [3, 4]):
        book.active.append(row)
    book.create_sheet("notes").row_dimensions[1].hidden = True
    book.save(path)
    whole, n_refused = path.read_bytes(), 0
    for place in range(4, len(whole), 53):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0xFF]) + whole[place + 1 :])
        try:
            assert read_events(path)["onset"].tolist() == ["1", "3"]
        except DataError as error:
            assert str(path) in str(error)
            n_refused += 1
    assert n_refused > 20
