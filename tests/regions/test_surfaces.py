"""GIFTI series, with atlases of GIFTI and of FreeSurfer."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel import cifti2, gifti

from cma_neuro import CmaError, region_betas
from cma_neuro.regions.images import Series
from cma_neuro.regions.surfaces import read_surface_labels
from tests.helpers import QUESTION, atlas_of, only, read, write

SERIES = np.random.default_rng(0).normal(100, 5, (2, 8, 5)).astype(np.float32)
KEYS = np.array([0, 0, 1, 1, 1, 2, 2, 2])
NIBABEL_S_FILES = Path(nib.__file__).parent / "gifti/tests/data"


def write_series(path, series, **metadata):
    """`series` is (vertex, volume)."""
    arrays = [gifti.GiftiDataArray(volume, "time series") for volume in series.T]
    gifti.GiftiImage(darrays=arrays, meta=gifti.GiftiMetaData(metadata)).to_filename(path)
    return path


def write_atlas(path, keys, names):
    if path.suffix == ".annot":
        colours = np.array([[10 + key, 20, 30, 0] for key in range(len(names))])
        nib.freesurfer.write_annot(path, keys, colours, names)
        return path
    image = gifti.GiftiImage(darrays=[gifti.GiftiDataArray(keys.astype(np.int32), "label")])
    for key, name in enumerate(names):
        image.labeltable.labels.append(label := gifti.GiftiLabel(key, 0, 0, 0, 1))
        label.label = name
    image.to_filename(path)
    return path


@pytest.fixture
def bold(scene):
    name = "sub-01_task-x_hemi-{}_space-fsaverage5_bold.func.gii"
    return [
        write_series(scene.folder / name.format(x), y) for x, y in zip("LR", SERIES, strict=True)
    ]


@pytest.mark.parametrize(
    ("name", "sides", "first"),
    [
        ("{}.aparc.annot", ("lh", "rh"), "unknown"),
        ("{}.own.annot", ("lh", "rh"), "V1"),
        ("tpl-fsaverage_hemi-{}_den-10k_dseg.label.gii", "LR", "???"),
        ("Glasser.{}.10k.label.gii", "LR", "Background+FreeSurfer_Defined_Medial_Wall"),
    ],
)
def test_each_hemisphere_has_its_own_regions(scene, bold, name, sides, first):
    for side, last in zip(sides, ("Broca", "rIFG"), strict=True):
        atlas = write_atlas(scene.folder / name.format(side), KEYS, [first, "M1", last])
    found = scene.extract(bold=bold[1], atlas=atlas, rois={"both": "atlas:M1_*"})
    left, right = SERIES
    expected = {"M1_L": left[2:5], "Broca": left[5:], "M1_R": right[2:5], "rIFG": right[5:]}
    expected["both"] = np.vstack(SERIES[:, 2:5])
    if first == "V1":
        expected |= {"V1_L": left[:2], "V1_R": right[:2]}
    assert set(found.series) == set(expected) and not found.warnings
    for region, vertices in expected.items():
        np.testing.assert_allclose(found.series[region], vertices.mean(axis=0), rtol=1e-6)


def test_a_change_in_the_other_hemisphere_is_noticed(scene, bold):
    for side in ("lh", "rh"):
        weights = write_series(scene.folder / f"{side}.pain.func.gii", SERIES[0, :, :1] - 100)
    for series in (SERIES[1], 2 * SERIES[1]):
        write_series(bold[1], series)
        found = scene.extract(bold=bold[0], rois={"pain": f"weights:{weights}"})
        expected = (SERIES[0, :, 0] - 100.0) @ (SERIES[0].astype(float) + series)
        np.testing.assert_allclose(found.series["pain"], expected, rtol=1e-6)


def test_files_that_freesurfer_wrote(tmp_path):
    (tmp_path / "lh.task.func.gii").symlink_to(NIBABEL_S_FILES / "task.func.gii")
    expected = nib.load(NIBABEL_S_FILES / "task.func.gii").agg_data()
    found = list(Series(tmp_path / "lh.task.func.gii").volumes())
    np.testing.assert_array_equal(np.transpose(found), expected)

    image = nib.load(path := NIBABEL_S_FILES / "rh.aparc.annot.gii")
    atlas, keys = read_surface_labels(path), image.agg_data()
    for key, name in image.labeltable.get_labels_as_dict().items():
        ours = [value for value, each in atlas.names.items() if each == name]
        assert np.array_equal(np.isin(atlas.values, ours), (keys == key) & (name != "unknown"))
    assert "no file of the other hemisphere" in atlas.remarks[0].message


def betas_of(cells, atlas):
    return region_betas(pd.DataFrame({"image": cells}), "image", atlas, min_coverage=0)


@pytest.mark.parametrize("nodes", [range(8), [7, 3, 5, 0, 1, 6, 2, 4], [2, 3, 5]])
def test_a_node_index_says_which_vertices_the_values_are_of(scene, nodes):
    nodes = np.array(nodes, np.int32)
    for side, series in zip(("lh", "rh"), SERIES, strict=True):
        arrays = [gifti.GiftiDataArray(nodes, "node index")]
        arrays += [gifti.GiftiDataArray(volume) for volume in series[nodes].T]
        gifti.GiftiImage(darrays=arrays).to_filename(path := scene.folder / f"b.{side}.gii")
        atlas = write_atlas(scene.folder / f"{side}.a.annot", KEYS, ["unknown", "a", "b"])
    expected = SERIES[1, nodes[KEYS[nodes] == 1]].mean(axis=0)
    np.testing.assert_allclose(betas_of([path] * 5, atlas)["a_R"], expected, rtol=1e-6)


def test_spm_keeps_a_gifti_s_values_in_another_file(scene, bold):
    array = (
        '<DataArray Intent="NIFTI_INTENT_NONE" DataType="NIFTI_TYPE_FLOAT32" Dimensionality="1" '
        'ArrayIndexingOrder="ColumnMajorOrder" Dim0="8" Encoding="ExternalFileBinary" '
        'Endian="LittleEndian" ExternalFileName="lh.beta.dat" ExternalFileOffset="0">'
        "<Data></Data></DataArray>"
    )
    path = scene.text("lh.beta.gii", f'<GIFTI Version="1.0" NumberOfDataArrays="1">{array}</GIFTI>')
    for values in SERIES[:, :, 0]:  # only the other file changes
        values.astype("<f4").tofile(path.with_suffix(".dat"))
        found = scene.extract(bold=bold[0], rois={"pain": f"weights:{path}"})
        np.testing.assert_allclose(found.series["pain"], values @ SERIES[0], rtol=1e-5)
    path.with_suffix(".dat").unlink()
    with pytest.raises(CmaError, match=r"lh\.beta\.dat"):
        scene.extract(bold=bold[0], rois={"pain": f"weights:{path}"})


@pytest.mark.parametrize("ending", ["mgh", "mgz"])
def test_freesurfer_s_betas_on_the_surface(scene, ending):
    for side, series in zip(("lh", "rh"), SERIES, strict=True):
        path = scene.folder / f"{side}.beta.{ending}"
        nib.MGHImage(series[:, None, None], np.eye(4)).to_filename(path)
        atlas = write_atlas(scene.folder / f"{side}.a.annot", KEYS, ["unknown", "a", "b"])
    table = betas_of([path] * 5, atlas)
    np.testing.assert_allclose(table[["b_L", "b_R"]].T, SERIES[:, 5:].mean(axis=1), rtol=1e-6)


@pytest.mark.parametrize("name", ["{}.a.annot", "fsaverage5/label/{}.a.label.gii"])
def test_freesurfer_s_atlas_does_not_fit_another_mesh_of_its_size(scene, name):
    (scene.folder / "fsaverage5/label").mkdir(parents=True)
    bold = write_series(scene.folder / "sub-01_hemi-L_space-onavg_bold.func.gii", SERIES[0])
    atlas = write_atlas(scene.folder / name.format("lh"), KEYS, ["unknown", "a", "b"])
    with pytest.raises(CmaError, match=r"mesh fsaverage.*, but the data are in onavg"):
        scene.extract(bold=bold, atlas=atlas)


def test_a_dlabel_s_medial_wall_is_no_region(scene):
    places = cifti2.BrainModelAxis.from_surface(np.arange(8), 8, "CortexLeft")
    names = {key: (x, (0, 0, 0, 1)) for key, x in enumerate(["???", "L_Medial_wall", "V1"])}
    atlas, betas = scene.folder / "a.dlabel.nii", scene.folder / "b.dscalar.nii"
    keys = KEYS[None].astype(np.float32)
    cifti2.Cifti2Image(keys, (cifti2.LabelAxis(["a"], [names]), places)).to_filename(atlas)
    cifti2.Cifti2Image(keys, (cifti2.ScalarAxis(["b"]), places)).to_filename(betas)
    assert list(betas_of([betas], atlas).select_dtypes(float)) == ["V1"]


FAULTS = {
    "same density": lambda bold: write_series(bold[1], SERIES[1, :7]),
    "5 volumes, but .* has 4": lambda bold: write_series(bold[1], SERIES[1, :, :4]),
    "damaged or cut short": lambda bold: bold[1].write_bytes(bold[1].read_bytes()[:-300]),
    "its content says CortexLeft": lambda bold: write_series(
        bold[1], SERIES[1], AnatomicalStructurePrimary="CortexLeft"
    ),
    "lh.a.annot: the image is damaged": lambda bold: write(bold[0].with_name("lh.a.annot"), "text"),
}


@pytest.mark.parametrize("message", FAULTS)
def test_files_that_do_not_fit_are_refused(scene, bold, message):
    for side in ("lh", "rh"):
        atlas = write_atlas(scene.folder / f"{side}.a.annot", KEYS, ["unknown", "a", "b"])
    FAULTS[message](bold)
    with pytest.raises(CmaError, match=message):
        scene.extract(bold=bold[0], atlas=atlas)


@pytest.mark.usefixtures("undrawn")
def test_a_study_gives_the_same_estimates_from_gifti_as_from_cifti(cli, study, tmp_path):
    labels = np.asanyarray(nib.load(atlas_of(study)).dataobj)
    names = ["???", "preSMA", "M1", "b1", "b2"]
    inside = {"L": np.isin(labels, (2, 3)), "R": np.isin(labels, (1, 4))}
    left, right = (
        cifti2.BrainModelAxis.from_surface(np.arange(x.sum()), int(x.sum()), name)
        for x, name in zip(inside.values(), ("CortexLeft", "CortexRight"), strict=True)
    )
    for path in list(study.rglob("*_bold.nii.gz")):
        data, stem = nib.load(path).get_fdata(dtype=np.float32), str(path).partition("_space-")[0]
        for side, voxels in inside.items():
            write_series(Path(f"{stem}_hemi-{side}_space-fsaverage5_bold.func.gii"), data[voxels])
        series = np.vstack([data[voxels] for voxels in inside.values()]).T
        image = cifti2.Cifti2Image(series, (cifti2.SeriesAxis(0, 2, len(series)), left + right))
        image.to_filename(f"{stem}_space-fsLR_den-91k_bold.dtseries.nii")
        for space in ("hemi-L_space-fsaverage5", "hemi-R_space-fsaverage5", "space-fsLR_den-91k"):
            write(Path(f"{stem}_{space}_bold.json"), {"RepetitionTime": 2, "StartTime": 1})
    for side, voxels in inside.items():
        annotation = write_atlas(tmp_path / f"{side.lower()}h.a.annot", labels[voxels], names)
    table = cifti2.LabelAxis(["a"], [{key: (x, (0, 0, 0, 1)) for key, x in enumerate(names)}])
    keys = np.concatenate([labels[voxels] for voxels in inside.values()])[None]
    cifti2.Cifti2Image(keys, (table, left + right)).to_filename(tmp_path / "a.dlabel.nii")

    question = [*QUESTION, "--methods", "kkb"]
    for atlas in (annotation, tmp_path / "a.dlabel.nii"):
        output = tmp_path / atlas.suffix[1:]
        assert cli(study, output, "participant", "--atlas", atlas).code == 0
        outcome = cli(study, output, "group", *question)
        assert (outcome.code, "missing" in outcome.out) == (0, False), outcome.err
    first, second = (read(only(tmp_path / x, "*_estimates.tsv")) for x in ("annot", "nii"))
    pd.testing.assert_frame_equal(first, second)
    assert only(tmp_path / "annot", "sub-01_task-stop_run-1_space-fsaverage5_desc-trials_betas.tsv")
