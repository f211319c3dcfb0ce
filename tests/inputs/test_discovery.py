"""Pairing each run's files."""

import numpy as np
import pytest

from cma_neuro import MissingInputError, UsageError
from cma_neuro.bids.discovery import find_runs
from cma_neuro.errors import NoMatchError
from cma_neuro.settings import RunSelection
from tests.helpers import SPHERE, add_run, all_betas, events_table, only, read, sidecar, write


def paired(root, **selection):
    runs, bad_runs = find_runs(root, selection=RunSelection(**selection))
    assert not bad_runs
    return runs


def problem(root):
    (bad,) = find_runs(root).bad_runs
    return str(bad.error)


def test_run_numbers_are_integers_however_they_are_padded(tmp_path):
    made = [
        add_run(tmp_path, f"sub-01_task-x_run-{x}", raw=f"sub-01_task-x_run-{x:02}")
        for x in range(1, 13)
    ]
    assert [(run.bold, run.events, run.confounds) for run in paired(tmp_path)] == [
        (run.bold, run.events, run.confounds) for run in made
    ]


@pytest.mark.parametrize(
    ("missing", "words"),
    [("confounds", "no confounds file"), ("events", "no events file"), ("mask", "no brain mask")],
)
def test_a_missing_companion_is_never_another_run_s(cli, tmp_path, missing, words):
    add_run(tmp_path, "sub-01_task-x_run-1")
    getattr(add_run(tmp_path, "sub-01_task-x_run-2"), missing).unlink()
    outcome = cli(tmp_path, tmp_path / "out", "participant", *SPHERE)
    assert outcome.code == 66
    assert "run-2" in outcome.err
    assert words in outcome.err
    assert not (tmp_path / "out").exists()


def test_an_absent_entity_matches_only_an_absent_one(cli, tmp_path):
    plain, fast = add_run(tmp_path, "sub-01_task-x"), add_run(tmp_path, "sub-01_task-x_acq-fast")
    assert {(run.bold, run.confounds, run.events) for run in paired(tmp_path)} == {
        (x.bold, x.confounds, x.events) for x in (plain, fast)
    }
    assert cli(tmp_path, tmp_path / "out", "participant", *SPHERE).code == 0
    sources = sidecar(only(tmp_path / "out", "*acq-fast*_betas.tsv"))["Sources"]
    assert f"bids:preprocessed:sub-01/func/{fast.confounds.name}" in sources
    fast.confounds.unlink()
    assert {run.confounds for run in paired(tmp_path)} == {plain.confounds, None}
    fast.events.unlink()
    assert "no events file" in problem(tmp_path)


def test_variants_are_chosen_once_and_do_not_hide_events_or_confounds(cli, tmp_path):
    for variant in ("", "_space-T1w", "_space-MNI_res-2", "_space-MNI"):
        run = add_run(tmp_path, variant=variant)
    with pytest.raises(UsageError, match=r"MNI, T1w, native\. Choose one with --space"):
        find_runs(tmp_path)
    with pytest.raises(UsageError, match=r"2, native\. Choose one with --res"):
        paired(tmp_path, space="MNI")
    (found,) = paired(tmp_path, space="MNI", res="2")
    assert (found.events, found.confounds) == (run.events, run.confounds)
    assert "res-2" in found.mask.name
    assert "space" not in paired(tmp_path, space="native")[0].bold.name
    assert (
        cli(tmp_path, tmp_path / "out", "participant", *SPHERE, "--space", "MNI", "--res", "2").code
        == 0
    )
    assert (
        only(tmp_path / "out", "*_betas.tsv").name
        == "sub-01_task-x_run-1_space-MNI_res-2_desc-trials_betas.tsv"
    )


def test_echoes_and_parts_are_one_run_and_any_entity_pairs(tmp_path):
    scan = "sub-01_ses-a_task-x_ce-gad_dir-AP_run-1"
    combined = add_run(tmp_path, f"{scan}_part-mag", raw=scan)
    for extra in ("echo-1_part-mag", "echo-2_part-mag", "part-phase"):
        add_run(tmp_path, f"{scan}_{extra}", raw=scan).confounds.unlink()
    (run,) = paired(tmp_path)
    assert (run.bold, run.events, run.confounds) == (
        combined.bold,
        combined.events,
        combined.confounds,
    )
    combined.bold.unlink()
    assert "only single echoes" in problem(tmp_path)


