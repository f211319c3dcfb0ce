"""Voxel maps and CIFTI."""

import shutil
import tracemalloc
from dataclasses import replace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel import cifti2

from cma_neuro.cli import app
from cma_neuro.first_level import beta_series
from cma_neuro.group.fit import voxel_moments
from cma_neuro.interfaces import EstimateBetaSeries, ExtractROITimeSeries
from cma_neuro.simulate import PAPER, simulate_trials
from tests.app.test_outputs import assert_sources_resolve, assert_valid_bids
from tests.helpers import (
    QUESTION,
    add_run,
    atlas_of,
    blank_figures,
    events_table,
    only,
    read,
    response,
    values,
    write,
    write_image,
)

SHAPE = (6, 7, 5)
FLIPPED_OBLIQUE = np.array(
    [[-2.9, 0.6, 0, 20], [-0.6, -2.9, 0.3, 15], [0, 0.3, 3.1, -2], [0, 0, 0, 1]]
)
BLOB, OUTCOME, PROBE = np.s_[1:3, 4:6, 1:3], np.s_[4:6, 0:2, 3:5], (2, 4, 1)
ASKED = ["--treated", "stop", "--outcome", "target"]


@pytest.fixture(scope="module")
def mapped(tmp_path_factory):
    """Every voxel responds and shares the outcome's background; only the blob acts on it."""
    root, rng = tmp_path_factory.mktemp("voxels"), np.random.default_rng(0)
    population = replace(PAPER, A=1.5, B=-1.5, psi2=(0.5, 0.02, 0.02), lambda2=(1, 0.02, 0.02))
    trials = simulate_trials(population, 24, 3, 40, n_bystanders=np.prod(SHAPE), seed=1)
    for (participant, number), table in trials.groupby(["participant", "run"]):
        events = pd.DataFrame(
            {
                "onset": 4 + 6.1 * np.arange(40),
                "duration": 1,
                "trial_type": np.where(table["treatment"], "stop", "go"),
            }
        )
        events.loc[5, "onset"] = np.nan
        amplitudes = table.filter(like="bystander").to_numpy().T.reshape(*SHAPE, 40).copy()
        amplitudes[BLOB], amplitudes[OUTCOME] = table["mediator"], table["outcome"]
        data = (
            1000
            + 3 * amplitudes @ np.nan_to_num(response(2.0 * np.arange(132), events["onset"])).T
            + rng.normal(0, 0.3, (*SHAPE, 132))
        )
        mask = np.ones(SHAPE, np.uint8)
        mask[0, 0], mask[0, 1, 0] = 0, participant > 3
        run = add_run(root, f"sub-{participant}_task-x_run-{number}", events=events)
        run.confounds.unlink()
        write_image(run.bold, data.astype(np.float32), FLIPPED_OBLIQUE)
        write_image(run.mask, mask, FLIPPED_OBLIQUE)
    labels = np.zeros(SHAPE, np.int16)
    labels[OUTCOME], labels[PROBE], labels[0, 1, 0] = 1, 2, 3
    write(root / "atlas.tsv", "index\tname\n1\ttarget\n2\tprobe\n3\trim\n")
    atlas = write_image(root / "atlas.nii.gz", labels, FLIPPED_OBLIQUE)
    arguments = [
        root,
        root / "out",
        "all",
        "--atlas",
        atlas,
        "--confounds",
        "none",
        *ASKED,
        "--mediator",
        "voxels",
        "--nprocs",
        "2",
    ]
    with pytest.MonkeyPatch.context() as patch:  # several chunks of each kind
        patch.setattr(voxel_moments, "_REDUCE_SIZE", 4000)
        patch.setattr(voxel_moments, "_VOLUMES_AT_ONCE", 16)
        patch.setattr(voxel_moments, "_VOXELS_AT_ONCE", 300)
        patch.setattr(voxel_moments, "_FIT_SIZE", 4000)
        blank_figures(patch)
        assert app.main(list(map(str, arguments))) == 0
    return root


def image(root, method, statistic, name="cma"):
    return nib.load(
        only(
            root,
            f"*desc-{name}{f'_method-{method}' * bool(method)}_stat-{statistic}_statmap.nii.gz",
        )
    )


