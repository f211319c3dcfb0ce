"""The regions' options from the command, a config file and Nipype, and across participants."""

import shutil

import nibabel as nib
import numpy as np
import pytest

from cma_neuro.group.job import GroupJob, group_outputs
from cma_neuro.interfaces import ExtractROITimeSeries
from cma_neuro.settings import MediationSettings
from cma_neuro.simulate import simulate_study
from tests.helpers import QUESTION, atlas_of, read, write, write_image

OWN_SPACE = "each participant's own space"


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    return simulate_study(tmp_path_factory.mktemp("small") / "study", n_participants=3, n_runs=1)


@pytest.mark.usefixtures("undrawn")
def test_the_options_give_the_same_regions_in_every_way(cli, small, tmp_path):
    atlas = nib.load(atlas_of(small))
    labels = np.asanyarray(atlas.dataobj)
    maps = np.stack([np.where(labels == value, 80, 30) for value in (1, 2)], -1).astype("u1")
    path = write_image(tmp_path / "tpl-Other_probseg.nii", maps, atlas.affine)
    write(tmp_path / "tpl-Other_probseg.txt", "1 one\n2 two\n")
    bold = next(small.rglob("sub-01*preproc_bold.nii.gz"))
    data = nib.load(bold).get_fdata()
    expected = [data[np.isin(labels, each)].mean(axis=0) for each in ([1, 2], [2], [1], [2])]

    space, rois = "MNI152NLin2009cAsym", {"both": "atlas:one,two", "cut": f"{path}:two@50"}
    flags = ["--atlas", path, "--atlas-threshold", 50, "--region-space", space]
    flags += [f"--roi={name}={text}" for name, text in rois.items()]
    config = write(
        tmp_path / "config.toml",
        f'atlas = "{path.name}"\natlas-threshold = 50\nregion-space = "{space}"\n'
        f'[roi]\nboth = "atlas:one,two"\ncut = "{path.name}:two@50"\n',
    )
    for name, options in {"flags": flags, "config": ["--config", config]}.items():
        outcome = cli(small, tmp_path / name, "participant", "--participant-label", "01", *options)
        assert outcome.code == 0, outcome.err
    ExtractROITimeSeries(
        bold_file=bold,
        rois=rois,
        atlas=path,
        atlas_threshold=50,
        region_space=space,
        output_dir=tmp_path / "nipype",
    ).run(cwd=tmp_path)
    for name in ("flags", "config", "nipype"):
        series = read(next((tmp_path / name).rglob("*_desc-roi_timeseries.tsv")))
        assert list(series) == ["both", "cut", "one", "two"]
        assert pytest.approx(np.array(expected), rel=1e-6) == series.to_numpy().T

    question = ["--treated", "stop", "--control", "go", "--mediator", "one", "--outcome", "two"]
    for other in (["--atlas-threshold", 60], [*flags[:-1], f"--roi=cut={path}:two@60"]):
        assert "it was made with" in cli(small, tmp_path / "flags", "group", *question, *other).err


def test_a_warning_about_the_regions_reaches_the_user_once(cli, small, tmp_path):
    labels = write(tmp_path / "other.txt", "1 a\n3 b\n")
    options = ["--atlas", atlas_of(small), "--atlas-labels", labels]
    assert cli(small, tmp_path / "out", "participant", *options).err.count("has no row for") == 1


def test_an_array_job_is_warned_of_shared_regions_in_own_spaces(cli, small, tmp_path):
    study = shutil.copytree(small, tmp_path / "study")
    for path in list(study.rglob("*_space-*")):
        path.rename(path.with_name(path.name.replace("MNI152NLin2009cAsym", "T1w")))
    for label in ("01", "02", "03"):
        options = ["--atlas", atlas_of(study), "--participant-label", label]
        assert OWN_SPACE not in cli(study, tmp_path / "out", "participant", *options).err
    tables = sorted(tmp_path.glob("out/sub-*/func/*_betas.tsv"))
    question = MediationSettings(
        treatment="trial_type", treated="stop", mediator="M1", outcome="rating"
    )
    job = GroupJob(tables, question, group_outputs(tmp_path, "cma", tables))
    assert sum(OWN_SPACE in notice.message for notice in job.notices()) == 1


def test_a_path_that_is_wrong_for_everyone_is_one_line(cli, small, tmp_path):
    outcome = cli(small, tmp_path / "out", "participant", "--roi", "a=sub-{subject}.nii")
    assert outcome.code == 66
    (line,) = outcome.err.splitlines()
    assert "none of the 3 files" in line


def test_an_unknown_name_points_to_the_missing_label_file(cli, small, tmp_path):
    atlas = shutil.copy(atlas_of(small), tmp_path / "atlas.nii.gz")
    assert "--atlas-labels" in cli(small, tmp_path / "out", "all", "--atlas", atlas, *QUESTION).err
