"""Where a region lies: the space in its name, and the orientation and offsets in its header."""

import gzip
import shutil

import nibabel as nib
import numpy as np
import pytest
from nibabel import cifti2

from cma_neuro import DataError
from tests.regions.scene import AFFINE, DATA, LABELS, LEFT, MNI

#: One empty plane more, so that the mask is not on the BOLD data's grid.
PADDED = np.pad(LEFT, ((0, 1), (0, 0), (0, 0)))
CHILD = "MNIPediatricAsym"


@pytest.mark.parametrize(
    ("space", "name", "message", "vouch"),
    [
        (MNI, "tpl-MNI152NLin6Asym_mask.nii", "in MNI152NLin6Asym, but .* in MNI152NLin2009c", MNI),
        ("", "sub-01_space-T1w_mask.nii", "in T1w, but the data are in native", "native"),
        ("", "tpl-MNI152NLin6Asym_mask.nii", "the data are in native", "native"),
        ("space-T1w", "space-MNI_mask.nii", "in MNI, but", "T1w"),
        (f"space-{CHILD}_cohort-2", f"tpl-{CHILD}_cohort-5_mask.nii", r"\+5, .*\+2", f"{CHILD}+2"),
        (f"space-{CHILD}+2", f"space-{CHILD}+5_mask.nii", r"\+5, but", f"{CHILD}:cohort-2"),
        (f"space-{CHILD}+2", "space-MNI152_mask.nii", "in MNI152, but", CHILD),
        (MNI, "sub-01/anat/sub-01_label-GM_mask.nii", "is in T1w space", "MNI"),
        (MNI, "sub-01_desc-aparcaseg_dseg.nii", "is in T1w space", MNI),
        ("", "sub-01/anat/sub-01_dseg.nii", "is in T1w space", "native"),
        ("space-T1w", "sub-01/func/sub-01_task-x_mask.nii", "is in native space", "T1w"),
        (MNI, "sub-01/mri/aseg.mgz", "FreeSurfer's mri folder", MNI),
        (MNI, "roi+orig.nii", "AFNI's view", MNI),
        ("space-T1w", "sub-02_space-T1w_mask.nii", "belongs to sub-02", "T1w"),
    ],
)
def test_another_space_is_refused_unless_the_user_vouches(scene, space, name, message, vouch):
    rois = {"a": scene.image(name, PADDED)}
    with pytest.raises(DataError, match=f"{message}.*--region-space"):
        scene.extract(space, rois=rois)
    found = scene.extract(space, rois=rois, region_space=vouch.removeprefix("space-"))
    assert found.holds("a", LEFT)
    assert not found.warnings


@pytest.mark.parametrize(
    ("space", "name"),
    [
        (f"space-{CHILD}+2", f"tpl-{CHILD}_cohort-2_mask.nii"),
        (f"space-{CHILD}_cohort-2", f"space-{CHILD}+2_mask.nii"),
        (MNI, "hemi-L_space-MNI_label-a_mask.nii"),
        (MNI, "space-mni152_mask.nii"),
        (MNI, f"sub-02/anat/sub-02_{MNI}_mask.nii"),
        (MNI, "sub-01_mask.nii"),
        (MNI, "fsaverage/mri/aseg.mgz"),
        ("space-T1w", "sub-01/anat/sub-01_desc-aseg_dseg.nii"),
        ("space-anat", "sub-01_space-T1w_mask.nii"),
        ("space-T1w", "sub-01/mri/aseg.mgz"),
        ("space-T1w", "sub-01-left.nii"),
        ("", "sub-01_space-boldref_mask.nii"),
    ],
)
def test_other_names_for_the_data_s_space(scene, space, name):
    found = scene.extract(space, rois={"a": scene.image(name, PADDED)})
    assert found.holds("a", LEFT)
    assert not found.warnings


def test_a_space_that_the_user_states_must_be_the_data_s(scene):
    with pytest.raises(DataError, match="regions are in MNI, but the data are in T1w"):
        scene.extract("space-T1w", rois={"a": "sphere:0,0,0,5"}, region_space="MNI")


def unoriented(path, values):
    image = nib.Nifti1Image(values, None)
    image.header.set_zooms((3,) * values.ndim)
    nib.save(image, path)
    return path


