"""Label files: their formats, where they are found, and whether they fit the image."""

import re

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from cma_neuro import DataError
from tests.regions.scene import AFFINE, LABELS, NAMES


def rows(form, names=NAMES, first=1):
    return "".join(form.format(i=i, name=name) + "\n" for i, name in enumerate(names, first))


def fsl_xml(kind, first, images="", names=NAMES):
    labels = rows('<label index="{i}" x="4" y="{i}" z="3">{name} </label>', names, first)
    return (
        '<?xml version="1.0" encoding="ISO-8859-1"?>\n'
        f"<atlas><header><type>{kind}</type>{images}</header><data>{labels}</data></atlas>"
    )


FREESURFER = (
    "#No. Label Name:   R G B A\n\n0  Unknown  0 0 0 0\n"
    + rows("{i}   {name}  \t 70  130 180 0")
    + "\n# the rows below were added for a later version\n4 later 1 2 3 0  # a remark\n"
)
FORMATS = {
    "FreeSurfer": FREESURFER,
    "Schaefer": rows("{i}\t{name}\t120\t18\t131\t0"),
    "FSLeyes": rows("{i} 0.4 0.07 0.5 {name}"),
    "ITK-SNAP": '####\n# IDX -R- LABEL\n  0  0 0 0  0 0 0  "Clear Label"\n'
    + rows('  {i}  255  0  0   1  1  1  "{name}"'),
    "MRIcron": rows("{i} {name} 200{i}\r"),
    "MRIcron, some rows without a code": "1 preSMA 1\n2 M1\n3 V1 3\n",
    "MRIcron, an image of the codes": rows("1{i} {name} {i}"),
    "MRIcron, two columns": "0\tUnclassified\n" + rows("{i}\t{name}"),
    "AAL for SPM": rows("F{i}G\t{name}\t{i}"),
    "AAL XML": f"<atlas><data>{rows('<label><index>{i}</index><name>{name}</name></label>')}"
    "</data></atlas>",
    "FSL probabilistic": fsl_xml("Probabilistic", 0),
    "FSL, misspelt": fsl_xml("Probabalistic", 0),
    "FSL labels": fsl_xml("Label", 0, names=["Unclassified", *NAMES]),
    "Workbench": rows("{name}\n{i} 120 18 131 255"),
    "names alone": rows("{name}"),
    "names after the background": rows("{name}", ["Background", *NAMES]),
    "CSV with no header": rows("{i},{name}"),
    "every cell quoted": rows('"{i}"\t"{name}"\t"120"\t"18"\t"131"\t"0"'),
    "indices with a decimal point": rows("{i}.0\t{name}"),
    "TemplateFlow": "index\tname\tcolor\n" + rows("{i}\t{name}\t#781283"),
    "MRtrix": "0  ???   Unknown  0 0 0 0\n" + rows("{i}  L.{i}   {name}  10 20 {i} 255"),
    "MRtrix, with an older name": rows("{i} {name} 10 20 {i} 255") + "3 V1-Proper  10 20 3 255\n",
    "FastSurfer": "ID\tLabelName\tR\tG\tB\tA\n" + rows("{i}\t{name}\t1\t2\t3\t0"),
    "HCP-MMP's list": "regionName,LR,regionID\n" + rows("{name},L,{i}"),
    "names under a heading": rows("{name}", ["Region", *NAMES]),
    "XCP-D": "index\tlabel\tcifti_label\n" + rows("{i}\t{name}\tother"),
    "Schaefer's centroids": "ROI Label,ROI Name,R,A,S\n" + rows("{i},{name},-26,-34,-18"),
}


@pytest.mark.parametrize("kind", FORMATS)
def test_each_format_names_the_right_voxels(scene, kind):
    labels = scene.text("labels.txt", FORMATS[kind])
    found = scene.extract(atlas=scene.image("atlas.nii"), atlas_labels=labels)
    assert found.names_labels(NAMES)
    assert not found.warnings


@pytest.mark.parametrize(
    "form",
    [
        "{i} {name}",
        "{i}\t{name}",
        "{i}\t{name}\t2001",
        '{i},"{name}"',
        "{i} {name} 1 2 3 0",
        "{i} 0.1 0.2 0.3 {name}",
        '{i} 1 2 3 1 1 1 "{name}"',
    ],
)
@pytest.mark.parametrize(
    "names", [["Area 4", "Area 6", "Area 17"], ["Gyrus, anterior part", "3b", "Précunéus 2"]]
)
def test_spaces_commas_and_numbers_stay_in_a_name(scene, form, names):
    path = scene.text("labels.txt", rows(form, names))
    assert scene.extract(atlas=scene.image("atlas.nii"), atlas_labels=path).names_labels(names)


@pytest.mark.parametrize(
    "names",
    [["Brodmann area 3", "Brodmann area 1", "Brodmann area 2"], ["L Vis 2", "L Vis 1", "R Vis 1"]],
)
def test_names_that_end_in_numbers_stay_a_list(scene, names):
    labels = scene.text("labels.txt", rows("{name}", names))
    assert scene.extract(atlas=scene.image("atlas.nii"), atlas_labels=labels).names_labels(names)


