"""A result belongs to the inputs that were given, and no two runs are taken for one."""

import os
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import cma_neuro
from cma_neuro import DataError
from cma_neuro.cli.app import main
from cma_neuro.first_level.records import run_labels, run_outputs
from cma_neuro.group.job import GroupJob, group_outputs
from cma_neuro.interfaces import EstimateTrialBetas, ExtractROITimeSeries
from cma_neuro.io.files import bold_extent, file_digest
from cma_neuro.reporting.job import ReportJob
from cma_neuro.settings import MediationSettings
from cma_neuro.simulate import simulate_study, simulate_trials
from tests.helpers import add_run, atlas_of, only, read, sidecar, values, write, write_image

QUESTION = ["--treated", "stop", "--mediator", "seed", "--outcome", "M1", "--methods", "bk"]
QUESTION += ["--n-boot", "0"]
SUBJECTS = ("01", "02", "03")


def draw(project, folder, label, subjects=SUBJECTS):
    atlas = nib.load(atlas_of(project / "study"))
    mask = (np.asarray(atlas.dataobj) == label).astype(np.uint8)
    for subject in subjects:
        write_image(project / folder / f"sub-{subject}.nii.gz", mask, atlas.affine)


def regions(project, folder="v1"):
    seed = f"seed={project / folder}/sub-{{subject}}.nii.gz"
    return ["--atlas", atlas_of(project / "study"), "--roi", seed]


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """Everyone's mask in v1 is the atlas's preSMA, and in v2 its bystander."""
    project = tmp_path_factory.mktemp("project")
    simulate_study(project / "study", n_participants=3, n_runs=2, n_trials=16)
    draw(project, "v1", 1)
    draw(project, "v2", 3)
    arguments = [project / "study", project / "out", "participant", *regions(project)]
    assert main([*map(str, arguments), "--nprocs", "1"]) == 0
    return project


@pytest.fixture
def project(original, tmp_path):
    return Path(shutil.copytree(original, tmp_path / "copy", copy_function=shutil.copyfile))


@pytest.fixture
def run(cli, project, monkeypatch):
    """Runs a level on the copy, without the seconds that the report's figures take."""
    monkeypatch.setattr("cma_neuro.reporting.pages.render_group", lambda *_: ("", {}))
    return lambda level, *options: cli(
        project / "study", project / "out", level, *QUESTION, *options
    )


def assert_result_is_of(project, region, pattern="sub-*_betas.tsv"):
    """Against a fit of the atlas's own column."""
    trials = pd.concat(map(read, project.glob(f"out/*/func/{pattern}")))
    options = {"treated": "stop", "methods": "bk", "n_boot": 0}
    expected = values(cma_neuro.fit(trials, "trial_type", region, "M1", **options), "bk")
    found = values(read(only(project, "*_estimates.tsv")), "bk")
    assert list(found) == pytest.approx(list(expected), abs=1e-8)


def assert_refused(outcome, words):
    assert (outcome.code, words in outcome.err) == (65, True), outcome.err


def test_masks_from_another_folder_are_refused_until_they_are_used(project, run):
    assert run("group", *regions(project)).code == 0
    assert_result_is_of(project, "preSMA")
    assert_refused(run("group", *regions(project, "v2")), "v2/sub-01.nii.gz")
    assert "could not be compared" in " ".join(run("group", *regions(project, "v3")).out.split())

    run("participant", *regions(project, "v2"), "--participant-label", "02")
    assert_refused(run("group"), "another file was used as its roi seed")
    assert run("all", *regions(project, "v2")).code == 0
    assert_result_is_of(project, "bystander1")


@pytest.mark.parametrize("given", [True, False])
def test_a_redrawn_mask_is_refused(project, run, given):
    draw(project, "v1", 3, ["03"])
    assert_refused(run("group", *regions(project) * given), "v1/sub-03.nii.gz: it has changed")


def test_moved_masks_are_followed_without_new_work(project, run):
    (project / "v1").rename(project / "staged")
    assert "6 up to date" in run("participant", *regions(project, "staged")).err
    draw(project, "v1", 3)
    assert run("group").code == 0
    assert_result_is_of(project, "preSMA")
    draw(project, "staged", 3, ["02"])
    assert_refused(run("group"), "staged/sub-02.nii.gz")


