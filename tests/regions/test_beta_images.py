"""Single-trial beta images from other programs, against nilearn's masker and direct formulas."""

import contextlib
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel import cifti2
from nilearn.image import resample_to_img
from nilearn.maskers import NiftiLabelsMasker

import cma_neuro
from cma_neuro import CmaError, DataError, region_betas
from cma_neuro.cli import app, fit
from cma_neuro.interfaces import ExtractRegionBetas, FitMediation
from cma_neuro.simulate import Nuisances, Population, simulate_trials
from tests.helpers import atlas_of, only, read, values, write, write_image
from tests.regions.scene import AFFINE, LABELS, NAMES

BETAS = np.random.default_rng(1).normal(0.5, 2, (*LABELS.shape, 6)).astype(np.float32)
MEANS = np.transpose([BETAS[value == LABELS].mean(axis=0, dtype=float) for value in (1, 2, 3)])
#: Finer voxels, mirrored and shifted, so that no centre falls between two others.
OTHER_AFFINE = nib.affines.from_matvec(np.diag([-2.0, 2, 2]), [16.3, -12.4, -12.6])
OTHER_SHAPE = (17, 15, 14)


@pytest.fixture
def atlas(scene):
    scene.table("atlas.tsv")
    return scene.image("atlas.nii.gz")


def trials_of(scene, cells, **columns):
    return scene.text(
        "trials.tsv", pd.DataFrame({"trial": range(len(cells)), "image": cells} | columns)
    )


def one_each(scene, ending=".nii", betas=BETAS, kind=nib.Nifti1Image):
    names = [f"beta_{trial:04}{ending}" for trial in range(betas.shape[-1])]
    for trial, name in enumerate(names):
        kind(betas[..., trial], AFFINE).to_filename(scene.folder / name)
    return names


def as_afni_bucket(scene):
    return [scene.image("lss.nii", BETAS[:, :, :, None]).name] * 6


