"""Region means from images as they come."""

import gzip
import tracemalloc

import nibabel as nib
import numpy as np
import pytest
from nilearn.maskers import NiftiLabelsMasker, NiftiSpheresMasker

from cma_neuro import DataError, UsageError
from cma_neuro.bids.derivatives import RunOutputs
from cma_neuro.first_level.region_series import ExtractionJob
from cma_neuro.settings import RegionSettings
from tests.helpers import AFFINE, read, sidecar, write, write_image

SHAPE = (6, 7, 8)
OBLIQUE = np.array([[-2.9, 0.4, 0, 20], [0.4, 2.9, 0.3, -5], [0, -0.3, 3.1, -2], [0, 0, 0, 1]])


@pytest.fixture
def data():
    return np.random.default_rng(0).normal(100, 5, (*SHAPE, 12)).astype(np.float32)


@pytest.fixture
def labels():
    labels = np.zeros(SHAPE, np.int16)
    labels[:2, :3, :4], labels[3:, 4:, 2:] = 3, 10
    return labels


@pytest.fixture
def extract(tmp_path):
    def run(bold, mask=None, **regions):
        if isinstance(bold, np.ndarray):
            bold = write_image(tmp_path / "bold.nii.gz", bold)
        for name, value in list(regions.items()):
            if isinstance(value, np.ndarray):
                regions[name] = write_image(tmp_path / f"{name}.nii.gz", value)
        mask = write_image(tmp_path / "mask.nii.gz", mask) if mask is not None else None
        path = (
            ExtractionJob(
                bold, mask, RegionSettings(**regions), RunOutputs(tmp_path / "out" / "run")
            )
            .run()
            .timeseries
        )
        return read(path), sidecar(path)["Regions"]

    return run


@pytest.mark.filterwarnings("ignore")
def test_spheres_and_a_finer_flipped_atlas_match_nilearn_on_an_oblique_grid(
    extract, data, tmp_path
):
    bold = write_image(tmp_path / "oblique.nii", data, OBLIQUE)
    fine = np.zeros((30, 30, 30), np.int16)
    fine[8:14, 2:9, 3:12], fine[15:21, 8:14, 9:17] = 1, 2
    atlas = write_image(
        tmp_path / "fine.nii.gz",
        fine,
        nib.affines.from_matvec(np.eye(3) * 1.01, [-1.13, -2.07, 0.21]),
    )
    found, _ = extract(bold, atlas=atlas, rois={"ball": "sphere:13,4,8,5"})
    assert found[["label1", "label2"]].to_numpy() == pytest.approx(
        NiftiLabelsMasker(atlas).fit_transform(bold), rel=1e-6
    )
    assert found[["ball"]].to_numpy() == pytest.approx(
        NiftiSpheresMasker([(13, 4, 8)], radius=5).fit_transform(bold), rel=1e-6
    )


def test_names_follow_label_values_when_a_label_is_lost(extract, data, labels, tmp_path):
    labels[5, 0, 0] = 7
    write(
        tmp_path / "atlas.tsv", "index\tname\n10\tNULL\n0\tbackground\n7\tlost\n3\t01\n99\tabsent\n"
    )
    found, described = extract(data, mask=(labels != 7).astype(np.uint8), atlas=labels)
    assert list(found) == ["01", "lost", "NULL"]
    assert found["lost"].isna().all()
    assert not described["lost"]["Usable"]
    assert found["NULL"].to_numpy() == pytest.approx(data[labels == 10].mean(axis=0), rel=1e-6)


def test_an_empty_named_region_is_an_error(extract, data):
    with pytest.raises(DataError, match="'far' has no voxel"):
        extract(data, rois={"near": "sphere:3,3,3,4", "far": "sphere:300,0,0,4"})


def test_voxels_outside_the_brain_mask_count_against_coverage(extract, data, labels):
    mask = np.ones(SHAPE, np.uint8)
    mask[:, :, :3] = 0
    found, described = extract(data, mask=mask, atlas=labels)
    assert found["label3"].to_numpy() == pytest.approx(data[:2, :3, 3].mean(axis=(0, 1)), rel=1e-6)
    assert (described["label3"]["Coverage"], described["label3"]["Usable"]) == (0.25, False)
    assert described["label10"]["Usable"]


def test_a_region_half_out_of_view_has_half_coverage(extract, data, tmp_path):
    mask = write_image(
        tmp_path / "roi.nii",
        np.ones((4, 2, 2), np.uint8),
        nib.affines.from_matvec(AFFINE[:3, :3], [-6, 0, 0]),
    )
    assert extract(data, rois={"edge": mask})[1]["edge"]["Coverage"] == 0.5


def test_constant_and_non_finite_voxels_leave_for_the_whole_run(extract, data, labels):
    data[0, 0, 0], data[0, 0, 1, 7], data[0, 0, 2], data[0, 0, 3, 0] = np.nan, np.inf, 55.5, np.nan
    found, described = extract(data, atlas=labels)
    labels[0, 0] = 0
    assert found["label3"].to_numpy() == pytest.approx(data[labels == 3].mean(axis=0), rel=1e-6)
    assert described["label3"]["Voxels"] == 20


