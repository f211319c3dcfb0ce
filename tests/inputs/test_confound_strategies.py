"""The strategies simple, scrubbing and compcor, against nilearn's `load_confounds_strategy`."""

import json

import numpy as np
import pandas as pd
import pytest
from nilearn.interfaces.fmriprep import load_confounds_strategy

import cma_neuro
from cma_neuro.bids.confounds import MOTION, confounds_from_table, read_confounds
from cma_neuro.errors import DataError
from cma_neuro.first_level.records import RunRecord
from cma_neuro.interfaces import EstimateTrialBetas
from cma_neuro.reporting.methods import describe_trial_model
from cma_neuro.settings import TrialModel

N = 120
STRATEGIES = ["simple", "scrubbing", "compcor"]
MASKS = ["CSF"] * 2 + ["combined"] * 8 + ["WM"] * 2
EVENTS = pd.DataFrame({"onset": np.arange(10.0, 220, 15), "duration": 1.0})


def fmriprep_table(seed=0, non_steady=2):
    rng, columns = np.random.default_rng(seed), {}
    for name in (*MOTION, "csf", "white_matter", "global_signal"):
        signal = pd.Series(rng.normal(3, 1, N))
        for ending, values in {"": signal, "_derivative1": signal.diff()}.items():
            columns |= {name + ending: values, f"{name}{ending}_power2": values**2}
    for name, spike in {"framewise_displacement": 0.6, "std_dvars": 1.6, "dvars": 9}.items():
        columns[name] = np.r_[np.nan, rng.choice([0.1, 0.3, spike], N - 1, p=[0.92, 0.04, 0.04])]
    columns |= {f"a_comp_cor_{x:02}": rng.normal(size=N) for x in range(len(MASKS))}
    columns |= {f"cosine{x:02}": np.cos(np.pi * (x + 1) * np.arange(N) / N) for x in range(3)}
    columns |= {f"non_steady_state_outlier{x:02}": np.eye(N)[x] for x in range(non_steady)}
    return pd.DataFrame(columns | {"motion_outlier00": np.eye(N)[60]})


def saved(folder, table, masks=MASKS):
    path = folder / "sub-01_task-x_desc-confounds_timeseries.tsv"
    table.to_csv(path, sep="\t", index=False, na_rep="n/a")
    if masks:
        about = {f"a_comp_cor_{x:02}": {"Mask": mask} for x, mask in enumerate(masks)}
        about["dropped_0"] = {"Mask": "combined", "Retained": False}
        path.with_suffix(".json").write_text(json.dumps(about))
    return path


def ours(path, *names, n_volumes=N, **settings):
    return read_confounds(path, TrialModel(confounds=names, **settings), n_volumes, "the run")


def nilearns(path, strategy, **options):
    if strategy == "scrubbing":  # the defaults since nilearn 0.13
        options = {"fd_threshold": 0.5, "std_dvars_threshold": 1.5} | options
    bold = str(path).partition("_desc-")[0] + "_desc-preproc_bold.nii.gz"
    table, kept = load_confounds_strategy(bold, strategy, **options)
    return table, np.arange(len(table)) if kept is None else kept


def assert_agrees(found, table, kept):
    assert np.flatnonzero(found.kept).tolist() == kept.tolist()
    regressors = pd.DataFrame(found.regressors)
    # nilearn takes the means out; our model has a constant instead.
    centred = regressors - regressors[found.kept].mean()
    pd.testing.assert_frame_equal(centred, table, check_like=True, atol=1e-8)


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("non_steady", [0, 2])
def test_regressors_and_censoring_are_nilearns(tmp_path, strategy, non_steady):
    path = saved(tmp_path, fmriprep_table(non_steady=non_steady))
    assert_agrees(ours(path, strategy), *nilearns(path, strategy))


@pytest.mark.parametrize("spikes", [[], [1], [4, 10, 15], [5, N - 6], [50, 51, N - 5], [N - 1]])
def test_scrubbing_drops_the_short_stretches_that_nilearn_drops(tmp_path, spikes):
    table = fmriprep_table().assign(std_dvars=1.5, framewise_displacement=0.5)
    table.loc[spikes[::2], "std_dvars"] = table.loc[spikes[1::2], "framewise_displacement"] = 2
    table.loc[0, ["std_dvars", "framewise_displacement"]] = np.nan
    path = saved(tmp_path, table)
    assert_agrees(ours(path, "scrubbing"), *nilearns(path, "scrubbing"))


@pytest.mark.parametrize("threshold", [0.2, 0.9])
def test_fd_threshold_replaces_that_of_scrubbing(tmp_path, threshold):
    path = saved(tmp_path, fmriprep_table())
    found = ours(path, "scrubbing", fd_threshold=threshold)
    assert_agrees(found, *nilearns(path, "scrubbing", fd_threshold=threshold))
    assert found.kept.sum() != ours(path, "scrubbing").kept.sum()


def test_expansions_that_an_old_fmriprep_lacks_are_computed(tmp_path):
    table = fmriprep_table(non_steady=0)
    expected = nilearns(saved(tmp_path, table), "scrubbing")
    path = saved(tmp_path, table.drop(columns=table.filter(regex="derivative|power").columns))
    assert_agrees(ours(path, "scrubbing"), *expected)


