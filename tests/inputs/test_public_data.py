"""Real studies, which CMA_NEURO_TEST_DATA points to."""

import shutil
import tomllib

import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import run_glm
from nilearn.maskers import NiftiLabelsMasker

import cma_neuro
from cma_neuro import DataError, MissingInputError, UsageError
from cma_neuro.bids.confounds import read_confounds
from cma_neuro.bids.discovery import find_runs
from cma_neuro.bids.events import RunEvents
from cma_neuro.io.tables import read_table
from cma_neuro.settings import RunSelection, TrialModel
from tests.helpers import (
    PROJECT,
    all_betas,
    atlas_of,
    confounds_table,
    only,
    read,
    response,
    sidecar,
    values,
    write,
    write_image,
)
from tests.inputs.test_against_pybids import assert_agrees_with_pybids

MNI = "MNI152NLin2009cAsym"


def copy(source, target):
    """Writable, unlike the source."""
    for path in filter(lambda path: path.is_file(), source.rglob("*")):
        (target / path.relative_to(source)).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, target / path.relative_to(source))
    return target


def add_listed_files(source, target):
    """Empty files under all the names that the whole data set has."""
    for name in (source / "FILE_LISTING.txt").read_text().splitlines():
        if "/func/" in name and not (target / name).exists():
            write(target / name, "{}" if name.endswith(".json") else "")
    return target


@pytest.mark.usefixtures("undrawn")
def test_fleming_betas_follow_the_authors_and_the_report_doubts_delta(
    cli, public_studies, public_data, tmp_path
):
    study = public_studies / "fleming"
    question = [
        "--confounds",
        "none",
        "--treatment",
        "accuracy",
        "--mediator",
        "pMFC",
        "--outcome",
        "area46",
    ]
    # Ten participants are the fewest whose verdict can be strong.
    some = ["--participant-label", *sorted(path.name for path in study.glob("sub-*"))[:10]]
    options = ["--atlas", atlas_of(study), *some, "--methods", "nc", "--n-boot", "200"]
    assert cli(study, tmp_path, "all", *options, *question).code == 0
    both = all_betas(tmp_path).merge(
        read(public_data / "fleming2018/trials_post.tsv"), on=["participant", "run", "trial"]
    )
    assert both.groupby(["participant", "run"]).ngroups == 40
    assert (
        np.median(
            [run["pMFC_x"].corr(run["pMFC_y"]) for _, run in both.groupby(["participant", "run"])]
        )
        >= 0.75
    )
    assert sidecar(only(tmp_path, "*_estimates.tsv"))["Identification"] != "strong"
    assert "What can be claimed" in only(tmp_path, "*_report.html").read_text()

    search = [
        "--treatment",
        "accuracy",
        "--mediator",
        "all",
        "--outcome",
        "confidence",
        "--name",
        "search",
    ]
    assert cli(study, tmp_path, "group", *search, *some, "--n-boot", "0").code == 0
    assert set(read(only(tmp_path, "*search_estimates.tsv"))["mediator"]) == {
        "pMFC",
        "area46",
        "FPl",
        "FPm",
        "vmPFC",
        "rVS",
    }


def test_the_authors_own_table_with_a_three_valued_treatment(public_data):
    result = cma_neuro.fit(
        public_data / "fleming2018/trials_post.tsv", "postcoh", "pMFC", "confidence", n_boot=50
    )
    assert (result.description.n_runs, result.description.contrast) == (
        88,
        "one unit more of postcoh",
    )
    assert np.isfinite(values(result, "nc")).all()


@pytest.mark.filterwarnings("ignore")
def test_haxby_series_and_betas_match_nilearn(cli, public_studies, tmp_path):
    study = public_studies / "haxby"
    options = ["--ridge", "0", "--ar-order", "0", "--min-coverage", "0"]
    assert cli(study, tmp_path, "participant", "--atlas", atlas_of(study), *options).code == 0
    runs = assert_agrees_with_pybids(study, study / "derivatives/fmriprep")
    assert len(runs) == 12
    for run in runs:
        series, betas, design = (
            read(only(tmp_path, f"{run.name.stem()}*_{name}.tsv"))
            for name in ("timeseries", "betas", "design")
        )
        series = series.dropna(axis=1)
        theirs = NiftiLabelsMasker(
            atlas_of(study), mask_img=run.mask, keep_masked_labels=False
        ).fit_transform(run.bold)
        np.testing.assert_allclose(series, theirs, rtol=1e-6)
        expected = run_glm(100 * theirs / theirs.mean(axis=0), design.to_numpy(), "ols")[1][
            0.0
        ].theta[:8]
        np.testing.assert_allclose(betas[series.columns], expected, atol=1e-4)


