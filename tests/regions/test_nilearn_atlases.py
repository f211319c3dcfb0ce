"""Atlas objects, as nilearn's own fetchers make them from tiny files in place of downloads."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn import datasets
from sklearn.utils import Bunch

from cma_neuro.errors import DataError, OutputError, UsageError
from cma_neuro.interfaces import ExtractROITimeSeries
from cma_neuro.settings import RegionSettings
from cma_neuro.workflows import init_run_wf
from tests.helpers import read
from tests.regions.scene import AFFINE, DATA, LABELS, NAMES, Extracted

FSL = "space-MNI152NLin6Asym"
PERCENT = np.stack([(value == LABELS) * 80 for value in (1, 2, 3)], axis=-1).astype(np.int16)
IMAGE = nib.Nifti1Image(LABELS, AFFINE)


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def fetch(scene, monkeypatch):
    """Calls a fetcher, whose downloads are `files`."""

    def run(name, files, *arguments, **options):
        monkeypatch.setattr(datasets.atlas, "fetch_files", lambda *_, **__: list(map(str, files)))
        fetcher = getattr(datasets, f"fetch_atlas_{name}")
        return fetcher(*arguments, data_dir=scene.folder / "nilearn", verbose=0, **options)

    return run


def rows(form, names=NAMES, first=1):
    return "".join(form.format(index, name) for index, name in enumerate(names, first))


def fsl_xml(scene, names=NAMES):
    return scene.text("fsl.xml", f"""<a>{rows('<label index="{}">{}</label>', names, 0)}</a>""")


def test_schaefer(scene, fetch):
    files = [scene.text("a.txt", rows("{}\t{}\t1\t2\t3\t0\n")), scene.image("a.nii.gz")]
    assert scene.extract(FSL, atlas=fetch("schaefer_2018", files)).names_labels(NAMES)


@pytest.mark.parametrize(("kind", "values"), [("maxprob-thr25", LABELS), ("prob", PERCENT)])
def test_harvard_oxford_is_in_memory_and_lists_the_background(scene, fetch, kind, values):
    # Stored from right to left, as FSL's are; nilearn turns it round.
    mirrored = AFFINE @ nib.affines.from_matvec(np.diag([-1, 1, 1]), [len(values) - 1, 0, 0])
    files = [scene.image("a.nii.gz", values[::-1], mirrored), fsl_xml(scene)]
    atlas = fetch("harvard_oxford", files, f"cort-{kind}-2mm")
    assert scene.extract(FSL, atlas=atlas).names_labels(NAMES)


@pytest.mark.parametrize(("kind", "values"), [("maxprob-thr25", LABELS), ("prob", PERCENT)])
def test_juelich_is_not_the_file_that_it_names(scene, fetch, kind, values):
    files = [scene.image("a.nii.gz", values), fsl_xml(scene, ["GM M1 L", "GM M1 R", "GM Area"])]
    found = scene.extract(atlas=fetch("juelich", files, f"{kind}-2mm"))
    assert found.holds("GM M1", np.isin(LABELS, [1, 2]))
    assert found.holds("GM Area", LABELS == 3)


@pytest.mark.parametrize(
    ("kind", "values"), [("deterministic", LABELS), ("probabilistic", PERCENT)]
)
def test_pauli_lists_the_background_of_one_kind_only(scene, fetch, kind, values):
    files = [scene.image("a.nii.gz", values), scene.text("a.txt", rows("{} {}\n", first=0))]
    assert scene.extract(atlas=fetch("pauli_2017", files, kind)).names_labels(NAMES)


def test_aal_numbers_its_labels_with_gaps_and_in_any_order(scene, fetch):
    codes = np.array([0, 2002, 2001, 4101], np.int16)
    text = "".join(f"x\t{name}\t{code}\n" for name, code in zip(NAMES, codes[1:], strict=True))
    atlas = fetch("aal", [scene.image("a.nii", codes[LABELS]), scene.text("a.txt", text)], "SPM8")
    found = scene.extract(atlas=atlas, region_space="MNI152NLin2009cAsym")
    assert all(found.holds(name, value == LABELS) for value, name in enumerate(NAMES, 1))


def test_difumo_has_a_table_of_labels(scene, fetch):
    table = scene.text("a.csv", "Component,Difumo_names,GM\n" + rows("{},{},0.5\n"))
    atlas = fetch("difumo", [table, scene.image("maps.nii.gz", PERCENT / 1e5)])
    assert scene.extract(FSL, atlas=atlas, atlas_threshold=1e-4).names_labels(NAMES)


def test_destrieux(scene, fetch):
    table = scene.text("a.csv", "index,name\n" + rows("{},{}\n", ["Background", *NAMES], 0))
    atlas = fetch("destrieux_2009", [table, scene.image("a.nii.gz"), scene.text("a.rst", "")])
    assert scene.extract(atlas=atlas).names_labels(NAMES)


def test_yeo_has_a_fourth_axis_of_one(scene, fetch):
    image = scene.image("a.nii.gz", LABELS[..., None])
    table = scene.text("a.txt", rows("{} {} 1 2 3 0\n", ["NONE", *NAMES], 0))
    atlas = fetch("yeo_2011", [image] * 4 + [table] * 2 + [image], n_networks=7)
    assert scene.extract(FSL, atlas=atlas).names_labels(NAMES)


@pytest.mark.filterwarnings("ignore:\\s*The following regions")
def test_basc_names_by_number_and_smith_not_at_all(scene, fetch):
    basc = fetch("basc_multiscale_2015", [scene.image("a.nii.gz")], resolution=7)
    assert scene.extract(atlas=basc, accept="atlas_labels").names_labels(["1", "2", "3"])
    smith = fetch("smith_2009", [scene.image("b.nii.gz", PERCENT / 10)], dimension=10)
    found = scene.extract(atlas=smith, atlas_threshold=3)
    assert found.names_labels(["label1", "label2", "label3"])


@pytest.mark.parametrize(
    "names",
    [
        {"labels": NAMES},
        {"labels": ["Background", *NAMES]},
        {"labels": np.array(NAMES, "S")},
        {"labels": NAMES[::-1], "indices": ["3", "2", "1"]},
        {"labels": dict(enumerate(NAMES, 1))},
        {"lut": pd.DataFrame({"name": NAMES[::-1], "index": [3, 2, 1]})},
    ],
)
def test_objects_of_your_own(scene, names):
    assert scene.extract(atlas={"maps": IMAGE, **names}).names_labels(NAMES)


@pytest.mark.parametrize(
    ("atlas", "message"),
    [
        ({"labels": NAMES[:2]}, "lists 2 names"),
        ({"labels": ["Background", *NAMES[:2]]}, "lists 2 names"),
        ({"labels": ["V4", *NAMES]}, "lists 4 names"),
        ({"labels": ["Background", *NAMES], "indices": [1, 2, 3]}, "4 'labels' but 3 'indices'"),
        ({"labels": NAMES, "lut": pd.DataFrame({"index": [1], "name": ["V4"]})}, "Change both"),
        ({"lut": pd.DataFrame({"name": NAMES})}, "needs the columns index and name"),
        ({"labels": "names.txt"}, "as atlas_labels"),
        ({"maps": LABELS}, "not this ndarray"),
        ({"maps": nib.Nifti1Image(LABELS, None)}, "which side is left"),
        ({"maps": "atlas.img"}, "must be a .nii"),
    ],
)
def test_what_could_shift_or_mirror_the_names_is_refused(scene, atlas, message):
    with pytest.raises((DataError, UsageError), match=message):
        scene.extract(atlas={"maps": IMAGE} | atlas)


def test_a_bunch_of_several_atlases_is_refused():
    with pytest.raises(UsageError, match="no 'maps', only map_left, map_right"):
        RegionSettings(atlas={"map_left": [1], "map_right": [1]})


@pytest.mark.parametrize(
    ("template", "space"),
    [("MNI152NLin6Asym", "MNI152NLin2009cAsym"), ("MNI?", "T1w"), ("Talairach", "MNI152Lin")],
)
def test_the_template_must_be_the_space_of_the_data(scene, template, space):
    atlas = {"maps": IMAGE, "labels": NAMES, "template": template}
    with pytest.raises(DataError, match=f"is in {template.rstrip('?')}, but .* are in {space}"):
        scene.extract(f"space-{space}", atlas=atlas)
    assert scene.extract(f"space-{space}", atlas=atlas, region_space=space).names_labels(NAMES)


def test_a_header_of_a_narrow_type_does_not_round_the_labels(scene):
    image = nib.Nifti1Image(np.array([0.0, 1, 2, 1000])[LABELS], AFFINE, dtype=np.uint8)
    assert scene.extract(atlas=image).names_labels(["label1", "label2", "label1000"])


def test_the_copy_is_named_after_its_content(cache):
    def saved(values=LABELS, affine=AFFINE, labels=NAMES):
        atlas = {"maps": nib.Nifti1Image(values, affine), "labels": labels}
        return RegionSettings(atlas=atlas).atlas

    assert saved() == saved(LABELS.copy(order="F"))
    assert saved().is_relative_to(cache)
    others = [saved(LABELS[::-1]), saved(affine=np.eye(4)), saved(labels=NAMES[::-1])]
    assert len({saved(), *others}) == 4


def test_a_cache_that_cannot_be_written_says_how_to_move_it(cache):
    cache.write_text("")
    with pytest.raises(OutputError, match="XDG_CACHE_HOME"):
        RegionSettings(atlas=IMAGE)


@pytest.mark.parametrize("way", ["argument", "input", "workflow"])
def test_interfaces_and_workflows_take_an_object(scene, monkeypatch, way):
    monkeypatch.chdir(scene.folder)
    atlas = Bunch(maps=IMAGE, labels=["Background", *NAMES])
    extract = ExtractROITimeSeries(atlas=atlas if way == "argument" else None)
    if way == "input":
        extract.inputs.atlas = atlas
    elif way == "workflow":
        extract = init_run_wf(RegionSettings(atlas=atlas)).get_node("extract").interface
    outputs = extract.run(bold_file=scene.image("sub-01_task-x_bold.nii", DATA)).outputs
    assert Extracted(read(outputs.timeseries_file), {}).names_labels(NAMES)


def test_a_user_without_a_home_is_told_where_to_save_the_atlas(monkeypatch):
    def unknown_user(uid):
        raise KeyError(uid)

    monkeypatch.setattr("pwd.getpwuid", unknown_user)
    for variable in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.delenv(variable, raising=False)
    with pytest.raises(OSError, match="Set XDG_CACHE_HOME"):
        RegionSettings(atlas=nib.Nifti1Image(LABELS, AFFINE))