@pytest.mark.parametrize(
    ("pattern", "change", "words"),
    [
        ("*preproc_bold.json", ('"StartTime"', '"StartTime": 0.25, "x"'), "= 1.0, not 0.25"),
        ("*preproc_bold.json", ('"StartTime"', '"x"'), "StartTime = 1.0, not None"),
        ("*confounds_timeseries.tsv", ("1", "2"), "has changed"),
    ],
)
def test_a_changed_input_is_refused(project, run, pattern, change, words):
    path = only(project / "study", f"sub-02*run-2{pattern}")
    path.write_text(path.read_text().replace(*change))
    assert_refused(run("group"), words)


def test_a_changed_label_table_is_refused(project, run):
    write(project / "study/sourcedata/atlas_dseg.tsv", "index\tname\n1\tM1\n2\tpreSMA\n")
    assert_refused(run("group"), "atlas_dseg.tsv: it has changed")


@pytest.mark.parametrize(
    ("removed", "kept"),
    [("**/sub-03_*", "sub-0[12]*"), ("derivatives/**/*run-2*", "*run-1*")],
)
def test_group_and_all_leave_out_what_was_removed_from_the_data(project, run, removed, kept):
    for path in project.glob(f"study/{removed}"):
        path.unlink()
    assert "no longer in the data" in " ".join(run("group").out.split())
    assert_result_is_of(project, "preSMA", f"{kept}_betas.tsv")
    assert run("all", *regions(project)).code == 0
    assert_result_is_of(project, "preSMA", f"{kept}_betas.tsv")


def test_the_group_level_needs_no_images(project, run):
    for path in project.rglob("*.nii.gz"):
        path.unlink()
    assert run("group").code == 0
    assert_result_is_of(project, "preSMA")


def test_staged_copies_of_a_large_atlas_are_the_same_atlas(project, run):
    small = nib.load(atlas_of(project / "study"))
    labels = np.pad(np.asarray(small.dataobj), [(0, 105 - size) for size in small.shape])
    for age, subject in enumerate(SUBJECTS):
        atlas = write_image(project / subject / "atlas.nii", labels.astype("f4"), small.affine)
        write(atlas.with_suffix(".tsv"), "index\tname\n1\tpreSMA\n2\tM1\n3\tV1\n4\tA1\n")
        os.utime(atlas, (age, age))
        options = [*regions(project), "--atlas", atlas, "--participant-label", subject]
        assert run("participant", *options).code == 0
    assert atlas.stat().st_size > 4_000_000
    assert run("group").code == 0
    assert_result_is_of(project, "preSMA")

    labels[50, 50, 50] = 1
    write_image(atlas, labels.astype("f4"), small.affine)
    os.utime(atlas, (age, age))
    assert_refused(run("group"), "03/atlas.nii: it has changed")


def test_the_digest_of_an_uncompressed_image_sees_any_one_volume(tmp_path):
    data, digests = np.zeros((20, 20, 20, 200), "f4"), set()
    for volume in (0, 77, 123, 199):
        data[..., volume] = 1
        path = write_image(tmp_path / f"{volume}_bold.nii", data)
        digests.add(file_digest(path, bold_extent(path)))
    copy = shutil.copyfile(path, tmp_path / "copy.nii")
    assert (len(digests), file_digest(copy, "samples") in digests) == (4, True)


def test_a_report_refuses_tables_that_were_made_again(project, run, tmp_path):
    run("group")
    run("participant", *regions(project), "--ridge", "0.5", "--participant-label", "01")
    with pytest.raises(DataError, match="made again"):
        ReportJob(only(project, "*_estimates.tsv"), tmp_path).run()


def fit_files(folder, name, columns):
    """Each of a participant's four runs is a `run`, 1 or 2, of a `half`, a or b."""
    trials = simulate_trials(n_participants=4, n_runs=4, n_trials=20)
    order = pd.factorize(trials["run"])[0]
    halves = trials.assign(half=np.where(order < 2, "a", "b"), run=order % 2 + 1)
    keys = ["participant", "half"] + ["run"] * ("run" not in columns)
    files = [
        write(folder / name.format(*key), table[[*columns, "treatment", "mediator", "outcome"]])
        for key, table in halves.groupby(keys)
    ]
    options = {"methods": "kkb", "n_boot": 0}
    job = GroupJob(files, MediationSettings(**options), group_outputs(folder, "x", files))
    result, expected = cma_neuro.load_result(job.run()), cma_neuro.fit(trials, **options)
    assert list(values(result, "kkb")) == pytest.approx(list(values(expected, "kkb")), abs=1e-8)
    assert result.description.n_runs == 16
    return set(result.runs["run"])