LAYOUTS = {
    "3D": one_each,
    "compressed": lambda scene: one_each(scene, ".nii.gz"),
    "NIfTI pairs": lambda scene: one_each(scene, ".img", kind=nib.Nifti1Pair),
    "SPM2's Analyze": lambda scene: one_each(scene, ".hdr", kind=nib.Spm2AnalyzeImage),
    "MGH": lambda scene: one_each(scene, ".mgz", kind=nib.MGHImage),
    "SPM's 3D with a number": lambda scene: [f"{name},1  " for name in one_each(scene)],
    "4D": lambda scene: [scene.image("all/betas.nii.gz", BETAS) and "all\\betas.nii.gz"] * 6,
    "4D with numbers": lambda scene: [
        f"{scene.image('betas.nii', np.concatenate([BETAS[..., ::-1], BETAS], 3))},{6 - trial}"
        for trial in range(6)
    ],
    "AFNI's 5D": as_afni_bucket,
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_each_row_its_own_volume(scene, atlas, layout):
    table = region_betas(trials_of(scene, LAYOUTS[layout](scene)), "image", atlas=atlas)
    assert list(table)[:-1] == ["trial", "image", *NAMES] and table["trial"].sum() == 15
    np.testing.assert_allclose(table[NAMES], MEANS, atol=1e-6)


@pytest.mark.parametrize(
    ("runs", "trials", "numbered", "stops"),
    [
        ("bbbaaa", [1, 2, 5, 1, 3, 4], False, False),
        ("aaabbb", [1, 3, 2, 1, 2, 3], False, True),
        ("ababab", [1, 1, 2, 2, 3, 3], False, True),
        ("aaabbb", [1, 3, 2, 1, 2, 3], True, False),
        (["run-1", "run-1", "run-10", "run-10", "run-2", "run-2"], [1, 2] * 3, False, True),
    ],
)
@pytest.mark.parametrize("empty", [{}, {"onset": "n/a"}])
def test_rows_that_take_volumes_out_of_their_trials_order(
    scene, atlas, runs, trials, numbered, stops, empty
):
    name = scene.image("betas.nii", BETAS).name
    cells = [f"{name},{number}" if numbered else name for number in range(1, 7)]
    columns = {"participant": "p", "run": list(runs), "trial": trials} | empty
    refusal = pytest.raises(DataError, match=r"betas\.nii are not in the order")
    with refusal if stops else contextlib.nullcontext():
        region_betas(trials_of(scene, cells, **columns), "image", atlas)


@pytest.mark.parametrize("name", ["example4d+orig.HEAD", "scaled+tlrc.HEAD", "example4d.nii.gz"])
def test_files_that_afni_and_fsl_wrote(scene, name):
    path = Path(nib.__file__).parent / "tests/data" / name
    image = nib.load(path)
    data = image.get_fdata()
    mask = (data != 0).all(axis=3) & (data[..., 0] >= np.median(data[..., 0]))
    trials = pd.DataFrame({"image": [path] * data.shape[3]})
    rois = {"bright": scene.image("mask.nii", mask.astype(np.uint8), image.affine)}
    found = region_betas(trials, "image", rois=rois)["bright"]
    np.testing.assert_allclose(found, data[mask].mean(axis=0), rtol=1e-6)


@pytest.mark.parametrize("outside", [np.nan, 0])
@pytest.mark.filterwarnings("ignore:The data cover", "ignore::UserWarning:nilearn")
def test_means_and_signatures_match_nilearn_on_another_grid(scene, outside):
    rng = np.random.default_rng(0)
    inside = rng.random(LABELS.shape) < 0.8
    betas = scene.image("betas.nii.gz", np.where(inside[..., None], BETAS, np.float32(outside)))
    atlas = scene.image("atlas.nii", rng.integers(0, 4, OTHER_SHAPE, np.int16), OTHER_AFFINE)
    weights = scene.image("weights.nii", rng.normal(size=OTHER_SHAPE), OTHER_AFFINE)
    table = region_betas(
        trials_of(scene, [betas.name] * 6),
        "image",
        atlas,
        {"pain": f"weights:{weights}"},
        min_coverage=0,
    )

    mask = nib.Nifti1Image(inside.astype(np.uint8), AFFINE)
    masker = NiftiLabelsMasker(atlas, mask_img=mask, standardize=None)
    expected = masker.fit_transform(nib.Nifti1Image(BETAS, AFFINE))
    np.testing.assert_allclose(table[["label1", "label2", "label3"]], expected, atol=1e-5)
    # nilearn would blank the outer half of the voxels at the rim.
    padded = np.pad(BETAS * inside[..., None], ((1, 1), (1, 1), (1, 1), (0, 0)))
    wider = nib.Nifti1Image(padded, AFFINE @ nib.affines.from_matvec(np.eye(3), [-1, -1, -1]))
    on_map = resample_to_img(wider, weights, interpolation="nearest").get_fdata()
    expected = np.tensordot(nib.load(weights).get_fdata(), on_map, 3)
    np.testing.assert_allclose(table["pain"], expected, atol=1e-4)


def test_what_counts_as_no_data(scene, atlas):
    betas, (x, y, z) = BETAS.copy(), np.nonzero(LABELS == 1)
    betas[x[0], y[0], z[0], 0] = 0  # a value, since the voxel has others
    betas[x[1], y[1], z[1], 1] = np.nan  # missing from this image alone
    betas[x[2], y[2], z[2], :3] = 0  # outside the first participant's mask
    betas[x[:20], y[:20], z[:20], 4] = np.nan
    betas[..., 5] = np.nan
    cells = [*one_each(scene, betas=betas), None]
    weights = scene.image("weights.nii", np.where(LABELS == 1, -3.0, LABELS == 2))
    trials = trials_of(scene, cells, participant=list("aaabbbb"))
    with pytest.warns(UserWarning) as said:
        table = region_betas(trials, "image", atlas, {"pain": f"weights:{weights}"})

    expected = betas[x, y, z].astype(float)
    expected[2, :3] = np.nan
    np.testing.assert_allclose(table["preSMA"][:4], np.nanmean(expected[:, :4], axis=0))
    assert table["preSMA"][4:].isna().all() and table["M1"].isna().tolist() == [0] * 5 + [1, 1]
    assert table.attrs["coverage"]["pain"] == pytest.approx((3 * 7 + 27) / (4 * 27), abs=1e-4)
    assert "No beta for 1 trial whose image holds only NaN and 0" in str(said[0].message)
    assert "44% of the weight of the signature pain" in str(said[1].message)
    assert "coverage: pain in 1 image, preSMA in 1 image." in str(said[2].message)


def test_an_image_or_a_region_of_zeros_is_no_beta(scene, atlas):
    betas = BETAS.copy()
    betas[..., 1], betas[LABELS == 2, 4] = 0, 0
    expected = MEANS.copy()
    expected[1], expected[4, 1] = np.nan, np.nan
    with pytest.warns(UserWarning, match="No betas? for"):
        table = region_betas(trials_of(scene, one_each(scene, betas=betas)), "image", atlas)
    np.testing.assert_allclose(table[NAMES], expected, atol=1e-6)


@pytest.mark.parametrize(("n_air", "n_trials"), [(1, 8), (5, 40)])
def test_voxels_of_air_are_left_out_but_not_those_that_respond_strongly(
    scene, atlas, n_air, n_trials
):
    rng = np.random.default_rng(0)
    betas = rng.normal(size=(*LABELS.shape, n_trials))
    left, right = (np.transpose(np.nonzero(value == LABELS)) for value in (1, 2))
    betas[tuple(left[:n_air].T)] *= 20
    betas[tuple(right[:5].T)] += 20 * rng.normal(size=n_trials)
    trials = trials_of(scene, [scene.image("betas.nii", betas)] * n_trials)
    with pytest.warns(UserWarning, match=f"times the noise .*: up to {n_air} of preSMA.$"):
        table = region_betas(trials, "image", atlas)
    for name, voxels in {"preSMA": left[n_air:], "M1": right}.items():
        np.testing.assert_allclose(table[name], betas[tuple(voxels.T)].mean(axis=0), atol=1e-5)


def test_each_participant_may_have_a_grid_with_regions_of_their_own(scene):
    for subject, step in (("01", 1), ("02", -1)):
        scene.image(f"{subject}/betas.nii", BETAS[::step, : 6 + step])
        scene.image(f"{subject}/mask.nii", (LABELS == 1)[::step, : 6 + step].astype(np.uint8))
    people = np.repeat(["01", "02"], 6)
    trials = trials_of(scene, [f"{x}/betas.nii" for x in people], participant=people)
    table = region_betas(trials, "image", rois={"own": scene.folder / "{subject}/mask.nii"})
    np.testing.assert_allclose(table["own"], np.tile(MEANS[:, 0], 2), atol=1e-6)


def test_a_label_that_only_a_later_participant_has_takes_no_other_s_place(scene):
    for subject, labels in (("01", LABELS), ("02", np.array([0, 2, 4, 0], np.int16)[LABELS])):
        scene.image(f"{subject}/betas.nii", BETAS + np.float32(subject) * BETAS[::-1] ** 2)
        scene.image(f"{subject}/atlas.nii", labels)
    people = np.repeat(["01", "02"], 6)
    columns = {"participant": people, "treatment": [0, 1] * 6}
    trials = trials_of(scene, [f"{x}/betas.nii" for x in people], **columns)
    atlas, rois = scene.folder / "{subject}/atlas.nii", {"same": "atlas:2"}
    table = region_betas(trials, "image", atlas, rois)
    assert list(table.filter(like="label")) == ["label1", "label2", "label3", "label4"]
    table["same"] += np.random.default_rng(0).normal(size=12)
    with pytest.raises(DataError, match="--accept overlap"):
        cma_neuro.fit(table, mediator="same", outcome="label2", methods="kkb")


@pytest.mark.parametrize(
    ("name", "shift", "stops"),
    [
        ("b.nii", 3, False),
        ("b.nii", 1, True),
        ("space-MNI_b.nii", 1, False),
        ("b+orig.nii", 0, True),
    ],
)
def test_one_atlas_serves_grids_that_are_shown_to_be_in_one_space(scene, atlas, name, shift, stops):
    moved = AFFINE + shift * np.outer([0, 0, 1, 0], [0, 0, 0, 1])
    second = scene.image(f"2/{name}", BETAS[:, :, shift // 3 :], moved)
    cells = np.repeat([scene.image(f"1/{name}", BETAS), second], 6)
    trials = trials_of(scene, cells, participant=np.repeat([1, 2], 6))
    with pytest.raises(DataError, match="--accept spaces") if stops else contextlib.nullcontext():
        table = region_betas(trials, "image", atlas)
        np.testing.assert_allclose(table[NAMES], np.tile(MEANS, (2, 1)), atol=1e-6)


def test_cifti_betas_with_an_atlas_and_a_signature(scene):
    places = cifti2.BrainModelAxis.from_surface(np.arange(LABELS.size), 600, "CortexLeft")
    flat, weights = BETAS.reshape(-1, 6), np.linspace(-1, 2, LABELS.size)
    names = {key: (name, (0, 0, 0, 1)) for key, name in enumerate(["???", *NAMES])}
    files = {
        "betas.dscalar.nii": (flat.T, cifti2.ScalarAxis(list("abcdef")), places),
        "weights.dscalar.nii": (weights[None, ::-1], cifti2.ScalarAxis(["w"]), places[::-1]),
        "atlas.dlabel.nii": (LABELS.reshape(1, -1), cifti2.LabelAxis(["a"], [names]), places),
    }
    for name, (data, *axes) in files.items():
        cifti2.Cifti2Image(data, axes).to_filename(scene.folder / name)
    rois = {"pain": f"weights:{scene.folder}/weights.dscalar.nii"}
    trials = trials_of(scene, ["betas.dscalar.nii"] * 6)
    table = region_betas(trials, "image", scene.folder / "atlas.dlabel.nii", rois)
    np.testing.assert_allclose(table[[*NAMES, "pain"]], np.c_[MEANS, weights @ flat], atol=1e-5)
    assert table.attrs["coverage"]["pain"] == 1


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["3d.nii", "absent.nii"], r"absent\.nii: does not exist.* line 3 of"),
        (["3d.nii", "cut.nii.gz"], r"cut\.nii\.gz: the image is damaged.* line 3 of"),
        (["3d.nii", "checksum.nii.gz"], r"checksum\.nii\.gz: the image is damaged.* line 3 of"),
        (["3d.nii", "text.nii"], r"text\.nii: the image is damaged.* line 3 of"),
        (["3d.nii", "moved.nii"], r"moved\.nii: the image in line 3 of .* another grid than .*3d"),
        (["3d.nii", *["4d.nii"] * 5], r"4d\.nii: it has 6 volumes, but .* 5 rows, .* line 3 of"),
        (["3d.nii", "3d.nii"], r"3d\.nii: it has 1 volume, but is named in 2 rows"),
        (["4d.nii,1", "4d.nii,7"], r"4d\.nii: it has 6 volumes, but line 3 .* volume 7"),
        (["4d.nii,0", "4d.nii,1"], r"4d\.nii: line 2 .* count from 1"),
        (["4d.nii,2", "4d.nii,2"], r"4d\.nii: line 2 .* line 3 .* both name its volume 2"),
        (["4d.nii,2", "4d.nii"], "one with a volume's number and one without"),
        (["n/a", ""], "names no image"),
        (["empty.nii"], "only NaN and 0"),
    ],
)
def test_an_error_names_the_file_and_the_row(scene, atlas, cells, message):
    scene.image("4d.nii", BETAS)
    scene.image("3d.nii", BETAS[..., 0])
    scene.image("empty.nii", BETAS[..., 0] * np.nan)
    scene.image("moved.nii", BETAS[..., 0], AFFINE + np.eye(4, k=3))
    scene.text("text.nii", "no image")
    packed = scene.image("whole.nii.gz", BETAS[..., 0]).read_bytes()
    (scene.folder / "cut.nii.gz").write_bytes(packed[:-200])
    (scene.folder / "checksum.nii.gz").write_bytes(packed[:-8] + bytes(4) + packed[-4:])
    with pytest.raises(CmaError, match=message):
        region_betas(trials_of(scene, cells), "image", atlas)