def test_the_planted_blob_is_found_in_its_place(mapped):
    expected = np.zeros(SHAPE, bool)
    expected[BLOB] = True
    found = image(mapped, "nc", "pfdr").get_fdata() <= 0.05
    assert found[expected].all()
    assert found.sum() <= expected.sum() + 2
    np.testing.assert_allclose(image(mapped, "nc", "z").affine, FLIPPED_OBLIQUE, atol=1e-5)
    peak = read(only(mapped, "*cma_peaks.tsv")).loc[0, ["x_mm", "y_mm", "z_mm"]].astype(float)
    assert expected[
        tuple(np.rint(nib.affines.apply_affine(np.linalg.inv(FLIPPED_OBLIQUE), peak)).astype(int))
    ]
    clusters = read(only(mapped, "*cma_peaks.tsv"))
    assert clusters["method"][0] == "nc"  # which alone tells the blob from the background
    assert clusters.query("method == 'kkb'")["surviving_voxels"].sum() <= found.sum()
    assert clusters["surviving_voxels"][0] == clusters["cluster_voxels"][0] >= expected.sum()
    verdict = image(mapped, None, "verdict").get_fdata()
    assert (verdict[OUTCOME].max(), verdict[0, 0].max(), verdict[BLOB].min()) == (0, 0, 3)


@pytest.mark.usefixtures("undrawn")
def test_a_voxel_s_estimates_are_those_of_a_one_voxel_region(cli, mapped):
    assert (
        cli(
            mapped,
            mapped / "out",
            "group",
            *ASKED,
            "--mediator",
            "all",
            "--n-boot",
            "0",
            "--name",
            "regions",
        ).code
        == 0
    )
    estimates = read(only(mapped, "*regions_estimates.tsv"))
    for region, voxel in (
        ("probe", PROBE),
        ("rim", (0, 1, 0)),
    ):  # three participants lack the second
        for method in ("nc", "kkb"):
            rows = (
                estimates.set_index(["mediator", "method"])
                .sort_index()
                .loc[region, method]
                .set_index("parameter")
            )
            expected = [
                *rows.loc[["A", "B", "C", "AB_product", "delta"], "estimate"],
                rows.loc["AB_product", "z"],
            ]
            found = [
                image(mapped, method, name).get_fdata()[voxel]
                for name in ("A", "B", "C", "AB", "delta", "z")
            ]
            assert found == pytest.approx(expected, abs=1e-4)
    series = nib.load(only(mapped, "sub-1_*run-1*_betaseries.nii.gz")).get_fdata()[PROBE]
    np.testing.assert_allclose(
        series, read(only(mapped, "sub-1_*run-1*_betas.tsv"))["probe"], atol=1e-5
    )


@pytest.mark.usefixtures("undrawn")
def test_maps_at_a_fixed_delta_with_a_covariate(cli, mapped):
    shared = [
        mapped,
        mapped / "out",
        "group",
        *ASKED,
        "--delta",
        "0.3",
        "--methods",
        "nc",
        "--covariates",
        "onset",
    ]
    assert cli(*shared, "--mediator", "voxels", "--name", "fixed").code == 0
    assert cli(*shared, "--mediator", "probe", "--name", "one", "--n-boot", "0").code == 0
    expected = values(read(only(mapped, "*one_estimates.tsv")), "nc")["AB_product"]
    assert image(mapped, "nc", "AB", "fixed").get_fdata()[PROBE] == pytest.approx(
        expected, abs=1e-4
    )


def test_the_maps_are_valid_derivatives(mapped, tmp_path):
    assert_valid_bids(mapped / "out", tmp_path)
    assert_sources_resolve(mapped / "out")


def test_voxels_need_their_beta_series(cli, simulated, analysed, tmp_path):
    outcome = cli(
        simulated,
        shutil.copytree(analysed, tmp_path / "out"),
        "group",
        "--treated",
        "stop",
        "--mediator",
        "voxels",
        "--outcome",
        "M1",
    )
    assert (outcome.code, "--save-beta-series" in outcome.err) == (66, True)