def analyze_without_mat(path, values):
    nib.save(nib.Spm2AnalyzeImage(values, AFFINE), path.with_suffix(".img"))
    path.with_suffix(".mat").unlink()
    return path.with_suffix(".img")


def mgh_without_flag(path, values):
    raw = bytearray(nib.MGHImage(values, AFFINE).to_bytes())
    raw[28:30] = bytes(2)
    path.with_suffix(".mgh").write_bytes(raw)
    return path.with_suffix(".mgh")


@pytest.mark.parametrize("save", [unoriented, analyze_without_mat, mgh_without_flag])
def test_a_region_with_no_left_and_right_is_refused(scene, save):
    path = save(scene.folder / "left.nii", LEFT)
    for regions in ({"rois": {"a": path}}, {"atlas": path}):
        with pytest.raises(DataError, match=r"left\.\w+: it does not say which side is left"):
            scene.extract(**regions)


def test_data_with_no_left_and_right_take_only_masks_drawn_on_them(scene):
    bold = unoriented(scene.folder / "bold.nii", DATA)
    drawn = unoriented(scene.folder / "drawn.nii", LEFT)
    assert scene.extract(bold=bold, rois={"a": drawn}).holds("a", LEFT)
    for source in (scene.image("left.nii", LEFT), "sphere:-9,-3,0,4"):
        with pytest.raises(DataError, match="the data do not say which side"):
            scene.extract(bold=bold, rois={"a": source})


def test_a_qform_that_mirrors_the_sform(scene):
    image = nib.Nifti1Image(LEFT, AFFINE)
    image.set_qform(np.diag([-1, 1, 1, 1]) @ AFFINE, code=1, update_affine=False)
    nib.save(image, scene.folder / "left.nii")
    rois = {"a": scene.folder / "left.nii"}
    with pytest.raises(DataError, match=r"(?s)disagree on which side is left.*accept orientation"):
        scene.extract(rois=rois)
    found = scene.extract(rois=rois, accept="orientation")
    assert found.holds("a", LEFT)
    assert [code for code, _ in found.record["Stops"]] == ["orientation"]


@pytest.mark.parametrize("voxel", [1, 4])
def test_a_brain_saved_without_its_origin_takes_only_masks_drawn_on_it(scene, voxel):
    bare, padding = np.diag([voxel] * 3 + [1]), ((0, 0), (0, 46), (0, 0))
    bold = scene.image("bold.nii", np.pad(DATA, (*padding, (0, 0))), bare)
    drawn = scene.image("drawn.nii", np.pad(LEFT, padding), bare)
    assert scene.extract(bold=bold, rois={"a": drawn}).holds("a", LEFT)
    for source in ("sphere:4,4,4,4", scene.image("all.nii", np.ones_like(LEFT))):
        with pytest.raises(DataError, match="affine of the data has 0, 0, 0 in a corner"):
            scene.extract(bold=bold, rois={"a": source})


def test_a_pair_with_only_its_data_packed(scene):
    nib.save(nib.Nifti1Pair(LEFT, AFFINE), plain := scene.folder / "roi.img")
    plain.with_suffix(".img.gz").write_bytes(gzip.compress(plain.read_bytes()))
    plain.unlink()
    for name in ("roi.img.gz", "roi.hdr"):
        assert scene.extract(rois={"a": scene.folder / name}).holds("a", LEFT)


@pytest.mark.parametrize("kind", [nib.Nifti1Pair, nib.Spm2AnalyzeImage])
def test_every_file_of_a_pair_counts(scene, kind):
    rois = {"a": scene.folder / "roi.hdr"}
    for value in (1, 2):  # only the .img changes
        nib.save(kind((value == LABELS).astype(np.uint8), AFFINE), scene.folder / "roi.img")
        assert scene.extract(rois=rois).holds("a", value == LABELS)


@pytest.mark.parametrize("name", ["roi+tlrc", "roi+tlrc.", "roi+tlrc.HEAD", "roi+tlrc:1"])
def test_afni_data_sets(scene, name):
    attributes = [
        ("integer", "DATASET_RANK", "3 1"),
        ("integer", "DATASET_DIMENSIONS", "9 8 7"),
        ("integer", "BRICK_TYPES", "0"),
        ("float", "DELTA", "-3 -3 3"),
        ("float", "IJK_TO_DICOM_REAL", "-3 0 0 12 0 -3 0 9 0 0 3 -9"),
        ("string", "BYTEORDER_STRING", "'LSB_FIRST~"),
    ]
    scene.text(
        "roi+tlrc.HEAD",
        "".join(
            f"\ntype = {kind}-attribute\nname = {key}\ncount = {len(text.split())}\n{text}\n"
            for kind, key, text in attributes
        ),
    )
    (scene.folder / "roi+tlrc.BRIK").write_bytes(LEFT.tobytes(order="F"))
    assert scene.extract(rois={"a": scene.folder / name}).holds("a", LEFT)


