"""Masks, probability maps, and regions made of several labels."""

import nibabel as nib
import numpy as np
import pytest

from cma_neuro import CmaError, DataError, UsageError
from tests.regions.scene import AFFINE, LABELS, LEFT, MNI, NAMES

#: 60 to 86 percent in label 1, and 1 to 5 percent everywhere else.
PERCENT = np.random.default_rng(0).integers(1, 6, LABELS.shape).astype(np.uint8)
PERCENT[LEFT > 0] = np.arange(60, 87)
#: Each label at 0.6, in a rim of 0.1 that fills the image. Map 2 also reaches label 1, at 0.3.
MAPS = np.stack([np.where(value == LABELS, 0.6, 0.1) for value in (1, 2, 3)], -1, dtype="f4")
MAPS[LEFT > 0, 1] = 0.3
NUMBERED = ["label1", "label2", "label3"]


@pytest.mark.parametrize("values", [PERCENT, PERCENT / 100, PERCENT / 1e5, LABELS])
def test_a_map_or_an_atlas_is_no_mask(scene, values):
    with pytest.raises(DataError, match=r"Threshold it.*FILE@"):
        scene.extract(rois={"a": scene.image("map.nii", values)})


@pytest.mark.parametrize(
    ("values", "threshold"), [(PERCENT, 60), ((PERCENT / 100).astype("f4"), 0.6), (255 * LEFT, 1)]
)
def test_a_threshold_is_in_the_map_s_units_and_includes_itself(scene, values, threshold):
    found = scene.extract(rois={"a": f"{scene.image('map.nii', values)}@{threshold}"})
    assert found.holds("a", LEFT)
    assert not found.warnings


@pytest.mark.parametrize(
    ("values", "ending", "message"),
    [
        (PERCENT, "@0.5", "50 if those are percent"),
        (PERCENT / 100, "@50", "the highest value is 0.86"),
        (PERCENT, "@half", "no valid threshold"),
        (PERCENT, "@0", "no valid threshold"),
        (LABELS, ":1@1", "not both"),
        (LABELS, ":1,7", "no voxel has the value 7"),
        (LABELS, ":M1", "no label 'M1'.*--atlas-labels"),
        (MAPS, "", "several volumes"),
        (MAPS, ":1", "Threshold it"),
    ],
)
def test_a_choice_that_does_not_fit_the_file_is_refused(scene, values, ending, message):
    with pytest.raises(CmaError, match=message):
        scene.extract(rois={"a": f"{scene.image('map.nii', values)}{ending}"})


def test_a_mask_of_two_hemispheres_is_taken_whole_with_a_warning(scene):
    both = np.where(LABELS < 3, LABELS, 0)
    found = scene.extract(rois={"a": scene.image("both.nii", both)})
    assert found.holds("a", both)
    assert "2 labels" in found.warnings


def test_a_brain_mask_takes_a_threshold(scene):
    grey = scene.image("grey.nii", np.where(LABELS == 1, 0.3, 0.1))
    found = scene.extract(rois={"a": "sphere:0,0,0,99"}, brain_mask=f"{grey}@0.2")
    assert found.holds("a", LEFT)


def test_a_map_of_percentages_is_no_atlas(scene):
    with pytest.raises(DataError, match="as percentages do"):
        scene.extract(atlas=scene.image("map.nii", PERCENT))
    slabs = np.indices(LABELS.shape, np.int16)[1:].sum(axis=0, dtype=np.int16)
    assert not scene.extract(atlas=scene.image("slabs.nii", slabs)).warnings


@pytest.mark.parametrize("source", ["atlas", "file"])
@pytest.mark.parametrize(
    ("choice", "values"),
    [
        ("1,3", [1, 3]),
        ("v1, 1", [1, 3]),
        ("Gyrus, left,V1", [1, 3]),
        ("Gyrus*", [1, 2]),
        ("*", [1, 2, 3]),
    ],
)
def test_a_region_of_several_labels(scene, source, choice, values):
    atlas = scene.image("atlas.nii.gz")
    scene.table("atlas.tsv", ["Gyrus, left", "Gyrus, right", "V1"])
    regions = {"atlas": atlas} if source == "atlas" else {}
    found = scene.extract(rois={"a": f"{'atlas' if regions else atlas}:{choice}"}, **regions)
    assert found.holds("a", np.isin(LABELS, values))
    assert len(found.series.columns) == (4 if regions else 1)


def test_a_number_that_is_one_label_s_value_and_another_s_name_is_refused(scene):
    atlas = scene.image("atlas.nii")
    scene.table("atlas.tsv", ["3", "4", "6"])
    with pytest.raises(UsageError, match="label3 for the first, or label1"):
        scene.extract(rois={"a": f"{atlas}:3"})
    assert scene.extract(rois={"a": f"{atlas}:label3,4"}).holds("a", LABELS > 1)


def test_joined_labels_keep_their_place_in_the_label_image_and_their_coverage(scene):
    labels = np.pad(LABELS, ((3, 0), (0, 0), (0, 0)))
    labels[:3, 1:4, 2:5] = 1  # half of label 1 is out of view
    atlas = scene.image("atlas.nii", labels, nib.affines.from_matvec(AFFINE[:3, :3], [-21, -9, -9]))
    regions = scene.extract(atlas=atlas, rois={"a": "atlas:1,2"}).record["Regions"]
    assert regions["a"]["Coverage"] == pytest.approx(2 / 3, abs=1e-4)
    layers = nib.load(next(scene.folder.glob("out/*_desc-roi_dseg.nii.gz"))).get_fdata()
    for name, values in {"a": [1, 2], "label1": [1], "label3": [3]}.items():
        assert ((layers == regions[name]["Index"]).any(axis=-1) == np.isin(LABELS, values)).all()