MAPS = np.stack([value == LABELS for value in (1, 2, 3)], axis=-1).astype(np.uint8)


@pytest.mark.parametrize("sidecar", ["atlas-A_res-2_probseg.json", "atlas-A_probseg.json"])
def test_a_label_map_names_the_volumes_before_the_table_of_a_dseg(scene, sidecar):
    scene.table("atlas-A_dseg.tsv", NAMES[::-1])
    scene.text(sidecar, {"LabelMap": NAMES})
    assert scene.extract(atlas=scene.image("atlas-A_res-2_probseg.nii", MAPS)).names_labels(NAMES)


def test_an_image_s_own_table_and_label_map_must_agree(scene):
    scene.table("maps.tsv", NAMES[::-1])
    scene.text("maps.json", {"LabelMap": NAMES})
    with pytest.raises(DataError, match=r"another order than the LabelMap of maps\.json"):
        scene.extract(atlas=scene.image("maps.nii", MAPS))


def test_codes_name_volumes_only_if_both_orders_agree(scene):
    maps = scene.image("maps.nii", MAPS)
    scene.table("maps.tsv", NAMES, (17, 18, 53))
    assert scene.extract(atlas=maps).names_labels(NAMES)
    scene.table("maps.tsv", NAMES[::-1], (3, 2, 1))
    assert scene.extract(atlas=maps).names_labels(NAMES)
    scene.table("maps.tsv", NAMES, (17, 53, 18))
    with pytest.raises(DataError, match=r"17, 53, 18.*order of its rows or that of its indices"):
        scene.extract(atlas=maps)


def test_tables_from_spreadsheets(scene):
    text, names = (
        "My atlas\r\nIndex;Name\r\n1,0;NULL\r\n2;Précunéus\r\n3;V1",
        ["NULL", "Précunéus", "V1"],
    )
    (scene.folder / "a.csv").write_bytes(text.encode("utf-16"))
    pd.DataFrame({"ID": [1, 2, 3], "Region": names}).to_excel(scene.folder / "b.xlsx")
    for image in ("a.nii", "b.nii"):
        assert scene.extract(atlas=scene.image(image)).names_labels(names)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"1 a 1 2 3 0\n2 b 1 2 3 0\n3 c 1 2\n", "line 3 is not an index and a name"),
        (b"1 a\n2 b\n2 c\n", "line 3 repeats the index 2"),
        (b"1 a 1 2 3 0\n2 b 1 2 3 0\n2 c 4 5 6 0\n", "line 3 repeats the index 2"),
        (b"parcel,code\na,3\nb,1\n", "needs the columns index and name"),
        (b"a,3\nb,1\nc,2\n", "needs the columns index and name"),
        (b"17 Visual\n1 Sensory\n4 Motor\n", "3 labels up to 17, but atlas.nii has 3 up to 3"),
        (b"index\tname\n1.5\ta\n", "line 2 has no whole number"),
        (b"<atlas><label>", "not valid XML"),
        (b'<!DOCTYPE a [<!ENTITY b "c">]><a/>', "defines entities"),
        (b"<html></html>", "lists no label"),
        (bytes(range(256)) * 3, "MRIcron's table of colours"),
        (b"a\nb\nc\nd\n", "lists 4 names, but atlas.nii has labels up to 3"),
    ],
)
def test_a_file_that_cannot_name_the_labels_is_refused(scene, content, message):
    (labels := scene.folder / "labels.lut").write_bytes(content)
    with pytest.raises(DataError, match=message):
        scene.extract(atlas=scene.image("atlas.nii"), atlas_labels=labels)


TSV = FORMATS["TemplateFlow"]
TEMPLATE = "tpl-MNI152NLin2009cAsym"
SUMMARY = "<images><summaryimagefile>/HO/HO-maxprob-thr0-2mm</summaryimagefile></images>"


@pytest.mark.parametrize(
    ("image", "labels", "content"),
    [
        ("aal.nii.gz", "aal.nii.txt", FORMATS["MRIcron"]),
        ("ROI_V4.img", "ROI_V4.txt", FORMATS["AAL for SPM"]),
        ("AAL_1mm.nii", "AAL.xml", FORMATS["AAL XML"]),
        ("S_order_FSLMNI152_2mm.nii", "S_order.txt", FORMATS["Schaefer"]),
        ("S_order_FSLMNI152_1mm.nii", "freeview_lut/S_order.txt", FORMATS["Schaefer"]),
        ("Tian_S1.nii", "Tian_S1_label.txt", FORMATS["names alone"]),
        ("atlas_aal.nii.gz", "labels_aal.csv", TSV),
        ("aparc+aseg.nii", "FreeSurferColorLUT.txt", FREESURFER),
        ("HO/HO-maxprob-thr25-2mm.nii.gz", "Cortical.xml", fsl_xml("Probabilistic", 0, SUMMARY)),
        (f"{TEMPLATE}_res-02_atlas-A_desc-th25_dseg.nii", f"{TEMPLATE}_atlas-A_dseg.tsv", TSV),
        (
            "sub-01/ses-1/anat/sub-01_ses-1_space-MNI152NLin2009cAsym_desc-aseg_dseg.nii.gz",
            "desc-aseg_dseg.tsv",
            TSV,
        ),
    ],
)
def test_the_label_file_is_found_and_recorded(scene, image, labels, content):
    scene.text(labels, content)
    found = scene.extract(atlas=scene.image(image))
    assert found.names_labels(NAMES)
    assert not found.warnings
    assert found.record["Inputs"]["atlas labels"]["Locations"][0].endswith(labels)