def test_a_region_may_not_replace_a_column_or_be_in_another_space(scene, atlas):
    with pytest.raises(CmaError, match="the region 'M1' has"):
        region_betas(trials_of(scene, one_each(scene), M1=1), "image", atlas)
    named = {"mask": scene.image("tpl-MNI152NLin6Asym_mask.nii", np.ones_like(LABELS))}
    freely, strictly = (scene.image(x, BETAS) for x in ("sub-1_b.nii", "sub-1_space-T1w_b.nii"))
    assert len(region_betas(trials_of(scene, [freely] * 6), "image", rois=named)) == 6
    with pytest.raises(DataError, match="its name says that it is in MNI152NLin6Asym"):
        region_betas(trials_of(scene, [strictly] * 6), "image", rois=named)


QUESTION = ["--treatment", "trial_type", "--treated", "stop", "--outcome", "M1"]
QUESTION += ["--methods", "kkb", "--n-boot", "0"]


@pytest.mark.parametrize("mediator", ["pain", "voxels"])
@pytest.mark.usefixtures("undrawn")
def test_a_study_s_own_beta_images_give_its_estimates(cli, simulated, own_betas, mediator):
    """Without scaling and whitening, which differ between voxels, the trial model is linear."""
    output, regions, trials = own_betas
    question = [*QUESTION, "--mediator", mediator, "--name", mediator]
    assert cli(simulated, output, "group", *question).code == 0
    ours = trials.parent / "from images"
    arguments = [trials, ours, "--image-column", "image", *regions, *question, "--nprocs", "1"]
    outcome = cli(*arguments, main=fit.main)
    assert "Images: 300 of 300 done" in outcome.err
    first, second = (read(only(x, f"*{mediator}_estimates.tsv")) for x in (output, ours))
    pd.testing.assert_frame_equal(first, second, rtol=1e-4, atol=1e-5)
    if mediator == "voxels":
        first, second = (nib.load(only(x, "*stat-AB_*.nii.gz")).get_fdata() for x in (output, ours))
        np.testing.assert_allclose(first, second, atol=1e-5)
        assert first.any()
    else:
        assert "at least 100% of its absolute weight" in only(ours, "*pain_report.html").read_text()
    assert "Images:" not in cli(*arguments, main=fit.main).err