@pytest.mark.parametrize(
    ("name", "columns", "labels"),
    [
        ("sub-{}_ses-{}_trials.tsv", ["run"], "1 2"),
        ("sub-{}_ses-{}_run-0{}_trials.tsv", [], "1 2"),
        ("sub-{}_ses-{}_run{}.tsv", [], "1 2"),
        ("sub-{}_acq-{}_trials.tsv", ["run"], "acq-a_run-1 acq-a_run-2 acq-b_run-1 acq-b_run-2"),
        ("sub-{}_task-{}_run-{}.tsv", [], "task-a_run-1 task-a_run-2 task-b_run-1 task-b_run-2"),
    ],
)
def test_the_names_of_tables_tell_their_runs_apart(tmp_path, name, columns, labels):
    assert fit_files(tmp_path, name, columns) == set(labels.split())


def test_without_entities_each_file_is_a_run_or_the_clash_is_refused(tmp_path):
    assert len(fit_files(tmp_path, "{}/{}/{}/trials.tsv", ["participant"])) == 16
    with pytest.raises(DataError, match="the same participant, session and run"):
        fit_files(tmp_path, "{}{}.tsv", ["participant", "run"])


@pytest.mark.parametrize(
    ("name", "given", "run", "stem"),
    [
        ("sub-01_task-x_run-01_bold_mcf.nii", {"run": "1"}, "1", "sub-01_task-x_run-01"),
        ("sub-01_task-x_space-A_desc-preproc_bold.nii", {}, "1", "sub-01_task-x_space-A"),
        ("sub-01_task-x_space-A_bold.nii", {"run": "2"}, "2", "sub-01_task-x_run-2_space-A"),
        ("sub-01_task-x_bold.nii", {"session": "b"}, "1", "sub-01_ses-b_task-x"),
        ("sub-01_task-x_late_bold.nii", {}, "late", "sub-01_task-x_run-late"),
        ("sub-01_acq-1.5_run-2_bold.nii.gz", {}, "2", "sub-01_acq-1+5_run-2"),
        ("bold.nii", {"participant": "p 1", "run": "1.1"}, "1.1", "sub-p1_run-1+1"),
    ],
)
def test_outputs_are_named_by_the_run_s_labels(name, given, run, stem):
    assert run_labels(Path(name), given)["run"] == run
    assert run_outputs(Path(), Path(name), given).prefix.name == stem


@pytest.mark.parametrize("given", [True, False])
@pytest.mark.parametrize("folder", ["out", None])
def test_runs_whose_names_have_no_run_entity_keep_their_own_outputs(
    tmp_path, monkeypatch, given, folder
):
    monkeypatch.chdir(tmp_path)
    made = {}
    for number in (1, 2):
        files = add_run(tmp_path, f"sub-01_task-x_run{number}", seed=number)
        shared = {"output_dir": folder, "run": str(number) if given else None}
        extract = ExtractROITimeSeries(bold_file=files.bold, rois={"brain": files.mask}, **shared)
        series = extract.run().outputs.timeseries_file
        betas = EstimateTrialBetas(
            timeseries_file=series, events_file=files.events, confounds="none", **shared
        )
        made[number] = files.bold, series, betas.run().outputs.betas_file
    for number, (bold, series, table) in made.items():
        means = nib.load(bold).get_fdata().mean(axis=(0, 1, 2))
        assert list(read(series)["brain"]) == pytest.approx(list(means))
        assert set(read(table)["run"]) == {number}
        assert sidecar(Path(table))["Labels"] == {"participant": "sub-01", "run": str(number)}


def test_an_open_result_stays_whole_and_saving_removes_the_old_report(tmp_path):
    first, second = (
        cma_neuro.fit(simulate_trials(n_participants=5, seed=seed), methods="kkb", n_boot=0)
        for seed in (1, 2)
    )
    opened = cma_neuro.load_result(first.save(tmp_path))
    outdated = ["desc-cma_report.html", "figures/desc-cma_paths.svg", "figures/desc-cma_qq1.svg"]
    others = ["desc-cma2_report.html", "figures/desc-cma2_qq.svg", "figures/desc-cma_my_own.svg"]
    paths = [write(tmp_path / name, "old") for name in outdated + others]
    second.save(tmp_path, "cma")
    assert list(values(opened, "kkb")) == pytest.approx(list(values(first, "kkb")))
    assert list(opened.runs["A"]) == pytest.approx(list(first.runs["A"]))
    assert [path.exists() for path in paths] == [False] * 3 + [True] * 3