def test_the_fullest_inherited_table_wins_and_a_tie_is_refused(scene):
    atlas = scene.image("atlas-A_res-2_desc-big_dseg.nii")
    for decoy in ("dseg.tsv", "atlas-B_dseg.tsv", "atlas-A_desc-small_dseg.tsv", "old_dseg.tsv"):
        scene.table(decoy, "abc")
    scene.table("atlas-A_desc-big_dseg.tsv")
    assert scene.extract(atlas=atlas).names_labels(NAMES)
    scene.table("atlas-A_res-2_dseg.tsv")
    with pytest.raises(DataError, match="Choose one with --atlas-labels"):
        scene.extract(atlas=atlas)


def test_other_files_are_not_taken_for_the_labels(scene):
    scene.table("dseg.tsv")
    scene.text("rois/my_dseg.txt", "Drawn on Monday\nchecked\ntwice\n")
    scene.text("rois/my_dseg.json", {"Description": "mine"})
    scene.text("rois/other.xml", fsl_xml("Probabilistic", 0, SUMMARY))
    found = scene.extract(atlas=scene.image("rois/my_dseg.nii"))
    assert found.names_labels(["label1", "label2", "label3"])


def test_mricron_keeps_names_inside_the_image(scene):
    image = nib.Nifti1Image(LABELS, AFFINE)
    image.header.set_intent("label")
    image.header["vox_offset"] = 400
    raw = bytearray(image.to_bytes())
    text = rows("{i}\t{name}").encode()
    raw[352 : 352 + len(text)] = text
    (scene.folder / "atlas.nii").write_bytes(raw)
    assert scene.extract(atlas=scene.folder / "atlas.nii").names_labels(NAMES)


@pytest.mark.parametrize(
    ("table", "names", "warning"),
    [
        ({0: "preSMA", 1: "M1", 2: "V1"}, NAMES, "taken to count from 0"),
        ({0: "preSMA", 2: "V1"}, ["preSMA", "label2", "V1"], "from 0.*no row for 1 of the 3"),
        ({1: "a", 3: "c"}, ["a", "label2", "c"], "no row for 1 of the 3"),
        ({0: "???", 1: "a", 2: "b", 3: "c", 17: "d"}, "abc", "^$"),
    ],
)
def test_the_table_is_checked_against_the_image(scene, table, names, warning):
    scene.table("atlas.tsv", table.values(), table)
    found = scene.extract(atlas=scene.image("atlas.nii"))
    assert found.names_labels(names)
    assert re.search(warning, found.warnings)


@pytest.mark.parametrize(
    ("table", "names", "message"),
    [
        ({0: "Background", 1: "a", 2: "b"}, ["a", "b", "label3"], "2 labels up to 2, but"),
        ({0: "CSF", 1: "a", 2: "b", 3: "c"}, "abc", "'CSF'.*do not show how"),
        ({1: "a", 2001: "b", 2002: "c"}, ["a", "label2", "label3"], "they share 1"),
        (dict(enumerate("abcdef", 1)), "abc", "up to 6, but atlas.nii has 3 up to 3"),
    ],
)
def test_a_table_that_may_be_another_atlas_s_stops(scene, table, names, message):
    scene.table("atlas.tsv", table.values(), table)
    with pytest.raises(DataError, match=message):
        scene.extract(atlas=scene.image("atlas.nii"))
    assert scene.extract(atlas=scene.image("atlas.nii"), accept="atlas_labels").names_labels(names)


@pytest.mark.parametrize(
    ("first", "names", "message"),
    [(0, "abcde", "do not show how"), (1, ["Background", *NAMES], "Subtract 1")],
)
def test_a_numbering_that_cannot_be_settled_is_refused(scene, first, names, message):
    scene.table("atlas.tsv", names, np.arange(len(names)) + first)
    with pytest.raises(DataError, match=message):
        scene.extract(atlas=scene.image("atlas.nii"))


@pytest.mark.parametrize(
    ("sides", "names"),
    [("LR", ["Insula_L", "Insula_R", "V1"]), (["n/a"] * 2, ["Insula_1", "Insula_2", "V1"])],
)
def test_repeated_names_are_told_apart(scene, sides, names):
    table = f"index\tname\themisphere\n1\tInsula\t{sides[0]}\n2\tInsula\t{sides[1]}\n3\tV1\tL\n"
    scene.text("atlas.tsv", table)
    assert scene.extract(atlas=scene.image("atlas.nii")).names_labels(names)