@pytest.fixture(scope="module")
def own_betas(simulated, tmp_path_factory):
    """The study's output with beta series, its regions' options, and a table that names those."""
    folder, atlas = tmp_path_factory.mktemp("own"), nib.load(atlas_of(simulated))
    labels = atlas.get_fdata()
    weights = write_image(folder / "pain.nii", (labels == 1) - 0.4 * (labels == 3), atlas.affine)
    regions = ["--atlas", str(atlas_of(simulated)), "--roi", f"pain=weights:{weights}"]
    linear = ["--scaling", "none", "--ar-order", "0", "--save-beta-series", "--nprocs", "1"]
    assert app.main([str(simulated), str(folder / "out"), "participant", *regions, *linear]) == 0
    tables = []
    for path in sorted(folder.rglob("*_betas.tsv")):
        image = str(path.relative_to(folder)).replace("betas.tsv", "betaseries.nii.gz")
        table = read(path)[["participant", "run", "onset", "trial_type"]]
        tables.append(table.assign(image=[f"{image},{x + 1}" for x in table.index]))
    shuffled = pd.concat(tables).sample(frac=1, random_state=0)
    return folder / "out", regions, write(folder / "trials.tsv", shuffled)


def test_the_interface_feeds_a_fit_and_notices_a_changed_image(simulated, own_betas, tmp_path):
    folder = Path(shutil.copytree(own_betas[2].parent, tmp_path / "copy"))
    extract = ExtractRegionBetas(
        trial_file=folder / "trials.tsv",
        image_column="image",
        atlas=atlas_of(simulated),
        output_dir=tmp_path / "out",
    )
    question = {"treatment": "trial_type", "treated": "stop", "outcome": "M1", "n_boot": 0}

    def effect():
        betas = extract.run(cwd=tmp_path).outputs.betas_file
        job = FitMediation(trial_files=betas, mediator="preSMA", methods="kkb", **question)
        return values(read(job.run(cwd=tmp_path).outputs.estimates_file), "kkb")["A"]

    before = effect()
    for path in folder.rglob("*_betaseries.nii.gz"):
        image = nib.load(path)
        write_image(path, -2 * image.get_fdata(dtype=np.float32), image.affine)
    assert effect() == pytest.approx(-2 * before, rel=1e-5)