@pytest.mark.parametrize("dtype", ["<i2", ">i2", "u1", ">f8"])
def test_scaled_integers_and_either_byte_order(extract, data, labels, tmp_path, dtype):
    image = nib.Nifti1Image(data, AFFINE, nib.Nifti1Header(endianness=">" if ">" in dtype else "<"))
    image.set_data_dtype(np.dtype(dtype))
    nib.save(image, tmp_path / "scaled.nii.gz")
    expected = nib.load(tmp_path / "scaled.nii.gz").get_fdata()[labels == 10].mean(axis=0)
    assert extract(tmp_path / "scaled.nii.gz", atlas=labels)[0][
        "label10"
    ].to_numpy() == pytest.approx(expected, rel=1e-8)


def test_labels_may_be_nearly_whole_but_not_fractions(extract, data, labels):
    assert list(extract(data, atlas=labels * np.float32(0.99999))[0]) == ["label3", "label10"]
    with pytest.raises(DataError, match="fractions"):
        extract(data, atlas=labels * np.float32(0.25))


def test_labels_that_a_scale_factor_left_slightly_off(extract, data, labels, tmp_path):
    image = nib.Nifti1Image(np.round(labels / 0.13).astype(np.uint8), AFFINE)
    image.header.set_slope_inter(0.13, 0.03)
    nib.save(image, tmp_path / "scaled.nii")
    assert extract(data, atlas=tmp_path / "scaled.nii")[0].equals(extract(data, atlas=labels)[0])
    blurred = labels.astype(np.float32)
    blurred[0, 0, 0] = 2.9
    with pytest.raises(DataError, match=r"fractions such as 2\.9"):
        extract(data, atlas=blurred)


def test_a_declared_space_must_be_the_data_s(extract, data, labels, tmp_path):
    bold = write_image(tmp_path / "sub-1_space-T1w_bold.nii", data)
    with pytest.raises(DataError, match="in MNI152NLin6Asym, but the data are in T1w"):
        extract(bold, atlas=write_image(tmp_path / "tpl-MNI152NLin6Asym_dseg.nii", labels))


def test_memory_does_not_hold_the_run(extract, tmp_path):
    data = np.random.default_rng(0).random((30, 30, 30, 400), np.float32)
    bold = write_image(tmp_path / "long.nii", data)
    tracemalloc.start()
    extract(bold, rois={"ball": "sphere:45,45,45,30"})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < data.nbytes / 10


def test_gzip_in_several_members_is_whole(extract, data, labels, tmp_path):
    raw = nib.Nifti1Image(data, AFFINE).to_bytes()
    (tmp_path / "members.nii.gz").write_bytes(gzip.compress(raw[:5000]) + gzip.compress(raw[5000:]))
    assert extract(tmp_path / "members.nii.gz", atlas=labels)[0].equals(
        extract(data, atlas=labels)[0]
    )


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("cut.nii", lambda raw: raw[:-9]),
        ("cut.nii.gz", lambda raw: gzip.compress(raw)[:-500]),
        ("short.nii.gz", lambda raw: gzip.compress(raw[:-500])),
        ("flipped.nii.gz", lambda raw: gzip.compress(raw, 0).replace(raw[9000:9004], b"oops")),
        ("header.nii.gz", lambda raw: gzip.compress(raw)[:40]),
        ("empty.nii.gz", lambda raw: b""),
        ("text.nii.gz", lambda raw: b"<html>Not found</html>"),
    ],
)
def test_a_damaged_image_is_named(extract, data, labels, tmp_path, name, damage):
    (tmp_path / name).write_bytes(damage(nib.Nifti1Image(data, AFFINE).to_bytes()))
    with pytest.raises(DataError, match=f"{name}: the image is damaged"):
        extract(tmp_path / name, atlas=labels)


@pytest.mark.parametrize(
    ("shape", "what"), [((30000, 30000, 30000, 10), "voxels"), ((2, 2, 2, 32000), "volumes")]
)
def test_an_absurd_header_is_refused_before_any_data_are_read(extract, tmp_path, shape, what):
    header = nib.Nifti1Header()
    header.set_data_shape(shape)
    (tmp_path / "huge.nii").write_bytes(header.binaryblock + bytes(100))
    with pytest.raises(DataError, match=f"{what} are more than the limit"):
        extract(tmp_path / "huge.nii", rois={"ball": "sphere:0,0,0,5"})


def test_too_many_regions(extract, data):
    with pytest.raises(DataError, match="labels are more than the limit"):
        extract(data, atlas=np.arange(8000, dtype=np.int16).reshape(20, 20, 20))


@pytest.mark.parametrize(
    "text", ["sphere:1,2,3", "sphere:1,2,3,-4", "sphere:a,b,c,d", "sphere:0,0,0,1e9"]
)
def test_a_malformed_sphere(extract, data, text):
    with pytest.raises(UsageError, match="sphere:X,Y,Z,RADIUS"):
        extract(data, rois={"ball": text})
