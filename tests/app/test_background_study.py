"""A study with an atlas's worth of regions, from the simulator to the group level."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

from cma_neuro import fit, load_result
from cma_neuro.cli import app, simulate
from cma_neuro.errors import DataError, UsageError
from cma_neuro.group.job import GroupJob, group_outputs
from cma_neuro.interfaces import FitMediation, WriteReport
from cma_neuro.settings import MediationSettings
from cma_neuro.simulate import simulate_study, simulate_trials
from cma_neuro.simulate.brains import parcelled_brain
from tests.helpers import all_betas, atlas_of, only, read, values, write, write_image

ASKED = {"treatment": "trial_type", "treated": "stop", "outcome": "M1", "n_boot": 0}
FLAGS = ["--treated", "stop", "--outcome", "M1", "--n-boot", "0"]
N_BACKGROUND = 60


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """`motor` overlaps M1. `edge` is mostly outside the brain, in a mask that gets a warning."""
    root = tmp_path_factory.mktemp("parcelled")
    size = {"n_participants": 5, "n_runs": 2, "n_trials": 40, "n_bystanders": 0}
    study = simulate_study(root / "study", n_background=N_BACKGROUND, **size)
    atlas = nib.load(atlas_of(study))
    corner = np.zeros(atlas.shape, np.uint8)
    corner[0, 0], corner[5, 8, 7] = 1, 2
    edge = write_image(root / "edge.nii.gz", corner, atlas.affine)
    regions = ["--atlas", atlas_of(study), "--roi", "motor=atlas:M1,SMA_L", "--roi", f"edge={edge}"]
    arguments = [study, root / "out", "participant", *regions, "--save-beta-series", "--nprocs", 1]
    assert app.main(list(map(str, arguments))) == 0
    return study


@pytest.fixture
def output(study, monkeypatch):
    monkeypatch.setattr(WriteReport, "compute", lambda self: {})  # figures are slow
    return study.parent / "out"


@pytest.fixture
def ask(output, tmp_path):
    def run(mediator="preSMA", **options):
        files = sorted(output.rglob("*_betas.tsv"))
        settings = MediationSettings(mediator=mediator, **ASKED | options)
        return load_result(GroupJob(files, settings, group_outputs(tmp_path, "x", files)).run())

    return run


def notices(result, code):
    table = result.table("notices")
    return " ".join(table.loc[table["code"] == code, "message"])


@pytest.mark.parametrize(("voxel_size", "n_regions"), [(6, 62), (12, 62), (6, 200)])
def test_the_cortex_is_parcelled_into_mirrored_regions(voxel_size, n_regions):
    brain, parcels = parcelled_brain(voxel_size, n_regions)
    labels = brain.labels.reshape(brain.grid.shape, order="F")
    index = {parcel.name: label for label, parcel in enumerate(parcels, 1)}
    assert len(index) == n_regions == len(np.unique(labels)) - 1
    for name in (name for name in index if name.endswith("_R")):
        left = index.get(f"{name[:-2]}_L") or index[name[:-2]]
        assert np.array_equal(labels[::-1] == left, labels == index[name])
        assert parcels[left - 1].network == parcels[index[name] - 1].network
    assert brain.grid.millimetres(np.flatnonzero(brain.labels == index["M1"]))[:, 0].max() < 0
    assert not np.any(ndimage.binary_dilation(labels == index["M1"]) & (labels == index["preSMA"]))


def test_regions_of_one_network_share_the_most_activity(study):
    planted = read(study / "sourcedata/planted.tsv").query("treatment == 0")
    atlas = read(study / "sourcedata/atlas_dseg.tsv").query("name != 'M1'")
    correlation = planted[atlas["name"]].corr().to_numpy(copy=True)
    same = np.equal.outer(*[atlas["network"].to_numpy()] * 2)
    np.fill_diagonal(correlation, np.nan)
    assert np.nanmin(correlation[same]) > 0.3
    assert np.nanmean(correlation[same]) > abs(correlation[~same]).mean() + 0.1
    with pytest.raises(UsageError, match="each background region a network"):
        simulate_trials(n_background=3, networks=[0, 1])


def test_the_command_plants_nuisances(cli, tmp_path):
    size = ["--participants", 2, "--runs", 1, "--trials", 12, "--background-regions", 4]
    nuisances = ["--group-difference", 1, "--block-length", 3, "--gain", 0.3, 0.1]
    assert cli(tmp_path / "s", *size, *nuisances, main=simulate.main).code == 0
    assert list(read(tmp_path / "s/participants.tsv")["group"]) == ["control", "patient"]
    blocks = read(only(tmp_path, "sub-01*_events.tsv"))["trial_type"].to_numpy().reshape(4, 3)
    assert (blocks == blocks[:, :1]).all() and len(set(blocks[:, 0])) == 2
    assert len(read(tmp_path / "s/sourcedata/atlas_dseg.tsv")) == 8
    assert "give 2 numbers" in cli(tmp_path / "t", "--gain", 0.3, main=simulate.main).err


def test_the_other_regions_are_the_background_by_default(ask):
    result = ask()
    table = result.table("background").set_index("region")
    assert result.description.background_regions == N_BACKGROUND == len(table) - 1
    assert "overlap M1: motor" in notices(result, "background_left_out")
    assert table["distance_mm"].idxmin() == "M1_R" and table.loc["M1_R", "distance_mm"] < 1
    assert abs(values(result, "bg")["B"] - 0.8) < 0.15 < abs(values(result, "kkb")["B"] - 0.8)
    assert not {"touch", "mirror", "overlap"} & set(result.table("notices")["code"])


def test_close_pairs_are_warned_of(ask):
    result = ask(["M1_R", "Premotor_L"], methods="kkb")
    for code, name in {"mirror": "M1_R", "touch": "Premotor_L"}.items():
        assert notices(result, code).startswith(f"{name} and M1 {code} each other")


def test_a_mediator_that_overlaps_the_outcome_is_refused_and_not_searched(ask):
    with pytest.raises(DataError, match="motor and M1 overlap"):
        ask("motor", methods="kkb")
    result = ask("all", methods="kkb")
    assert "motor" not in result.description.mediators
    assert "overlap the outcome: motor" in notices(result, "not_searched")


def test_no_close_discovery_of_a_search_is_graded_specific(ask):
    result = ask("all", methods=["bg", "kkb"], treatment="rating", treated=(), accept="overlap")
    grades = result.verdicts.set_index("mediator")["evidence"]
    assert grades["motor"] == "shared" and grades["M1_R"] != "specific"
    assert "motor and M1 overlap" in notices(result, "overlap")
    assert "But, for motor, the two regions overlap." in result.claim


def test_warnings_are_about_the_regions_of_the_question(ask):
    shown = notices(ask(methods="kkb"), "participant_level")
    assert "lack of coverage: edge" in shown and "edge.nii.gz: it holds 2 labels" in shown
    assert "edge" not in notices(ask(methods="kkb", background="*_R"), "participant_level")


@pytest.mark.usefixtures("undrawn")
def test_the_background_is_chosen_alike_everywhere(cli, study, output, tmp_path):
    chosen, options = ["*_L", "[A-P]*_R"], ASKED | {"mediator": "preSMA", "methods": "nc"}
    config = write(tmp_path / "c.toml", f"background = {chosen}")
    asked = [study, output, "group", *FLAGS, "--mediator", "preSMA", "--methods", "nc"]
    assert cli(*asked, "--name", "flag", "--background", *chosen).code == 0
    assert cli(*asked, "--name", "file", "--config", config).code == 0
    files = sorted(output.rglob("*_betas.tsv"))
    step = FitMediation(trial_files=files, background=chosen, output_dir=tmp_path, **options)
    results = [only(output, f"*-{name}_estimates.tsv") for name in ("flag", "file")]
    results.append(step.run(cwd=tmp_path).outputs.estimates_file)
    expected = fit(all_betas(output), background=chosen, **options)
    for result in map(load_result, results):
        assert 40 < result.description.background_regions < N_BACKGROUND
        np.testing.assert_allclose(values(result, "nc"), values(expected, "nc"), rtol=1e-6)


@pytest.mark.usefixtures("undrawn")
def test_a_voxel_map_uses_the_background_and_participants_tsv_in_nc(cli, study, output):
    ages = {f"sub-0{number}": number**2 for number in range(1, 6)}
    write(study / "participants.tsv", pd.DataFrame(ages.items(), columns=["participant_id", "age"]))
    asked = ["--mediator", "voxels", "--methods", "nc", "--name", "map", "--background", "*_R"]
    assert cli(study, output, "group", *FLAGS, *asked, "--covariates", "age").code == 0
    # Named, this voxel repeats no background region and gets no equal weights, as in a map.
    voxel = tuple(np.argwhere(nib.load(atlas_of(study)).get_fdata() == 4)[0])
    series = (nib.load(path).dataobj[voxel] for path in sorted(output.rglob("*_betaseries.nii.gz")))
    table = all_betas(output).assign(mediator=np.concatenate(list(series)))
    table["age"] = table["participant"].map(ages)
    adjusted, plain = (
        values(fit(table, methods="nc", background=names, covariates="age", **ASKED), "nc")["B"]
        for names in ("*_R", "none")
    )
    mapped = nib.load(only(output, "*-B_*statmap.nii.gz")).dataobj[voxel]
    assert mapped == pytest.approx(adjusted, rel=1e-4) and abs(adjusted - plain) > 0.01


@pytest.mark.parametrize("mediator", ["preSMA", "all"])
def test_bg_with_too_few_regions_is_refused_at_once(cli, simulated, tmp_path, mediator):
    asked = ["--atlas", atlas_of(simulated), *FLAGS, "--mediator", mediator, "--methods", "bg"]
    outcome = cli(simulated, tmp_path / "out", "all", *asked)
    assert outcome.code == 65 and "at least 40 background regions" in outcome.err
    assert not (tmp_path / "out").exists()