def test_events_and_sidecars_are_inherited(tmp_path):
    first, second = (add_run(tmp_path, f"sub-0{x}_task-x_run-1") for x in (1, 2))
    shared = first.events.rename(tmp_path / "task-x_run-01_events.tsv")
    write(
        tmp_path / "derivatives/fmriprep/task-x_bold.json", {"RepetitionTime": 3, "StartTime": 0.7}
    )
    write(first.metadata, {"RepetitionTime": 2})
    found = paired(tmp_path)
    assert [run.events for run in found] == [shared, second.events]
    assert found[0].metadata == {"RepetitionTime": 2, "StartTime": 0.7}
    write(tmp_path / "task-x_events.tsv", events_table())
    assert all(
        "BIDS allows one such file" in str(bad.error) for bad in find_runs(tmp_path).bad_runs
    )
    assert len(find_runs(tmp_path).bad_runs) == 2


def test_both_names_of_the_confounds_file(tmp_path):
    run = add_run(tmp_path)
    old = run.confounds.rename(str(run.confounds).replace("_timeseries", "_regressors"))
    assert paired(tmp_path)[0].confounds == old


@pytest.mark.usefixtures("undrawn")
def test_unequal_sessions_and_directions_are_separate_runs(cli, tmp_path):
    scans = [
        "01_ses-a_task-x",
        "01_ses-b_task-x",
        "02_ses-a_task-x_dir-AP",
        "02_ses-a_task-x_dir-PA",
        "02_ses-b_task-x",
        "03_task-x",
    ]
    for seed, scan in enumerate(scans):
        times = np.random.default_rng(seed).uniform(0.5, 1, 8)
        add_run(tmp_path, f"sub-{scan}", seed=seed, events=events_table(rt=times))
    question = [
        "--treated",
        "stop",
        "--mediator",
        "centre",
        "--outcome",
        "rt",
        "--n-boot",
        "0",
        "--methods",
        "kkb",
    ]
    assert (
        cli(tmp_path, tmp_path / "out", "all", *SPHERE, *question, "--accept", "timing").code == 0
    )
    assert read(only(tmp_path / "out", "*_runs.tsv")).groupby("participant").size().to_dict() == {
        "sub-01": 2,
        "sub-02": 3,
        "sub-03": 1,
    }
    assert set(all_betas(tmp_path / "out")["session"].dropna()) == {"ses-a", "ses-b"}
    assert len(paired(tmp_path, session_label=["ses-b"])) == 2


def test_filters(tmp_path):
    for scan in ("task-x_acq-a_run-1", "task-x_acq-a_run-2", "task-x_run-1", "task-y_run-1"):
        add_run(tmp_path, f"sub-01_{scan}")

    def filtered(query):
        path = write(
            tmp_path / "filter.json",
            {"t1w": {"run": 9}, "bold": {"task": "x", "suffix": "bold"} | query},
        )
        return [
            run.name.scan_label.removeprefix("sub-01_task-x_")
            for run in paired(tmp_path, bids_filter_file=path)
        ]

    assert filtered({"acquisition": None}) == ["run-1"]
    assert filtered({"acquisition": "*", "run": ["02", 3]}) == ["acq-a_run-2"]
    with pytest.raises(UsageError, match="Did you mean 'acquisition'"):
        filtered({"aquisition": "a"})
    with pytest.raises(UsageError, match=r"x, y\. Choose one with --task"):
        find_runs(tmp_path)
    for selection in ({"task": "z"}, {"participant_label": "1"}, {"session_label": "a"}):
        with pytest.raises(NoMatchError):
            paired(tmp_path, **selection)


def test_datalad_links(cli, tmp_path):
    fetched, absent = add_run(tmp_path), add_run(tmp_path, "sub-02_task-x_run-1")
    fetched.bold.symlink_to(fetched.bold.rename(tmp_path / "MD5E-s1--abc.nii.gz"))
    for path in (absent.metadata, absent.events, absent.bold):
        path.unlink()
        path.symlink_to(tmp_path / "not-fetched")
    assert (
        cli(
            tmp_path, tmp_path / "out", "participant", *SPHERE, "--participant_label", "sub-01"
        ).code
        == 0
    )
    assert only(tmp_path / "out", "*_betas.tsv").name.startswith("sub-01_task-x_run-1")
    outcome = cli(tmp_path, tmp_path / "out", "participant", *SPHERE)
    assert outcome.code == 66
    assert "datalad get" in outcome.err


def test_no_derivatives(tmp_path):
    with pytest.raises(MissingInputError, match="--derivatives"):
        find_runs(tmp_path)