def with_header_field(path, image, field, value):
    raw = image.to_bytes()
    header = type(image.header)(raw[: image.header.sizeof_hdr])
    header[field] = value
    raw = header.binaryblock + raw[image.header.sizeof_hdr :]
    path.write_bytes(gzip.compress(raw) if path.suffix == ".gz" else raw)
    return path


@pytest.mark.parametrize("offset", [0, 348])
@pytest.mark.parametrize("ending", [".nii", ".nii.gz"])
@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image])
def test_data_never_start_inside_the_header(scene, kind, ending, offset):
    bold, mask = (
        with_header_field(scene.folder / (name + ending), kind(data, AFFINE), "vox_offset", offset)
        for name, data in (("bold", DATA), ("left", LEFT))
    )
    assert scene.extract(bold=bold, rois={"a": mask}).holds("a", LEFT)


@pytest.mark.parametrize(
    ("units", "seconds"), [(2 + 8 + 64, 800), (2 + 16 + 128, 0.8), (7 + 16, 0.8), (56, 800)]
)
def test_spare_bits_of_the_units_are_ignored(scene, units, seconds):
    image = nib.Nifti1Image(DATA, AFFINE)
    image.header["pixdim"][4] = 800
    path = with_header_field(scene.folder / "bold.nii", image, "xyzt_units", units)
    found = scene.extract(bold=path, atlas=scene.image("atlas.nii"))
    assert found.record["HeaderRepetitionTime"] == pytest.approx(seconds)


def test_a_qform_whose_qfac_is_0_counts_as_1(scene):
    image = nib.Nifti1Image(LEFT, None)
    image.set_qform(AFFINE, code=1)
    path = with_header_field(scene.folder / "left.nii", image, "pixdim", [0, 3, 3, 3, 0, 0, 0, 0])
    assert scene.extract(rois={"a": path}).holds("a", LEFT)


def test_cifti_with_no_voxel_sizes_and_a_region_of_several_labels(scene):
    places = cifti2.BrainModelAxis.from_surface(np.arange(6), 6, "CortexLeft")
    keys = {value: (name, (0, 0, 0, 1)) for value, name in enumerate(["???", "a", "b", "c"])}
    atlas = cifti2.Cifti2Image(
        np.array([[1, 1, 2, 0, 3, 3]], "f4"), (cifti2.LabelAxis(["x"], [keys]), places)
    )
    raw = bytearray(atlas.to_bytes())
    raw[104:168] = bytes(64)  # pixdim
    (scene.folder / "a.dlabel.nii").write_bytes(raw)
    data = np.random.default_rng(0).normal(size=(5, 6))
    bold = scene.folder / "bold.dtseries.nii"
    cifti2.Cifti2Image(data, (cifti2.SeriesAxis(0, 2, 5), places)).to_filename(bold)
    found = scene.extract(bold=bold, atlas=scene.folder / "a.dlabel.nii", rois={"ab": "atlas:a,b"})
    assert list(found.series) == ["ab", "a", "b", "c"]
    assert found.series["ab"].to_numpy() == pytest.approx(data[:, :3].mean(axis=1))


@pytest.mark.parametrize("name", ["Parcels_MNI152NLin6Asym_2mm", "S_order_FSLMNI152_2mm", "a-mni"])
def test_a_template_in_an_atlas_s_name_does_not_fit_a_participant_s_own_space(scene, name):
    with pytest.raises(DataError, match="a template's space, but the data are in T1w"):
        scene.extract("space-T1w", atlas=scene.image(f"{name}.nii", LABELS[:-1]))
    for sound in (f"{name}_in_T1w.nii", f"sub-01/{name}.nii", "insomnia.nii"):
        assert not scene.extract("space-T1w", atlas=scene.image(sound)).warnings
        shutil.rmtree(scene.folder / "out")
