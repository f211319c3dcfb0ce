"""Signatures in BOLD data, and their background."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from cma_neuro import CmaError, fit, load_result, region_betas
from cma_neuro.bids.derivatives import Destination
from cma_neuro.first_level.beta_images import ImageTableJob
from cma_neuro.group.job import GroupJob
from cma_neuro.regions.catalogue import weight_shares
from cma_neuro.regions.definitions import Region
from cma_neuro.settings import MediationSettings, RegionSettings
from tests.helpers import add_run, all_betas, response, write_image
from tests.regions.scene import AFFINE, DATA, LABELS

WEIGHTS = np.random.default_rng(2).normal(size=LABELS.shape)


def test_the_series_is_the_dot_product_with_the_usable_voxels(scene):
    data = DATA.copy()
    data[0], data[1, :, :, 2] = np.nan, np.inf
    weights = scene.image("weights.nii", WEIGHTS)
    found = scene.extract(bold=scene.image("bold.nii", data), rois={"pain": f"weights:{weights}"})
    np.testing.assert_allclose(found.series["pain"], np.tensordot(WEIGHTS[2:], DATA[2:], 3))
    share = abs(WEIGHTS[2:]).sum() / abs(WEIGHTS).sum()
    assert found.record["Regions"]["pain"]["Coverage"] == pytest.approx(share, abs=1e-4)
    assert f"{share:.0%} of the weight of the signature pain" in found.warnings


def test_scaled_integers_and_weight_beyond_the_scan(scene):
    image = nib.Nifti1Image(DATA[:6], AFFINE, dtype=np.int16)
    image.to_filename(bold := scene.folder / "bold.nii")
    rois = {"pain": f"weights:{scene.image('weights.nii', WEIGHTS)}"}
    found = scene.extract(bold=bold, rois=rois)
    expected = np.tensordot(WEIGHTS[:6], nib.load(bold).get_fdata(), 3)
    np.testing.assert_allclose(found.series["pain"], expected, rtol=1e-8)
    share = abs(WEIGHTS[:6]).sum() / abs(WEIGHTS).sum()
    assert found.record["Regions"]["pain"]["Coverage"] == pytest.approx(share, abs=1e-4)


@pytest.mark.parametrize("voxel", [1, 1.5, 3, 4.5])
def test_the_sum_is_on_the_map_s_own_scale(scene, voxel):
    """In a response that is even, the sum is the response times the map's total weight."""
    affine = nib.affines.from_matvec(voxel * np.eye(3), [-14, -14, -14])
    betas = scene.image("betas.nii", np.full((round(31 / voxel),) * 3, 2.0), affine)
    maps = scene.image("weights.nii", np.stack([DATA[..., 0], WEIGHTS], axis=-1))
    table = region_betas(pd.DataFrame({"image": [betas]}), "image", rois={"m": f"weights:{maps}:2"})
    assert table["m"].item() == pytest.approx(2 * WEIGHTS.sum())


@pytest.mark.parametrize(("values", "message"), [(0 * WEIGHTS, "is 0"), (DATA, "one volume")])
def test_a_map_that_is_no_signature_is_refused(scene, values, message):
    with pytest.raises(CmaError, match=message):
        scene.extract(rois={"pain": f"weights:{scene.image('weights.nii', values)}"})


@pytest.mark.parametrize("negative", [-1.0, -3.0])
def test_percentages_keep_their_sign_where_the_weights_cancel(cli, tmp_path, negative):
    """One voxel rises by 2% in each trial, and the other falls by 1%."""
    run, rng = add_run(tmp_path / "bids"), np.random.default_rng(0)
    course = response(2.0 * np.arange(60), 6.0 + 12.3 * np.arange(8)).sum(axis=1)
    data, weights = rng.normal(1000, 0.01, (3, 3, 3, 60)), np.zeros((3, 3, 3))
    data[0, 0, :2] += np.outer([20, -10], course)
    weights[0, 0, :2] = 1, negative
    roi = f"pain=weights:{write_image(tmp_path / 'weights.nii', weights)}"
    options = ["participant", "--roi", roi, "--ridge", "0"]
    write_image(run.bold, data)
    assert cli(tmp_path / "bids", tmp_path / "out", *options).code == 0
    np.testing.assert_allclose(all_betas(tmp_path / "out")["pain"], 2 - negative, rtol=0.02)
    write_image(run.bold, data - data.mean(axis=3, keepdims=True) + 0.001)
    assert "--scaling none" in cli(tmp_path / "bids", tmp_path / "out", *options).err


@pytest.mark.filterwarnings("ignore:.*from voxel to voxel")
@pytest.mark.parametrize(
    ("n_reached", "pattern", "n_background"),
    [(60, [1, -1, 1, -0.5], 60), (10, [1, 1, 1, 0.5], 60), (30, [1, 1, 1, 0.5], 0)],
)
def test_only_a_blend_of_many_regions_has_no_background(scene, n_reached, pattern, n_background):
    rng = np.random.default_rng(0)
    labels = np.arange(1, 61, dtype=np.int16).repeat(4).reshape(60, 2, 2)
    weights = (labels <= n_reached) * np.reshape(pattern, (2, 2))
    trials = pd.DataFrame(
        {
            "participant": np.arange(4).repeat(40),
            "treatment": rng.integers(0, 2, 160),
            "outcome": rng.normal(size=160),
            "image": scene.image("betas.nii", rng.normal(size=(60, 2, 2, 160))),
        }
    )
    rois = {"pain": f"weights:{scene.image('weights.nii', weights)}"}
    regions = RegionSettings(atlas=scene.image("atlas.nii", labels), rois=rois)
    question = MediationSettings(mediator="pain", n_boot=0)
    outputs, table = Destination(scene.folder / "out", "cma"), scene.text("trials.tsv", trials)
    betas = ImageTableJob(table, "image", regions, outputs, question).run()
    job = GroupJob([betas.path], question, outputs)
    apart = [x for x in range(1, 61) if not job.geometry.overlap(f"label{x}", "pain")]
    assert apart == list(range(61 - n_background, 61))
    relations = [job.geometry.relation(f"label{x}", "pain") for x in range(1, 61)]
    assert relations == ["overlap"] * n_reached + [""] * (60 - n_reached)
    in_python = region_betas(table, "image", regions.atlas, rois)
    for result in (
        load_result(job.run()),
        fit(betas.path, mediator="pain", n_boot=0),
        fit(in_python, mediator="pain", background="label*", n_boot=0),
    ):
        assert "quiet" not in result.description.methods
        assert ("bg" in result.description.methods) == bool(n_background)
        assert any("no answer beyond δ = 0" in x for x in result.warnings) != bool(n_background)
    if n_background:
        by_quiet = fit(betas.path, mediator="pain", methods="quiet", n_boot=0).notices
        assert "signature" in set(by_quiet["code"]) - set(result.notices["code"])


def test_a_region_holds_the_share_of_a_signature_that_even_weights_keep():
    signature = Region("pain", np.arange(6), 1.0, 6, weights=np.array([3.0, 1, 2, -2, -1, 5]))
    regions = [Region(name, np.array(x), 1.0, 2) for name, x in {"a": [0, 1], "b": [2, 3]}.items()]
    shares = weight_shares(signature, [signature, *regions], brain=np.arange(6) < 5)
    assert shares == pytest.approx({"a": 2 * 2**2 / 19, "b": 0}, abs=1e-4)
