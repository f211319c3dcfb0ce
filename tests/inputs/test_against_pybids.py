"""Awkward layouts, in which pybids must find the same files and the same timing."""

import warnings
from itertools import product

import pytest
from bids import BIDSLayout
from bids.layout import Query

from cma_neuro.bids.discovery import find_runs
from cma_neuro.settings import RunSelection
from tests.helpers import write

MNI = "MNI152NLin2009cAsym"
SCAN = ("subject", "session", "task", "acquisition", "ceagent", "direction", "run")
TIMING = ("RepetitionTime", "StartTime")
#: pybids' names for the options that select runs.
ENTITIES = {"participant_label": "subject", "session_label": "session"}


def assert_agrees_with_pybids(raw, derivatives, **selection):
    runs, bad_runs = find_runs(raw, derivatives, RunSelection(**selection))
    assert not bad_runs
    with warnings.catch_warnings(action="ignore"):
        raw_layout = BIDSLayout(raw, validate=False)
        layout = BIDSLayout(derivatives, validate=False, config=["bids", "derivatives"])
    query = {
        ENTITIES.get(name, name): Query.NONE if value == "native" else value
        for name, value in selection.items()
    }
    theirs = layout.get(suffix="bold", desc="preproc", extension=[".nii", ".nii.gz"], **query)
    assert sorted(str(run.bold) for run in runs) == sorted(file.path for file in theirs)
    for run in runs:
        entities = layout.get_file(run.bold).get_entities()
        scan, grid = (
            {name: entities.get(name, Query.NONE) for name in names}
            for names in (SCAN, ("space", "res"))
        )
        assert str(run.events) == events_of(raw_layout, scan)
        confounds = layout.get(desc="confounds", extension=".tsv", return_type="file", **scan)
        assert [str(run.confounds)] == (confounds or ["None"])
        masks = layout.get(suffix="mask", extension=".nii.gz", return_type="file", **scan, **grid)
        assert [str(run.mask)] == masks
        stated = layout.get_metadata(run.bold)
        assert all(run.metadata[key] == stated[key] for key in TIMING if key in stated)
    return runs


def events_of(raw_layout, scan):
    """The scan's own events, or else those that its raw image inherits."""
    if own := raw_layout.get(suffix="events", extension=".tsv", return_type="file", **scan):
        (path,) = own
        return path
    (image,) = raw_layout.get(suffix="bold", extension=".nii.gz", return_type="file", **scan)
    return raw_layout.get_nearest(
        image, suffix="events", extension=".tsv", ignore_strict_entities=["suffix", "extension"]
    )


def path_of(root, scan, ending):
    folders = [part for part in scan.split("_") if part.startswith(("sub-", "ses-"))]
    return root.joinpath(*folders, "func", f"{scan}{ending}")


def lay_out(root, scans, variants=(f"_space-{MNI}",), confounds="timeseries", image=".nii.gz"):
    """The raw and the preprocessed folder. Only the sidecars have content, and each its own."""
    raw, derivatives = root / "raw", root / "fmriprep"
    for number, scan in enumerate(scans):
        write(path_of(raw, scan, "_bold.nii.gz"), "")
        write(path_of(raw, scan, "_events.tsv"), "")
        write(path_of(derivatives, scan, f"_desc-confounds_{confounds}.tsv"), "")
        for variant in variants:
            for ending in (f"_desc-preproc_bold{image}", "_desc-brain_mask.nii.gz", "_boldref.nii"):
                write(path_of(derivatives, scan, variant + ending), "")
            timing = {"RepetitionTime": 1 + number / 10, "StartTime": number / 10}
            write(path_of(derivatives, scan, f"{variant}_desc-preproc_bold.json"), timing)
    return raw, derivatives


