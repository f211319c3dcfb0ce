"""Atlases as their authors distribute them, against nilearn and their own lists."""

import re

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel import cifti2
from nilearn.maskers import NiftiLabelsMasker

from cma_neuro.regions.labels import read_label_file

SCHAEFER = "Schaefer2018_100Parcels_7Networks_order"
TEMPLATEFLOW = "tpl-MNI152NLin2009cAsym_atlas-Schaefer2018_desc-100Parcels7Networks_dseg.tsv"


@pytest.fixture
def atlases(public_data):
    return public_data / "atlases"


def own_names(path):
    """Each format read in the plainest way that suits it alone."""
    if path.suffix == ".xml":
        pairs = re.findall(r"<index>(\d+)</index><name>(.*?)</name>", path.read_text())
        return {int(index): name for index, name in pairs}
    if path.suffix == ".tsv":
        return pd.read_csv(path, sep="\t", index_col="index").iloc[:, 0].to_dict()
    rows = [line.split() for line in path.read_text().splitlines()]
    column = 2 if path.name == "ROI_MNI_V4.txt" else 0
    return {int(row[column]): row[1] for row in rows if row and not row[0].startswith("#")}


def test_every_list_is_read_whole(atlases):
    lists = [path for path in atlases.iterdir() if path.suffix in (".txt", ".xml", ".tsv")]
    lists.remove(atlases / "SOURCE.txt")
    assert len(lists) >= 9
    for path in lists:
        assert read_label_file(path).names == own_names(path), path.name


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("image", "labels", "given"),
    [
        ("AAL3v1.nii.gz", "AAL3v1.xml", False),
        (f"{SCHAEFER}_FSLMNI152_2mm.nii.gz", f"{SCHAEFER}.txt", False),
        (f"{SCHAEFER}_FSLMNI152_2mm.nii.gz", TEMPLATEFLOW, True),
        ("atlas-Tian_space-MNI152NLin6Asym_res-02_dseg.nii.gz", "atlas-Tian_dseg.tsv", False),
    ],
)
def test_names_and_means_match_nilearn(scene, atlases, image, labels, given):
    atlas = nib.load(atlases / image)
    data = np.random.default_rng(0).random((*atlas.shape, 2), np.float32)
    bold = scene.image("sub-1_space-MNI152NLin6Asym_bold.nii", data, atlas.affine)
    found = scene.extract(
        bold=bold, atlas=atlases / image, atlas_labels=atlases / labels if given else None
    )
    table = pd.DataFrame(own_names(atlases / labels).items(), columns=["index", "name"])
    masker = NiftiLabelsMasker(atlas, lut=table)
    expected = masker.fit_transform(bold)
    assert list(found.series) == list(masker.region_names_.values())
    assert found.series.to_numpy() == pytest.approx(expected, rel=1e-5)
    assert not found.warnings


@pytest.mark.parametrize("column", ["cifti_label", "label"])
def test_glasser_has_its_own_names_or_the_table_s(scene, atlases, column):
    atlas = atlases / "atlas-Glasser_space-fsLR_den-32k_dseg.dlabel.nii"
    with atlas.open("rb") as stream:  # nibabel 5.5 cannot load it whole
        header = nib.Nifti2Header.from_fileobj(stream, check=False)
        values = header.data_from_fileobj(stream).ravel()
    axes = cifti2.SeriesAxis(0, 2, 2), header.extensions[0].get_content().get_axis(1)
    bold = scene.folder / "sub-1_space-fsLR_den-91k_bold.dtseries.nii"
    cifti2.Cifti2Image(np.stack([values, values + 1]), axes).to_filename(bold)
    table = atlases / "atlas-Glasser_dseg.tsv"
    found = scene.extract(bold=bold, atlas=atlas, atlas_labels=table if column == "label" else None)
    expected = pd.read_csv(table, sep="\t", index_col=column)["index"]
    assert found.series.iloc[0].to_dict() == expected.to_dict()
    assert not found.warnings
