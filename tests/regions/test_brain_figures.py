"""Glass brains and surfaces: when they are drawn, and that each region lands in its place."""

import base64
import io
import re
import shutil
import subprocess
import sys

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.image import imread
from nibabel import cifti2, gifti
from scipy.spatial import ConvexHull

from cma_neuro.bids.derivatives import GroupOutputs
from cma_neuro.errors import DataError
from cma_neuro.figures import brain
from cma_neuro.figures.style import svg_bytes
from cma_neuro.group.inputs.run_tables import run_tables
from cma_neuro.regions.images import Grid
from cma_neuro.regions.spaces import Space, is_mni_brain
from cma_neuro.regions.surfaces import Mesh, find_meshes
from cma_neuro.reporting.job import ReportJob
from cma_neuro.reporting.study_figures import StudyFiles
from cma_neuro.simulate.brains import ellipsoid_brain, parcelled_brain
from tests.helpers import QUESTION, atlas_of, only, write

N_VERTICES = 40
SIZES = {"left": N_VERTICES, "right": N_VERTICES}
_points = np.random.default_rng(0).normal(size=(N_VERTICES, 3))
POINTS = 50 * _points / np.linalg.norm(_points, axis=1, keepdims=True)
FACES = ConvexHull(POINTS).simplices


def grid(shape, sizes, origin):
    return Grid(shape, tuple(nib.affines.from_matvec(np.diag(sizes), origin).ravel()))


FSL = grid((91, 109, 91), (-2, 2, 2), (90, -126, -72))


@pytest.mark.parametrize(
    ("space", "voxels", "expected"),
    [
        ("MNI152NLin6Asym", FSL, True),
        ("MNI152NLin2009cAsym", grid((65, 77, 49), (3, 3, 4), (-96, -132, -78)), True),
        ("MNI152", grid((53, 63, 52), (-3, 3, 3), (78, -112, -70)), True),  # SPM12's
        ("MNI152", grid((79, 95, 68), (-2, 2, 2), (78, -112, -50)), True),  # SPM8's
        ("T1w", FSL, False),
        ("MNIPediatricAsym+2", FSL, False),
        (None, FSL, False),
        *(("MNI152NLin2009cAsym", ellipsoid_brain(x, ["a"]).grid, False) for x in (4, 12, 20)),
    ],
)
def test_only_mni_data_go_on_the_mni_outline(space, voxels, expected):
    assert is_mni_brain(space and Space.parse(space), voxels) is expected


def test_the_simulated_hemispheres_do_not():
    assert not is_mni_brain(Space("MNI152NLin2009cAsym"), parcelled_brain(8, 44)[0].grid)


def pixels(figure):
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].astype(int)


def across(image, colour):
    """Where the red or the blue pixels are on average, from 0 at the left to 1 at the right."""
    red = image[..., 0] - image[..., 2]
    return np.nonzero((red if colour == "red" else -red) > 40)[1].mean() / image.shape[1]


@pytest.mark.parametrize("direction", [1, -1])
def test_slices_cut_through_the_peak_with_left_on_the_left_and_the_top_up(direction):
    voxels = grid((9, 10, 11), (4 * direction, 4, 4), (-16 * direction, -20, -20))
    peak = np.array([-12, 8, 16])
    values = (voxels.millimetres(np.arange(voxels.size)) == peak).all(axis=1) * 5.0
    z = nib.Nifti1Image(values.reshape(voxels.shape, order="F"), voxels.affine)
    background = nib.Nifti1Image(np.ones((18, 20, 22)), voxels.affine @ np.diag([0.5] * 3 + [1]))
    views = brain.plot_statistic(background, {"nc": z}, peak).axes[0].child_axes
    places = [np.argwhere(view.images[1].get_array().filled(0)).mean(axis=0) for view in views]
    x, y, height = (peak - [-16 if direction == 1 else -18, -20, -20]) / 2
    np.testing.assert_allclose(places, [[height, y], [height, x], [y, x]], atol=1)
    assert views[0].images[1].origin == "lower"