@pytest.mark.parametrize(
    ("selection", "count"),
    [
        ({"task": "stop"}, 8),
        ({"task": "stopsignal"}, 1),
        ({"task": "stop", "participant_label": ["1"]}, 4),
        ({"task": "stop", "session_label": ["pre"]}, 4),
    ],
)
def test_sessions_and_labels_that_begin_alike(tmp_path, selection, count):
    labels = product(["1", "10"], ["pre", "pre2"], [1, 10])
    scans = ["sub-{}_ses-{}_task-stop_run-{}".format(*each) for each in labels]
    folders = lay_out(tmp_path, [*scans, "sub-1_ses-pre_task-stopsignal_run-1"])
    assert len(assert_agrees_with_pybids(*folders, **selection)) == count


def test_entities_that_only_some_scans_have(tmp_path):
    extras = ["", "_acq-fast", "_acq-fast_dir-AP", "_acq-fast_dir-PA", "_ce-gad", "_dir-AP_run-2"]
    scans = [f"sub-01_task-x{extra}" for extra in extras] + ["sub-02_ses-a_task-x"]
    assert len(assert_agrees_with_pybids(*lay_out(tmp_path, scans))) == 7


@pytest.mark.parametrize(
    "selection",
    [
        {"space": "native"},
        {"space": "T1w"},
        {"space": MNI, "res": "2"},
        {"space": MNI, "res": "native"},
    ],
)
def test_several_spaces_and_resolutions(tmp_path, selection):
    spaces = ["T1w", MNI, f"{MNI}_res-1", f"{MNI}_res-2", "MNI152NLin6Asym_res-2"]
    scans = ["sub-01_task-x_run-1", "sub-01_task-x_run-2"]
    raw, derivatives = lay_out(tmp_path, scans, ["", *(f"_space-{space}" for space in spaces)])
    for ending in (
        f"_space-{MNI}_res-2_desc-smoothAROMAnonaggr_bold.nii.gz",
        "_space-fsLR_den-91k_bold.dtseries.nii",
        "_hemi-L_space-fsaverage_bold.func.gii",
    ):
        write(path_of(derivatives, scans[0], ending), "")
    assert len(assert_agrees_with_pybids(raw, derivatives, **selection)) == 2


def test_an_older_fmriprep_s_names_with_runs_padded_only_in_the_raw_data(tmp_path):
    scans = [f"sub-01_task-x_run-{run}" for run in (1, 2, 10)]
    raw, derivatives = lay_out(tmp_path, scans, confounds="regressors", image=".nii")
    for path in list(raw.rglob("*_run-?_*")):
        path.rename(path.with_name(path.name.replace("run-", "run-0")))
    runs = assert_agrees_with_pybids(raw, derivatives)
    assert [run.events.name[-13:-11] for run in runs] == ["01", "02", "10"]


def test_sidecars_and_events_inherited_from_each_level(tmp_path):
    scans = [f"sub-{sub}_ses-{ses}_task-x_run-1" for sub, ses in product("12", "ab")]
    raw, derivatives = lay_out(tmp_path, scans)
    for scan in scans[1:]:
        path_of(raw, scan, "_events.tsv").unlink()
        path_of(derivatives, scan, f"_space-{MNI}_desc-preproc_bold.json").unlink()
    levels = {
        "task-x": {"RepetitionTime": 2, "StartTime": 0.2},
        "task-other": {"RepetitionTime": 9, "StartTime": 0.9},
        "sub-2/sub-2_task-x": {"RepetitionTime": 3},
        "sub-2/ses-b/sub-2_ses-b_task-x": {"StartTime": 0.4},
    }
    for name, timing in levels.items():
        write(raw / f"{name}_events.tsv", "")
        write(derivatives / f"{name}_bold.json", timing)
    runs = assert_agrees_with_pybids(raw, derivatives)
    assert len({run.events for run in runs}) == 4
    timings = [tuple(run.metadata[key] for key in TIMING) for run in runs]
    assert timings == [(1, 0), (2, 0.2), (3, 0.2), (3, 0.4)]