@pytest.mark.parametrize(
    ("regions", "message"),
    [
        ({"rois": {"a": "atlas:1"}}, "no --atlas"),
        ({"rois": {"a": "sphere:0,0,0,5"}, "atlas_threshold": 25}, "no --atlas"),
    ],
)
def test_options_of_an_atlas_need_one(scene, regions, message):
    with pytest.raises(UsageError, match=message):
        scene.extract(**regions)


def test_a_label_file_with_no_atlas_serves_the_chosen_labels_or_is_reported(scene):
    atlas, labels = scene.image("aseg.mgz"), scene.table("colours.tsv")
    assert scene.extract(rois={"a": f"{atlas}:M1"}, atlas_labels=labels).holds("a", LABELS == 2)
    assert "not used" in scene.extract(rois={"a": "sphere:0,0,0,5"}, atlas_labels=labels).warnings


def test_a_threshold_needs_a_probabilistic_atlas(scene):
    with pytest.raises(UsageError, match="this has one volume"):
        scene.extract(atlas=scene.image("atlas.nii"), atlas_threshold=25)


@pytest.mark.parametrize(("maps", "quarter"), [(MAPS, 0.25), ((100 * MAPS).astype("u1"), 25)])
def test_each_voxel_goes_to_its_most_probable_region(scene, maps, quarter):
    atlas = scene.image("maps.nii.gz", maps)
    by_default = scene.extract(atlas=atlas)
    assert by_default.names_labels(NUMBERED)
    assert f"reached {quarter}. Set --atlas-threshold" in by_default.warnings
    chosen = scene.extract(atlas=atlas, atlas_threshold=quarter)
    assert chosen.names_labels(NUMBERED)
    assert not chosen.warnings
    assert scene.extract(atlas=atlas, atlas_threshold=quarter / 5).holds("label1", LABELS < 2)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("atlas-A_probseg.tsv", "index\tname\n1\tpreSMA\n2\tM1\n3\tV1\n"),
        ("atlas-A_dseg.tsv", "index\tname\n0\tpreSMA\n1\tM1\n2\tV1\n"),
        ("atlas-A_dseg.tsv", "index\tname\n0\tBackground\n1\tpreSMA\n2\tM1\n3\tV1\n"),
        ("atlas-A_res-2_probseg.json", {"LabelMap": NAMES}),
    ],
)
def test_volumes_are_named_in_their_order(scene, name, content):
    scene.text(name, content)
    atlas = scene.image("atlas-A_res-2_probseg.nii", MAPS)
    found = scene.extract(atlas=atlas, atlas_threshold=0.5)
    assert found.names_labels(NAMES)
    assert not found.warnings


def test_a_region_that_is_never_the_most_probable_keeps_its_name(scene):
    scene.table("maps.tsv", ["preSMA", "lost", "M1", "V1"], range(4))
    found = scene.extract(atlas=scene.image("maps.nii", np.insert(MAPS, 1, 0.05, axis=-1)))
    assert found.series["lost"].isna().all()
    assert found.holds("M1", LABELS == 2)


def test_chosen_maps_are_summed_and_then_thresholded(scene):
    maps = scene.image("maps.nii", MAPS)
    scene.table("maps.tsv")
    found = scene.extract(rois={"wide": f"{maps}:M1@0.25", "sum": f"{maps}:1,2@0.8"})
    assert found.holds("wide", np.isin(LABELS, [1, 2]))
    assert found.holds("sum", LEFT)


@pytest.mark.parametrize(
    ("maps", "message"),
    [
        (MAPS - 0.2, "do not look like probabilities"),
        (MAPS * 1000, "do not look like probabilities"),
        (MAPS / 1000, "do not look like probabilities"),
        ((MAPS > 0.2).astype("u1"), "masks that overlap"),
    ],
)
def test_other_4d_images_are_not_guessed_at(scene, maps, message):
    with pytest.raises(DataError, match=message):
        scene.extract(atlas=scene.image("maps.nii", maps))


def test_a_table_of_another_length_does_not_name_volumes(scene):
    scene.table("maps.tsv", "ab", [1, 2])
    with pytest.raises(DataError, match=r"lists 2 names, but maps\.nii has 3 volumes"):
        scene.extract(atlas=scene.image("maps.nii", MAPS))


def test_a_path_takes_any_label_of_the_run(scene):
    scene.table("desc-aseg_dseg.tsv")
    name = "sub-{subject}/func/sub-{subject}_task-{task}_run-{run}_" + MNI + "_desc-aseg_dseg.nii"
    scene.image(name.format(subject="01", task="x", run=1), LABELS[::-1])
    scene.image(name.format(subject="01", task="x", run=2))
    assert scene.extract(atlas=scene.folder / name).names_labels(NAMES)


@pytest.mark.parametrize(
    ("name", "message"), [("{sub}.nii", "no placeholder {sub}"), ("{acq}.nii", "put in {acq}")]
)
def test_a_placeholder_that_cannot_be_filled(scene, name, message):
    with pytest.raises(UsageError, match=message):
        scene.extract(atlas=name)