@pytest.mark.parametrize("direction", [1, -1])
def test_a_glass_brain_keeps_signs_and_has_left_on_the_left(direction):
    voxels = grid((19, 22, 19), (10 * direction, 10, 10), (-90 * direction, -126, -72))
    x, y, z = voxels.millimetres(np.arange(voxels.size)).T.reshape(3, *voxels.shape, order="F")
    values = np.where((abs(abs(x) - 40) < 15) & (abs(y) < 15) & (abs(z - 20) < 15), -np.sign(x), 0)

    def draw():
        image = nib.Nifti1Image(2.5 * values, voxels.affine)
        return brain.plot_statistic(image, {"nc": image}, None, glass=True)

    image = pixels(figure := draw())
    for view in figure.axes[-4:-1]:
        box = view.get_window_extent()
        if {text.get_text() for text in view.texts} == {"L", "R"}:
            panel = image[:, int(box.x0) : int(box.x1)]
            assert across(panel, "red") < 0.4 < 0.6 < across(panel, "blue")
    assert sum(bool(view.texts) for view in figure.axes[-4:-1]) == 2
    if direction == 1:
        assert svg_bytes(draw()) == svg_bytes(draw())
    assert not sys.modules["matplotlib.pyplot"].get_fignums()


def study_files(folder):
    estimates = only(folder, "*_estimates.tsv")
    return StudyFiles(GroupOutputs.from_estimates(estimates), run_tables(folder.rglob("*.tsv")))


def report_again(folder):
    (report := only(folder, "*_report.html")).unlink()
    ReportJob(only(folder, "*_estimates.tsv"), folder).run()
    return report.read_text()


def test_a_report_has_a_glass_brain_once_its_grid_holds_the_mni_brain(analysed, tmp_path):
    assert "glass brain" not in only(analysed, "*_report.html").read_text()
    folder = shutil.copytree(analysed, tmp_path / "out")
    for path in folder.rglob("*.nii.gz"):
        image = nib.load(path)
        padded = np.pad(np.asarray(image.dataobj), [(3, 3)] * 3 + [(0, 0)] * (image.ndim - 3))
        shift = nib.affines.from_matvec(np.eye(3), [-3] * 3)
        nib.Nifti1Image(padded, image.affine @ shift).to_filename(path)
    assert "Regions on a glass brain" in report_again(folder)
    figure = study_files(folder).draw_search({"nc": pd.Series({"preSMA": -3, "M1": 1.9})}, "M1")
    views = figure.axes[-4:-1]
    assert {x for view in views for x in view.images[0].get_array().compressed()} == {-3}


def write_meshes(folder, name, n_vertices=N_VERTICES):
    points = np.resize(POINTS, (n_vertices, 3)).astype(np.float32)
    arrays = [
        gifti.GiftiDataArray(points, "pointset"),
        gifti.GiftiDataArray(FACES.astype(np.int32), "triangle"),
    ]
    folder.mkdir(parents=True, exist_ok=True)
    for side in "LR":
        gifti.GiftiImage(darrays=arrays).to_filename(folder / f"{name.format(side)}.surf.gii")


def test_which_meshes_are_taken(tmp_path):
    bold = tmp_path / "sub-01/ses-2/func/sub-01_ses-2_task-x_space-fsLR_den-91k_bold.dtseries.nii"

    def found():
        return [x.source for x in find_meshes(SIZES, tmp_path / "a.dlabel.nii", bold).values()]

    anat = tmp_path / "sub-01/ses-1/anat"
    write_meshes(anat, "sub-01_hemi-{}_inflated")  # the participant's own vertices
    write_meshes(tmp_path, "S1200.{}.sphere")
    write_meshes(tmp_path, "S1200.{}.inflated.164k", N_VERTICES + 1)
    assert found() == []
    write_meshes(anat, name := "sub-01_hemi-{}_space-fsLR_den-32k_midthickness")
    assert found() == [f"{name.format(side)}.surf.gii" for side in "LR"]
    write_meshes(tmp_path, "S1200.{}.inflated.32k")
    assert found() == [f"S1200.{side}.inflated.32k.surf.gii" for side in "LR"]
    for text in ("", "<GIFTI", "<a/>", "<GIFTI></GIFTI>"):
        write(tmp_path / "S1200.R.inflated.32k.surf.gii", text)
        with pytest.raises(DataError, match=r"S1200\.R\.inflated\.32k"):
            found()


@pytest.mark.parametrize(("space", "count"), [("fsaverage5", 2), ("fsLR", 0)])
def test_nilearns_mesh_serves_only_its_own_space(tmp_path, space, count):
    bold = tmp_path / f"sub-01/func/sub-01_task-x_space-{space}_bold.dtseries.nii"
    sizes = dict.fromkeys(SIZES, 10_242)
    assert len(find_meshes(sizes, tmp_path / "a.dlabel.nii", bold)) == count