def test_a_strategy_takes_further_columns(tmp_path):
    path = saved(tmp_path, fmriprep_table())
    table, kept = nilearns(path, "simple", global_signal="full")
    assert_agrees(ours(path, "motion6", "simple", "global_signal*"), table, kept)
    assert not ours(path, "simple", "motion_outlier").kept[60]


def test_a_column_with_a_strategys_name_is_still_that_column(tmp_path):
    path = saved(tmp_path, fmriprep_table().assign(compcor=1.0, Scrubbing=2.0))
    found = ours(path, "compcor", "scrubbing")
    assert (list(found.regressors), found.kept.sum()) == (["compcor", "Scrubbing"], N - 2)


def test_the_cosines_replace_the_high_pass_and_say_so(tmp_path):
    found = ours(saved(tmp_path, fmriprep_table()), "simple", high_pass=200)
    assert found.has_drift
    assert "--high-pass 200 is not used" in found.warnings[0]


def test_all_missing_columns_are_named_together(tmp_path):
    path = saved(tmp_path, fmriprep_table().drop(columns=["csf", "std_dvars", "a_comp_cor_09"]))
    message = rf"{path.name}: .* 'csf', 'a_comp_cor_09', 'std_dvars'\. .* whole confounds table"
    with pytest.raises(DataError, match=message):
        ours(path, "simple", "scrubbing", "compcor")


@pytest.mark.parametrize(
    ("masks", "message"),
    [(None, "needs fMRIPrep's JSON"), (MASKS[:5], "11: unknown"), (["WM"] * 12, "11: WM")],
)
def test_compcor_never_guesses_the_masks(tmp_path, masks, message):
    with pytest.raises(DataError, match=message):
        ours(saved(tmp_path, fmriprep_table(), masks), "compcor")


def test_compcor_needs_no_json_where_the_names_tell_the_masks():
    table = fmriprep_table().assign(c_comp_cor_00=1.0)
    found = confounds_from_table(table, TrialModel(confounds="compcor"), N, "the table")
    assert sum("comp_cor" in name for name in found.regressors) == len(MASKS)


def betas(series, confounds, **options):
    return cma_neuro.trial_betas(series, EVENTS, 2.0, confounds, slice_time_ref=0.5, **options)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_betas_are_those_from_nilearns_table_and_sample_mask(tmp_path):
    table = fmriprep_table(3, non_steady=0)
    series = np.random.default_rng(1).normal(1000, 3, (N, 1))
    regressors, kept = nilearns(saved(tmp_path, table), "scrubbing")
    regressors["motion_outlier00"] = ~np.isin(np.arange(N), kept) * 1.0
    found = betas(series, table, confound_names="scrubbing")["region1"]
    assert found.notna().sum() > 5
    np.testing.assert_allclose(found, betas(series, regressors)["region1"], atol=1e-8)


@pytest.fixture
def fit(tmp_path, monkeypatch):
    """Runs the Nipype interface, and gives the run's record."""
    monkeypatch.chdir(tmp_path)
    series = pd.DataFrame({"M1": np.random.default_rng(1).normal(1000, 3, N)})
    series.to_csv("sub-01_task-x_timeseries.tsv", sep="\t", index=False)
    EVENTS.to_csv("events.tsv", sep="\t", index=False)

    def run(confounds, masks=MASKS):
        result = EstimateTrialBetas(
            timeseries_file="sub-01_task-x_timeseries.tsv",
            events_file="events.tsv",
            confounds_file=saved(tmp_path, fmriprep_table(3), masks),
            confounds=confounds,
            repetition_time=2.0,
        ).run()
        return RunRecord.read(tmp_path / result.outputs.betas_file)

    return run


def test_a_changed_json_file_redoes_the_run_and_the_methods_count_the_components(fit):
    runs = [fit("compcor"), fit("compcor", ["combined"] * len(MASKS))]
    text = describe_trial_model(runs)
    assert "retained (8 to 12 per run), fMRIPrep's cosine drift terms" in text
    assert "strategy 'compcor'" in text


def test_the_methods_describe_scrubbing(fit):
    run = fit(["scrubbing", "motion6", "global_signal"])
    text = describe_trial_model([run])
    assert text.count("six motion parameters") == 1
    assert "fluid with their derivatives and the squares of both, global_signal" in text
    assert "above 0.5 mm or with a standardised DVARS above 1.5" in text
    assert f"({len(run.censored_volumes) / N:.1%} of all" in text


def test_real_confounds_give_nilearns_answers(public_data):
    paths = sorted(public_data.rglob("*_desc-confounds_regressors.tsv"))
    described = [path for path in paths if path.with_suffix(".json").exists()]
    assert described
    for path in {*paths[:3], *described}:
        for strategy in STRATEGIES[: 3 if path in described else 2]:
            table, kept = nilearns(path, strategy)
            assert_agrees(ours(path, strategy, n_volumes=len(table)), table, kept)


def test_a_real_run_whose_csf_mask_was_empty_is_refused(public_data):
    (path,) = public_data.glob("aomic*/derivatives/fmriprep/sub-0020/func/*_regressors.tsv")
    with pytest.raises(DataError, match="column 'csf' has no value in row 1"):
        ours(path, "simple", n_volumes=217)
