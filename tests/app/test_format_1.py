"""A folder that release 0.1.0 wrote opens whole, and gives the numbers that it holds."""

import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

import cma_neuro
from cma_neuro.first_level.records import RunRecord, SeriesRecord
from tests.app.stored_folders import WITHOUT_ADJUSTMENTS, reopened_report
from tests.helpers import REFERENCE, only, read, sidecar, write, write_image

STORED = REFERENCE / "format-1"
SHARED = ["--treated", "stop", "--outcome", "M1", "--methods", "nc", "kkb", "--name", "again"]
QUESTIONS = {
    "cma": [*SHARED, "--control", "go", "--mediator", "preSMA", "--n-boot", "20"],
    "map": [*SHARED, "--mediator", "voxels", WITHOUT_ADJUSTMENTS],
}


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "raw").mkdir()
    return Path(shutil.copytree(STORED, tmp_path / "old"))


@pytest.fixture
def group(cli, folder, undrawn):
    return lambda *options: cli(folder.with_name("raw"), folder, "group", *options)


def assert_refitted(folder, name):
    """The stored betas give the same A and total effect, to well within their error."""
    again = cma_neuro.load_result(only(folder, "*desc-again_estimates.tsv"))
    stored = read(only(STORED, f"*desc-{name}_estimates.tsv"))
    both = stored.merge(again.estimates, on=["mediator", "method", "parameter"])
    both = both.query("method == 'kkb' and parameter in ['A', 'C_total']")
    assert len(both)
    assert (abs(both["estimate_x"] - both["estimate_y"]) < both["se_x"]).all()


@pytest.mark.parametrize(("name", "word"), [("cma", "preSMA"), ("map", "voxels")])
def test_every_table_opens_with_its_values(folder, tmp_path, name, word):
    assert word in reopened_report(folder, name, tmp_path / "new")


def test_the_records_are_migrated_and_keep_their_values():
    for path in STORED.rglob("*_betas.tsv"):
        record, stored = RunRecord.read(path), sidecar(path)
        del stored["Quality"]["ConditionRecovery"], stored["Quality"]["RidgePenalty"]  # retired
        dumped = record.model_dump(mode="json", by_alias=True, exclude_unset=True)
        for key in ("Quality", "Regions", "RegionSettings", "Confounds", "Units", "StartTime"):
            assert json.dumps(dumped[key]) == json.dumps(stored[key])
        assert list(record.inputs) == ["bold", "mask", "events", "confounds"]
        assert {x.locations[0]: x.digest for x in record.inputs.values()} == stored["InputDigests"]
        assert record.timing == {"RepetitionTime": 2, "StartTime": 1}
        series = SeriesRecord.read(path.with_name(record.timeseries))
        assert series.region_settings == record.region_settings


@pytest.mark.parametrize("images", ["kept", "deleted"])
def test_the_tables_give_the_stored_estimates_again(folder, group, images):
    for path in folder.rglob("*.nii.gz") if images == "deleted" else []:
        path.unlink()
    assert group(*QUESTIONS["cma"], "--atlas", folder / "gone.nii.gz", "--ridge", "0.01").code == 0
    assert_refitted(folder, "cma")


def test_the_beta_series_give_the_stored_maps_again(folder, group):
    assert group(*QUESTIONS["map"]).code == 0
    maps = list(STORED.rglob("*method-kkb*_statmap.nii.gz"))
    assert maps
    for path in maps:
        name = path.name.replace("desc-map", "desc-again")
        stored, again = nib.load(path), nib.load(folder / "group" / name)
        assert np.array_equal(again.affine, stored.affine)
        assert again.get_fdata() == pytest.approx(stored.get_fdata(), rel=1e-5, abs=1e-6), name


def test_inputs_and_regions_at_hand_are_checked(folder, group):
    raw, image = folder.with_name("raw"), nib.load(only(folder, "sub-01*run-1*_dseg.nii.gz"))
    labels = np.asarray(image.dataobj)[..., 0]
    atlas = write_image(raw / "atlas.nii.gz", labels, image.affine)
    write(raw / "atlas.tsv", "index\tname\n1\tpreSMA\n2\tM1\n3\tbystander1\n")
    timing = raw / "derivatives/fmriprep/task-stop_bold.json"
    write(timing, {"RepetitionTime": 2, "StartTime": 1, "SliceTimingCorrected": True})
    assert group(*QUESTIONS["cma"]).code == 0
    assert_refitted(folder, "cma")

    assert "Run the participant level again" in group(*QUESTIONS["cma"], "--atlas", atlas).err
    write(timing, {"RepetitionTime": 2, "StartTime": 0})
    assert "StartTime = 1.0, not 0" in group(*QUESTIONS["cma"]).err
    write(raw / "sub-01/func/sub-01_task-stop_run-1_events.tsv", "onset\tduration\n1\t1\n")
    assert "has changed since" in group(*QUESTIONS["cma"]).err
