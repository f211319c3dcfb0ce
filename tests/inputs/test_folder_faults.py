"""Folders that give no runs, and faults that many runs share."""

import shutil

import pytest

from cma_neuro import MissingInputError
from cma_neuro.bids.discovery import default_derivatives, find_runs
from cma_neuro.errors import NoMatchError, by_cause
from cma_neuro.settings import RunSelection
from tests.helpers import SPHERE, add_run, write


def test_zipped_participants(tmp_path):
    add_run(tmp_path)
    folder = default_derivatives(tmp_path)
    for label in ("01", "02"):
        write(folder / f"sub-{label}_fmriprep-25-0-0.zip", "")
    with pytest.raises(NoMatchError, match="no participant '02'"):
        find_runs(tmp_path, None, RunSelection(participant_label="02"))
    shutil.rmtree(folder / "sub-01")
    with pytest.raises(MissingInputError, match=r"holds: sub-01_fmriprep-25-0-0\.zip.*unpacked"):
        find_runs(tmp_path)


def test_fmriprep_s_folder_given_as_the_raw_data(tmp_path):
    add_run(tmp_path)
    folder = default_derivatives(tmp_path)
    with pytest.raises(MissingInputError, match="Give the raw data as BIDS_DIR"):
        find_runs(folder)
    (bad,) = find_runs(folder, folder).bad_runs
    assert "no events file in the raw data" in str(bad.error)


@pytest.mark.parametrize("name", ["fmriprep-25.1.3", "fmriprep/fmriprep"])
def test_fmriprep_s_folder_under_another_name_is_shown(tmp_path, name):
    add_run(tmp_path)
    aside = default_derivatives(tmp_path).rename(tmp_path / "aside")
    (tmp_path / "derivatives" / name).parent.mkdir(exist_ok=True)
    aside.rename(tmp_path / "derivatives" / name)
    with pytest.raises(MissingInputError, match=f"holds: {name.rpartition('/')[2]}"):
        find_runs(tmp_path)


@pytest.mark.parametrize("options", [[], ["--skip-bad-runs"]])
def test_runs_that_share_a_fault_share_a_line(cli, tmp_path, options):
    add_run(tmp_path)
    for number in range(2, 10):
        add_run(tmp_path, f"sub-0{number}_task-x_run-1").mask.unlink()
    add_run(tmp_path, "sub-10_task-x_run-1").events.unlink()
    said = cli(tmp_path, tmp_path / "out", "participant", *SPHERE, *options).err
    assert said.count("no brain mask") == said.count("no events file") == 1
    assert "The same goes for 7 more: sub-03_task-x_run-1, " in said


def test_only_paths_cells_and_numbers_may_differ_within_a_cause():
    rows = [f"/a/{name}.tsv: line {count} has '{name}'." for count, name in enumerate("bcd", 99)]
    columns = [f"/a/b.tsv: column 'cosine0{number}' is empty." for number in range(3)]
    assert by_cause(rows + columns) == [
        "/a/b.tsv: line 99 has 'b'. The same goes for 2 more: c.tsv, d.tsv.",
        *columns,
    ]