def test_each_hemisphere_is_drawn_on_its_own_side():
    meshes = dict.fromkeys(SIZES, Mesh(POINTS, FACES, ""))
    values = {"left": np.full(N_VERTICES, 2.5), "right": np.full(N_VERTICES, -2.5)}
    image = pixels(brain.plot_surface_statistic(meshes, values, "z"))[
        :350
    ]  # without the colour bar
    assert across(image, "red") < 0.4 < 0.6 < across(image, "blue")


def test_a_cifti_study_is_drawn_once_it_has_a_mesh(cli, study, tmp_path):
    labels = np.asanyarray(nib.load(atlas_of(study)).dataobj)
    vertices = {"CortexRight": [7, 3, 30], "CortexLeft": [2, 39]}  # of preSMA, and of M1
    right, left = (
        cifti2.BrainModelAxis.from_surface(x, N_VERTICES, y) for y, x in vertices.items()
    )
    for bold in list(study.rglob("sub-01*_bold.nii.gz")):
        data = nib.load(bold).get_fdata(dtype=np.float32)
        series = np.vstack([data[labels == 1][:3], data[labels == 2][:2]]).T
        stem = bold.name.partition("_space")[0] + "_space-fsLR_den-91k_bold"
        image = cifti2.Cifti2Image(series, (cifti2.SeriesAxis(0, 2, len(series)), right + left))
        image.to_filename(bold.with_name(f"{stem}.dtseries.nii"))
        write(bold.with_name(f"{stem}.json"), {"RepetitionTime": 2, "StartTime": 1})
    table = {value: (name, (1, 1, 1, 1)) for value, name in enumerate(["???", "a", "M1", "b"])}
    axes = cifti2.LabelAxis(["atlas"], [table]), left + right
    atlas, out = tmp_path / "atlas.dlabel.nii", tmp_path / "out"
    cifti2.Cifti2Image(np.array([[2.0, 2, 1, 3, 1]]), axes).to_filename(atlas)
    options = ["--atlas", atlas, "--roi", "preSMA=atlas:a,b", *QUESTION, "--methods", "kkb"]
    options += ["--participant-label", "01", "--n-boot", 0]

    assert cli(study, out, "all", *options).code == 0
    assert "No mesh of 40 vertices was found" in only(out, "*_report.html").read_text()
    for subject in study.glob("derivatives/fmriprep/sub-*"):
        write_meshes(subject / "anat", subject.name + "_hemi-{}_space-fsLR_den-32k_midthickness")
    assert "Regions on the cortex" in report_again(out)
    assert only(out, "*_regions.svg").stat().st_size < 300_000

    painted = study_files(out).cortex.paint(pd.Series({"b": -3, "preSMA": 2, "M1": 1}))
    assert {side: {x: z[x] for x in np.flatnonzero(z)} for side, z in painted.items()} == {
        "left": {2: 1, 39: 1},
        "right": {3: -3, 7: 2, 30: 2},
    }
    assert study_files(out).draw_search({"kkb": pd.Series({"b": 2.0})}, "b") is not None
    assert study_files(out).draw_search({"kkb": pd.Series({"thalamus": 2.0})}, "b") is None
    cifti2.Cifti2Image(np.array([[1.0, 1, 2, 3, 2]]), axes).to_filename(atlas)
    assert "has moved or changed" in study_files(out).why_no_cortex


def test_nothing_else_loads_nilearn(simulated, tmp_path):
    """Neither importing any module does, nor the participant level."""
    arguments = [simulated, tmp_path, "participant", "--atlas", atlas_of(simulated)]
    arguments += ["--participant-label", "01", "--nprocs", 1]
    script = f"""
import pkgutil, sys, importlib, cma_neuro
for module in pkgutil.walk_packages(cma_neuro.__path__, "cma_neuro."):
    importlib.import_module(module.name)
assert cma_neuro.cli.app.main({list(map(str, arguments))}) == 0
assert not {{"nilearn", "sklearn"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_viewer_shows_a_background_that_is_only_a_mask():
    mask = np.zeros((9, 9, 9), np.float32)
    mask[2:7, 2:7, 2:7] = 1
    background, z = (nib.Nifti1Image(values, np.eye(4)) for values in (mask, 4 * mask))
    page = brain.render_viewer(background, z, np.full(3, 4.0))
    sprite = re.search(r'id="spriteImg[^>]*?base64,([^"]+)', page)[1]
    assert len(np.unique(imread(io.BytesIO(base64.b64decode(sprite)))[..., 0])) > 1