def test_regions_need_an_image_column(cli, scene, atlas):
    outcome = cli(trials_of(scene, ["a"]), scene.folder / "out", "--atlas", atlas, main=fit.main)
    assert (outcome.code, "--image-column" in outcome.err) == (2, True)


def test_a_dry_run_checks_the_headers_and_writes_nothing(cli, own_betas, tmp_path):
    _, regions, trials = own_betas
    options = [tmp_path / "out", "--image-column", "image", *regions, *QUESTION, "--dry-run"]
    outcome = cli(trials, *options, "--mediator", "pain", main=fit.main)
    assert "Would read 300 beta images" in outcome.out and not (tmp_path / "out").exists()
    wrong = write(trials.with_name("wrong.tsv"), trials.read_text().replace(",30\n", ",31\n"))
    assert "asks for volume 31" in cli(wrong, *options, "--mediator", "pain", main=fit.main).err


def test_quiet_maps_the_voxels_that_act_as_it_would_search_them(tmp_path, cli):
    """One voxel is the mediator, 45 are the atlas's regions, and all the others only follow."""
    population = Population(0.8, 1.5, 0.2, 0.45, (0, 0.01, 0.02), (0, 0.01, 0.02), (1, 1), 0.5)
    nuisances = Nuisances(unmoved_regions=25)
    trials = simulate_trials(population, 14, 2, 50, n_background=63, nuisances=nuisances)
    voxels = trials.filter(regex="^(mediator|region)")
    write_image(tmp_path / "betas.nii", voxels.to_numpy(np.float32).T.reshape(4, 4, 4, -1))
    labels = np.arange(64, dtype=np.int16).reshape(4, 4, 4)
    atlas = write_image(tmp_path / "atlas.nii", np.where(labels <= 45, labels, 0).astype(np.int16))
    table = trials.drop(columns=voxels.columns).assign(image="betas.nii")
    table.to_csv(tmp_path / "trials.csv", index=False)
    arguments = ["--image-column", "image", "--atlas", atlas, "--mediator", "voxels"]
    outcome = cli(tmp_path / "trials.csv", tmp_path / "out", *arguments, main=fit.main)
    assert outcome.code == 0, outcome.err
    assert "The top estimates run high" in outcome.out

    def mapped(statistic):
        path = only(tmp_path / "out", f"*method-quiet_stat-{statistic}_statmap.nii.gz")
        return nib.load(path).get_fdata().ravel()

    background = list(voxels.columns[1:46])
    search = cma_neuro.fit(trials, mediator="all", background=background, methods="quiet", n_boot=0)
    rows = search.estimates.set_index(["parameter", "mediator"])
    outside = [0, *range(46, 64)]
    for statistic, expected in (
        ("B", rows.loc["B", "estimate"]),
        ("z", rows.loc["AB_product", "z"]),
    ):
        assert mapped(statistic)[outside] == pytest.approx(
            expected[voxels.columns[outside]], abs=1e-3
        )
    assert list(np.flatnonzero(mapped("pfdr") <= 0.05)) == [0]
    assert "cannot be told from its neighbours" in " ".join(outcome.out.split())
