"""What a beta image's name and header say that it is."""

import bz2
import contextlib
import gzip

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import FirstLevelModel

from cma_neuro import DataError, region_betas
from tests.regions.scene import AFFINE, DATA, LEFT

MEANS = DATA[LEFT > 0].mean(axis=0)
BUCKET = ["Full_Fstat", "heat#0_Coef", "heat#0_Tstat", "heat#1_Coef"]
PACKERS = {"": bytes, ".gz": gzip.compress, ".bz2": bz2.compress}


@pytest.fixture
def means(scene):
    def read(cells, **options):
        rois = {"left": scene.image("left.nii", LEFT)}
        trials = scene.text("trials.tsv", pd.DataFrame({"image": cells, "rating": 1}))
        return region_betas(trials, "image", rois=rois, **options)["left"]

    return read


def write_bucket(scene, name="stats+tlrc", packing="", types="3 3 3 3", labels=BUCKET):
    attributes = [
        ("integer", "DATASET_RANK", "3 4"),
        ("integer", "DATASET_DIMENSIONS", "9 8 7"),
        ("integer", "BRICK_TYPES", types),
        ("float", "DELTA", "-3 -3 3"),
        ("float", "IJK_TO_DICOM_REAL", "-3 0 0 12 0 -3 0 9 0 0 3 -9"),
        ("string", "BYTEORDER_STRING", "'LSB_FIRST~"),
        ("string", "BRICK_LABS", f"'{'~'.join(labels)}~"),
    ]
    form = "\ntype = {}-attribute\nname = {}\ncount = 1\n{}\n"
    scene.text(f"{name}.HEAD", "".join(form.format(*each) for each in attributes))
    content = PACKERS[packing](DATA.astype("<f4").tobytes(order="F"))
    (scene.folder / f"{name}.BRIK{packing}").write_bytes(content)
    return name


def write_nifti_bucket(scene):
    image = nib.Nifti1Image(DATA[:, :, :, None], AFFINE)
    text = f'<AFNI_atr ni_type="String" atr_name="BRICK_LABS" >\n "{"~".join(BUCKET)}"\n</AFNI_atr>'
    image.header.extensions.append(nib.nifti1.Nifti1Extension("afni", text.encode()))
    image.to_filename(scene.folder / "stats.nii")
    return "stats.nii"


@pytest.mark.parametrize("packing", [*PACKERS, "NIfTI"])
def test_a_bucket_gives_its_coefficients_and_refuses_its_statistics(scene, means, packing):
    is_nifti = packing == "NIfTI"
    name = write_nifti_bucket(scene) if is_nifti else write_bucket(scene, packing=packing)
    for endings in (["", ""], [",2", ",4"], ["[1]", "'[3]'"]):
        np.testing.assert_allclose(means([name + x for x in endings]), MEANS[[1, 3]], rtol=1e-6)
    with pytest.raises(DataError, match=r"2 of 3 images .* line 2 .* is 'Full_Fstat'"):
        means([f"{name},{number}" for number in (1, 2, 3)])


def test_the_coefficients_of_two_stimuli_are_not_dealt_out_to_the_rows(scene, means):
    name = write_bucket(scene, labels=["hot#0_Coef", "hot#0_Tstat", "cold#0_Coef", "cold#0_Tstat"])
    with pytest.raises(DataError, match="it has 4 volumes, but is named in 2 rows"):
        means([name] * 2)


def test_a_bucket_of_mixed_types_is_refused(scene, means):
    with pytest.raises(DataError, match="multiple data types"):
        means([write_bucket(scene, types="3 1 3 1") + ",2"])


def test_afni_s_own_view_does_not_take_a_template_s_atlas(scene):
    trials = pd.DataFrame({"image": [scene.folder / (write_bucket(scene, "stats+orig") + ",2")]})
    with pytest.raises(DataError, match="a template's space, but the data are in native"):
        region_betas(trials, "image", scene.image("Parcels_MNI152.nii"))


def write_spms(scene, description):
    image = nib.Nifti1Image(DATA[..., 0], AFFINE)
    image.header["descrip"] = description[:79]
    image.to_filename(scene.folder / "spm.nii")
    return ["spm.nii"]


BETA = "spm_spm:beta (0007) - Sn(2) "


@pytest.mark.parametrize(
    "description", [f"{BETA}R1*bf(1)", f"{BETA}a*bf(1) - conv(8,8,8)", BETA + "long" * 20, "con"]
)
def test_spm_s_beta_of_a_trial_is_read(scene, means, description):
    assert means(write_spms(scene, description)).item() == pytest.approx(MEANS[0])


@pytest.mark.parametrize(
    "description",
    [
        *(BETA + name for name in ("constant", "trans_x", "a*bf(2)", "axrating^1*bf(1)")),
        "spm_spm:Residual sum-of-squares",
        "SPM{T_[120.0]} - contrast 1: a",
    ],
)
def test_spm_s_other_images_stop_unless_accepted(scene, means, description):
    with pytest.raises(DataError, match="--accept not_betas"):
        means(write_spms(scene, description))
    with pytest.warns(UserWarning, match="no trial's beta"):
        assert means(["spm.nii"], accept="not_betas").item() == pytest.approx(MEANS[0])


@pytest.mark.parametrize(
    ("name", "intent", "seen"),
    [
        ("contrast-a_stat-z_statmap.nii", "none", "is named stat-z"),
        ("zstat1.nii", "z score", "has the intent 'z score'"),
        ("contrast-a_stat-effect_statmap.nii", "estimate", None),
    ],
)
def test_a_statistic_is_told_by_its_name_or_intent(scene, means, name, intent, seen):
    image = nib.Nifti1Image(DATA[..., 0], AFFINE)
    image.header.set_intent(intent)
    image.to_filename(scene.folder / name)
    with pytest.raises(DataError, match=seen) if seen else contextlib.nullcontext():
        assert means([name]).item() == pytest.approx(MEANS[0])


@pytest.mark.filterwarnings("ignore")
def test_of_nilearn_s_maps_only_the_effect_size_is_a_beta(scene, means):
    design = pd.DataFrame({"mean": np.ones(4)})
    model = FirstLevelModel(mask_img=False, signal_scaling=False, noise_model="ols")
    model.fit(nib.Nifti1Image(DATA, AFFINE), design_matrices=design)
    for kind, image in model.compute_contrast("mean", output_type="all").items():
        image.to_filename(scene.folder / "map.nii")
        if kind == "effect_size":
            assert means(["map.nii"]).item() == pytest.approx(MEANS.mean())
        else:
            with pytest.raises(DataError, match=f"'{kind} of contrast"):
                means(["map.nii"])
