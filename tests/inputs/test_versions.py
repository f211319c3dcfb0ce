"""Several versions of one scan: reconstructions, echoes, copies and denoised series."""

import nibabel as nib
import numpy as np
import pytest

from cma_neuro import UsageError
from cma_neuro.bids.discovery import find_runs, study_notes
from cma_neuro.errors import NoMatchError
from cma_neuro.group.inputs.joining import join_trials
from cma_neuro.interfaces import ExtractROITimeSeries
from cma_neuro.settings import MediationSettings, RunSelection
from tests.helpers import SPHERE, add_run, confounds_table, events_table, write, write_image

SCAN = "sub-01_task-x_run-1"


def selection(root, **query):
    return RunSelection(bids_filter_file=write(root / "filter.json", {"bold": query}))


def found(root, **query):
    runs, bad_runs = find_runs(root, selection=selection(root, **query))
    assert not bad_runs
    return runs


def problem(root, **query):
    (bad,) = find_runs(root, selection=selection(root, **query)).bad_runs
    return str(bad.error)


def notes(root, chosen):
    return " ".join(study_notes(find_runs(root, None, chosen), chosen))


@pytest.mark.parametrize("entity", ["rec", "proc"])
def test_two_reconstructions_are_a_choice_and_share_their_events(tmp_path, entity):
    plain = add_run(tmp_path)
    nordic = add_run(tmp_path, f"sub-01_task-x_{entity}-nordic_run-1", raw=SCAN)
    with pytest.raises(UsageError, match=rf"values of {entity} .* \(none\), nordic.*: null"):
        find_runs(tmp_path)
    assert [run.bold for run in found(tmp_path, **{entity: None})] == [plain.bold]
    (run,) = found(tmp_path, **{entity: "nordic"})
    assert (run.bold, run.mask, run.confounds, run.events) == (
        (nordic.bold, nordic.mask, nordic.confounds, plain.events)
    )


def test_different_scans_may_have_different_reconstructions(tmp_path):
    add_run(tmp_path)
    add_run(tmp_path, "sub-01_task-x_rec-moco_run-2", seed=1)
    assert len(found(tmp_path)) == 2


@pytest.mark.parametrize(("entity", "labels"), [("rec", "ab"), ("echo", "12")])
@pytest.mark.usefixtures("undrawn")
def test_versions_that_were_run_apart_are_not_pooled_by_the_group(cli, tmp_path, entity, labels):
    for label in labels:
        add_run(tmp_path, f"{SCAN}_{entity}-{label}", raw=SCAN, events=events_table(y=range(8)))
    for label in labels:
        chosen = ["--bids-filter-file", write(tmp_path / "filter.json", {entity: label})]
        assert cli(tmp_path, tmp_path / "out", "participant", *SPHERE, *chosen).code == 0
    question = ["--treated", "stop", "--mediator", "centre", "--outcome", "y"]
    outcome = cli(tmp_path, tmp_path / "out", "group", *question)
    assert outcome.code == 2
    assert f"several values of {entity}" in outcome.err
    with pytest.raises(UsageError, match="count twice"):
        join_trials(sorted(tmp_path.rglob("*_betas.tsv")), [], {}, MediationSettings())


@pytest.mark.usefixtures("undrawn")
def test_the_group_level_keeps_denoised_and_plain_series_apart(cli, tmp_path):
    for number in (1, 2):
        run = add_run(
            tmp_path, f"sub-0{number}_task-x", events=events_table(y=[3, 1, 4, 1, 5, 9, 2, 6])
        )
        data = np.random.default_rng(number).normal(1000, 1, (3, 3, 3, 60))
        write_image(run.bold.with_name(run.bold.name.replace("preproc", "denoised")), data)
    study = [tmp_path, tmp_path / "out"]
    denoised = ["--bids-filter-file", write(tmp_path / "filter.json", {"desc": "denoised"})]
    group = [
        "group",
        "--treated",
        "stop",
        "--mediator",
        "centre",
        "--outcome",
        "y",
        "--n-boot",
        "0",
    ]
    assert cli(*study, "participant", *SPHERE).code == 0
    assert "made with desc = preproc, not denoised" in cli(*study, *group, *denoised).err
    assert cli(*study, "participant", *SPHERE, *denoised, "--participant-label", "01").code == 0
    assert "desc is denoised in sub-01_task-x; preproc in sub-02" in cli(*study, *group).err