def test_aomic_gives_back_its_planted_amplitudes_at_mid_tr_as_a_two_level_study(
    cli, public_studies, tmp_path
):
    study = public_studies / "aomic"
    question = [
        "--treated",
        "succesful_stop",
        "unsuccesful_stop",
        "--mediator",
        "preSMA",
        "--outcome",
        "M1",
        "--n-boot",
        "20",
    ]
    outcome = cli(study, tmp_path, "all", "--atlas", atlas_of(study), *question)
    assert outcome.code == 0
    assert "2-level mediation of 20 participants" in outcome.out
    assert "state no slice-timing reference" in outcome.out
    both = all_betas(tmp_path).merge(
        read(study / "sourcedata/planted.tsv"), on=["participant", "trial"]
    )
    for region in ("preSMA", "M1"):
        assert (
            np.median(
                [
                    run[f"{region}_x"].corr(run[f"{region}_y"])
                    for _, run in both.groupby("participant")
                ]
            )
            >= 0.9
        )

    outcome = cli(
        study, tmp_path / "csf", "participant", "--atlas", atlas_of(study), "--confounds", "csf"
    )
    assert outcome.code == 65
    assert "1 run cannot be analysed" in outcome.err
    assert "sub-0020" in outcome.err


def test_srndna_pairs_padded_with_unpadded_runs(public_data, tmp_path):
    study = copy(public_data / "srndna_fmriprep20", tmp_path)
    for path in list(study.rglob("*_regressors.tsv")):
        for ending in ("preproc_bold", "brain_mask"):
            write(
                path.with_name(
                    path.name.replace(
                        "desc-confounds_regressors.tsv", f"space-{MNI}_desc-{ending}.nii.gz"
                    )
                ),
                "",
            )
    runs = assert_agrees_with_pybids(study / "bids", study / "derivatives/fmriprep")
    assert [run.events.name[-13:-11] for run in runs] == ["01", "02", "03"]
    for run in runs:
        assert run.metadata["RepetitionTime"] == pytest.approx(2.02)
        assert len(RunEvents.read(run.events, TrialModel()).table) == len(read(run.events))
        found = read_confounds(
            run.confounds,
            TrialModel(confounds=["motion24", "acompcor"]),
            len(read(run.confounds)),
            "run",
        )
        masks = [
            sidecar(run.confounds)[name]["Mask"] for name in found.regressors if "comp_cor" in name
        ]
        assert masks == ["combined"] * 6


def test_ds000009_has_three_spaces_to_choose_from(public_data, tmp_path):
    source, raw = public_data / "ds000009_fmriprep21", public_data / "ds000009_events"
    derivatives = add_listed_files(source, copy(source, tmp_path))
    with pytest.raises(UsageError, match=f"{MNI}, T1w, native"):
        find_runs(raw, derivatives, RunSelection(task="stopsignal"))
    runs, bad_runs = find_runs(raw, derivatives, RunSelection(task="stopsignal", space=MNI))
    assert (len(runs), bad_runs) == (48, [])
    assert len(find_runs(raw, derivatives, RunSelection(task="stopsignal", cifti=True)).runs) == 48


def test_old_and_minimal_fmriprep_outputs_are_refused_by_name(public_data, tmp_path):
    narps = public_data / "narps_fmriprep1.1"
    for tree in (narps, add_listed_files(narps, tmp_path / "narps")):
        with pytest.raises(MissingInputError, match=r"fMRIPrep 1\.2 and later.*confounds\.tsv"):
            find_runs(tree)
    with pytest.raises(DataError, match=r"fMRIPrep before 1\.2"):
        read_confounds(only(narps, "*_confounds.tsv"), TrialModel(), 453, "run")
    minimal = add_listed_files(public_data / "ds003752_fmriprep23_minimal", tmp_path / "minimal")
    with pytest.raises(MissingInputError, match="--level minimal"):
        find_runs(minimal, minimal)