def test_beta_series_are_written_in_bounded_memory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(beta_series, "_BLOCK_VALUES", 50_000)
    run = add_run(tmp_path, events=events_table())
    data = np.random.default_rng(0).normal(1000, 5, (50, 50, 50, 60)).astype(np.float32)
    write_image(run.bold, data)
    series = (
        ExtractROITimeSeries(
            bold_file=run.bold, rois={"corner": "sphere:147,147,147,1"}, min_coverage=0
        )
        .run()
        .outputs.timeseries_file
    )
    tracemalloc.start()
    outputs = (
        EstimateBetaSeries(
            bold_file=run.bold,
            timeseries_file=series,
            events_file=run.events,
            confounds="none",
            ar_order=0,
        )
        .run()
        .outputs
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < data.nbytes / 3
    np.testing.assert_allclose(
        nib.load(outputs.beta_series_file).dataobj[-1, -1, -1],
        read(outputs.betas_file)["corner"],
        atol=1e-5,
    )


@pytest.mark.usefixtures("undrawn")
def test_a_cifti_study_gives_the_estimates_of_the_same_series_as_volumes(
    cli, study, analysed, tmp_path
):
    atlas = nib.load(atlas_of(study))
    labels = np.asanyarray(atlas.dataobj)
    surface, deep = np.argwhere(labels == 1), np.argwhere(labels > 1)
    vertices = np.random.default_rng(0).permutation(40)[: len(surface)]

    places = cifti2.BrainModelAxis.from_surface(vertices, 40, "CortexRight")
    places += cifti2.BrainModelAxis(
        "ThalamusLeft", voxel=deep, affine=atlas.affine, volume_shape=labels.shape
    )
    for bold in list(study.rglob("*_bold.nii.gz")):
        series = nib.load(bold).get_fdata(dtype=np.float32)[tuple(np.vstack([surface, deep]).T)].T
        stem = bold.name.partition("_space")[0] + "_space-fsLR_den-91k_bold"
        cifti2.Cifti2Image(series, (cifti2.SeriesAxis(0, 2, len(series)), places)).to_filename(
            bold.with_name(f"{stem}.dtseries.nii")
        )
        write(bold.with_name(f"{stem}.json"), {"RepetitionTime": 2, "StartTime": 1})

    def write_atlas(n_vertices):
        """Its structures are in another order, with the medial wall, and its volume flipped."""
        flip = nib.affines.from_matvec(np.diag([-1, 1, 1]), [labels.shape[0] - 1, 0, 0])
        mirrored = nib.affines.apply_affine(flip, deep).astype(int)
        axis = cifti2.BrainModelAxis(
            "ThalamusLeft", voxel=mirrored, affine=atlas.affine @ flip, volume_shape=labels.shape
        )
        for side in ("CortexLeft", "CortexRight"):
            axis += cifti2.BrainModelAxis.from_surface(np.arange(n_vertices), n_vertices, side)
        data = np.r_[
            labels[tuple(deep.T)], np.zeros(n_vertices), np.isin(np.arange(n_vertices), vertices)
        ]
        table = {
            value: (name, (1, 1, 1, 1))
            for value, name in enumerate(["???", "preSMA", "M1", "b1", "b2"])
        }
        cifti2.Cifti2Image(data[None], (cifti2.LabelAxis(["atlas"], [table]), axis)).to_filename(
            tmp_path / "atlas.dlabel.nii"
        )
        return tmp_path / "atlas.dlabel.nii"

    assert cli(study, tmp_path / "out", "all", "--atlas", write_atlas(40), *QUESTION).code == 0
    pd.testing.assert_frame_equal(
        read(only(tmp_path / "out", "*_estimates.tsv")), read(only(analysed, "*_estimates.tsv"))
    )
    assert (
        "same density"
        in cli(study, tmp_path / "out", "participant", "--atlas", write_atlas(50)).err
    )
    assert (
        "no sub-*/func/*_bold.func.gii"
        in cli(
            study,
            tmp_path / "out",
            "participant",
            "--atlas",
            write(tmp_path / "atlas.label.gii", ""),
        ).err
    )