@pytest.mark.parametrize("ending", [".json", ".dtseries.json"])
def test_nipype_finds_a_cifti_file_s_sidecar(tmp_path, ending):
    stem = tmp_path / f"{SCAN}_space-fsLR_den-91k_bold"
    write(stem.with_suffix(".dtseries.json"), {"surface": "fsLR"})
    write(stem.with_suffix(ending), {"RepetitionTime": 1.5, "StartTime": 0.7})
    extract = ExtractROITimeSeries(bold_file=write(stem.with_suffix(".dtseries.nii"), ""))
    extract.inputs.output_dir = tmp_path / "out"
    assert extract.inputs.job().metadata == {"RepetitionTime": 1.5, "StartTime": 0.7}


def test_one_scan_under_two_names_is_known_by_its_movements(tmp_path):
    add_run(tmp_path)
    other = add_run(tmp_path, "sub-01_task-x_acq-nordic_run-1", seed=1)
    assert notes(tmp_path, RunSelection()) == ""
    write(other.confounds, confounds_table(seed=0) + 0.1 * confounds_table(seed=1))
    assert "One scan seems to count twice in 1 pair" in notes(tmp_path, RunSelection())


@pytest.mark.usefixtures("undrawn")
def test_one_scan_under_two_names_stops_the_group_level(cli, tmp_path):
    for seed, scan in enumerate([SCAN, "sub-01_task-x_acq-nordic_run-1"]):
        run = add_run(tmp_path, scan, seed=seed, events=events_table(y=[0, 1, 1, 0, 1, 1, 0, 0]))
        write(run.confounds, confounds_table())
    study = [tmp_path, tmp_path / "out"]
    assert cli(*study, "participant", *SPHERE, "--accept", "timing").code == 0
    outcome = cli(*study, "group", "--treated", "stop", "--mediator", "centre", "--outcome", "y")
    assert outcome.code == 65 and "count twice" in outcome.err and "repeated_trials" in outcome.err


def test_each_echo_has_its_own_companions(tmp_path):
    first, second = (add_run(tmp_path, f"{SCAN}_echo-{echo}", raw=SCAN) for echo in (1, 2))
    write(second.metadata, {"RepetitionTime": 2, "StartTime": 0.7})
    (run,) = found(tmp_path, echo=2)
    assert (run.mask, run.confounds) == (second.mask, second.confounds)
    assert run.metadata["StartTime"] == 0.7
    second.metadata.unlink()
    second.confounds.unlink()
    (run,) = found(tmp_path, echo=2)
    assert (run.confounds, run.metadata) == (None, {})
    second.mask.unlink()
    assert "no brain mask" in problem(tmp_path, echo=2)
    shared = first.mask.rename(str(first.mask).replace("_echo-1", ""))
    assert found(tmp_path, echo=2)[0].mask == shared


@pytest.mark.parametrize(
    "query",
    [{}, {"echo": [1, 2, 3]}, {"echo": "*", "part": "mag"}, {"extension": ".nii", "run": "run-01"}],
)
def test_a_filter_for_the_raw_data_finds_the_combined_series(tmp_path, query):
    combined = add_run(tmp_path)
    write(combined.metadata, {"StartTime": 1})
    for echo in (1, 2):
        add_run(tmp_path, f"{SCAN}_echo-{echo}", variant="", raw=SCAN)
        write(combined.events.with_name(f"{SCAN}_echo-{echo}_bold.json"), {"RepetitionTime": 3})
    (run,) = found(tmp_path, **query)
    assert (run.bold, run.confounds) == (combined.bold, combined.confounds)
    assert run.metadata == {"RepetitionTime": 3, "StartTime": 1}
    with pytest.raises(NoMatchError, match="echo-3"):
        found(tmp_path, echo=3)