def test_every_table_reads_as_pandas_reads_it(public_data):
    paths = [
        path
        for path in public_data.rglob("*.tsv")
        if "confounds" not in path.name or "sub-0020" in path.name
    ]
    assert len(paths) > 300
    for path in paths:
        expected = pd.read_csv(
            path, sep="\t", dtype=str, keep_default_na=False, na_values=["n/a", ""]
        )
        assert (
            read_table(path).fillna("").to_numpy().tolist()
            == expected.fillna("").to_numpy().tolist()
        ), path


def as_on_openneuro(source, target):
    """The test data hold older copies of two studies, which differ from OpenNeuro's in names."""
    for path in source.glob("sub-*/func/*_task-stopsignal*_events.tsv"):
        events = read(path, dtype=str)
        if source.name == "ds000007_events":
            events = events.dropna(subset="trial_type")
        if source.name == "ds000009_events":
            events["trial_type_orig"] = events["trial_type"]
            events["trial_type"] = np.where(events["trial_type"].str.contains("stop"), "STOP", "GO")
        name = str(path.relative_to(source)).replace("signalwithmanualresponse", "manual")
        write(target / name, events)
    return target


@pytest.mark.parametrize(
    ("config", "folder", "task", "n_volumes"),
    [
        ("ds000007", "ds000007_events", "stopmanual", 182),
        ("ds000009", "ds000009_events", "stopsignal", 184),
        ("ds000030", "ds000030_events", "stopsignal", 184),
        ("ds002790", "aomic_stopsignal", "stopsignal", 228),
    ],
)
@pytest.mark.usefixtures("undrawn")
def test_each_ready_config_on_its_study_s_events(
    cli, public_data, tmp_path, config, folder, task, n_volumes
):
    rng = np.random.default_rng(0)
    affine = np.array(
        [[42.0, 0, 0, -38], [0, 36, 0, -22], [0, 0, 10, 55], [0, 0, 0, 1]]
    )  # M1 is voxel 0, 0 and preSMA 1, 1
    raw = as_on_openneuro(public_data / folder, tmp_path / "raw")
    config_file = PROJECT / f"bids_examples/configs/{config}.toml"
    stated = {key.replace("-", "_"): x for key, x in tomllib.loads(config_file.read_text()).items()}
    model = TrialModel(**{key: stated[key] for key in stated.keys() & TrialModel.model_fields})
    for number, path in enumerate(sorted(raw.glob(f"sub-*/func/*_task-{task}_*events.tsv"))):
        assert len(RunEvents.read(path, model).table) > 50
        if number >= 6:  # everyone's events are read, but a few runs are enough to fit
            continue
        events = read(path).dropna(subset=["duration", "trial_type"]).query("trial_type != 'NULL'")
        stop = events["trial_type"].str.contains("stop", case=False).to_numpy()
        planted = 1.0 * stop + rng.normal(0, 0.5, len(stop))
        shapes = response(
            1 + 2.0 * np.arange(n_volumes), events["onset"], events["duration"].median()
        )
        data = rng.normal(1000, 0.5, (2, 2, 1, n_volumes))
        data[1, 1, 0] += 10 * shapes @ planted
        data[0, 0, 0] += 10 * shapes @ (0.5 * planted + rng.normal(0, 0.5, len(stop)))
        stem = (
            tmp_path
            / "fmriprep"
            / path.parent.relative_to(raw)
            / path.name.removesuffix("_events.tsv")
        )
        write_image(
            stem.with_name(f"{stem.name}_space-{MNI}_desc-preproc_bold.nii.gz"), data, affine
        )
        write_image(
            stem.with_name(f"{stem.name}_space-{MNI}_desc-brain_mask.nii.gz"),
            np.ones((2, 2, 1), np.uint8),
            affine,
        )
        write(
            stem.with_name(f"{stem.name}_space-{MNI}_desc-preproc_bold.json"),
            {"RepetitionTime": 2, "StartTime": 1},
        )
        write(
            stem.with_name(f"{stem.name}_desc-confounds_timeseries.tsv"), confounds_table(n_volumes)
        )
    options = [
        "--config",
        config_file,
        "-d",
        tmp_path / "fmriprep",
        "--n-boot",
        "0",
    ]
    outcome = cli(raw, tmp_path / "out", "all", *options)
    assert outcome.code == 0, outcome.err

    found = values(read(only(tmp_path / "out", "*_estimates.tsv")), "kkb")["A"]
    assert found == pytest.approx(1, abs=0.12)
    if config == "ds000030":
        assert read(next(tmp_path.rglob("*_design.tsv"))).filter(like="trial").shape[1] > n_volumes