@pytest.mark.parametrize(
    ("bold", "filled", "stub"),
    [
        ("_part-mag", "_part-mag", "_part-phase"),
        ("", "_part-mag", "_part-phase"),
        ("", "_echo-2", "_echo-1"),
        ("_echo-2", "_echo-1", "_echo-2"),
        ("_rec-nordic", "", "_rec-nordic"),
    ],
)
def test_an_events_stub_gives_way_to_the_file_that_was_filled_in(tmp_path, bold, filled, stub):
    run = add_run(tmp_path, SCAN + bold, raw=SCAN + filled)
    write(run.events.with_name(f"{SCAN}{stub}_events.tsv"), "onset\tduration\ttrial_type\n")
    assert found(tmp_path)[0].events == run.events


def test_echoes_with_different_events_are_refused(tmp_path):
    run = add_run(tmp_path, raw=f"{SCAN}_echo-1")
    write(run.events.with_name(f"{SCAN}_echo-2_events.tsv"), events_table(7))
    assert "apply to it" in problem(tmp_path)


@pytest.mark.parametrize("image", ["bold", "mask"])
def test_an_unpacked_copy_is_passed_over_unless_it_differs(tmp_path, image):
    packed = getattr(add_run(tmp_path), image)
    nib.save(nib.load(packed), packed.with_suffix(""))
    assert getattr(found(tmp_path)[0], image) == packed
    write_image(packed.with_suffix(""), nib.load(packed).get_fdata(), np.diag([-3.0, 3, 3, 1]))
    assert "is no copy of it" in problem(tmp_path)
    write_image(packed.with_suffix(""), nib.load(packed).get_fdata() + 1)
    assert "is no copy of it" in problem(tmp_path)


def test_a_denoised_series_is_taken_only_when_asked_for(tmp_path):
    run = add_run(tmp_path)
    denoised = write(run.bold.with_name(run.bold.name.replace("preproc", "denoised")), "")
    assert found(tmp_path)[0].bold == run.bold
    (chosen,) = found(tmp_path, desc="denoised")
    assert (chosen.bold, chosen.mask) == (denoised, run.mask)
    assert chosen.metadata == {"RepetitionTime": 2, "StartTime": 0}
    with pytest.raises(UsageError, match="several values of desc: denoised, preproc"):
        found(tmp_path, desc="*")
    with pytest.raises(NoMatchError, match="Did you mean 'denoised'"):
        found(tmp_path, desc="denoise")
    run.bold.unlink()
    with pytest.raises(FileNotFoundError, match=r'desc-denoised_bold.*"desc": "denoised"'):
        find_runs(tmp_path)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ({"bold": {"suffix": "sbref"}}, "the suffix 'sbref'"),
        ({"bold": {"extension": ".dtseries.nii"}}, "dlabel"),
        ({"bold": {}, "run": 2}, "'run' is outside every section"),
    ],
)
def test_no_key_of_a_filter_file_is_passed_over(tmp_path, content, words):
    add_run(tmp_path)
    with pytest.raises(UsageError, match=words):
        find_runs(tmp_path, None, RunSelection(bids_filter_file=write(tmp_path / "f", content)))


def test_a_label_that_selects_nothing_is_named(tmp_path):
    add_run(tmp_path)
    add_run(tmp_path, "sub-02_task-y_run-1")
    chosen = selection(tmp_path, run=[1, 7], acquisition="<Query.NONE: 1>")
    chosen = chosen.replace(participant_label=["01", "02"], task="x")
    assert "ask for run-7, sub-02, but no selected run" in notes(tmp_path, chosen)
