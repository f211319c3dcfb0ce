"""What is known of the regions stays with a table of betas, whatever is done to its rows."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from cma_neuro import DataError, fit, region_betas
from tests.helpers import write_image

LABELS = np.arange(1, 61, dtype=np.int16).repeat(4).reshape(60, 2, 2)
QUICK = {"methods": "kkb", "n_boot": 0}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The trials, an atlas, and the regions a and b, which share the atlas's second label."""
    folder, rng = tmp_path_factory.mktemp("images"), np.random.default_rng(0)
    trials = pd.DataFrame({"participant": np.arange(4).repeat(40), "treatment": [0, 1] * 80})
    trials["outcome"] = rng.normal(size=160)
    path = write_image(folder / "betas.nii", rng.normal(size=(60, 2, 2, 160)))
    trials["image"] = [f"{path},{number + 1}" for number in trials.index]
    rois = {
        name: write_image(folder / f"{name}.nii", np.isin(LABELS, within).astype(np.int16))
        for name, within in {"a": [1, 2], "b": [2, 3]}.items()
    }
    return trials, write_image(folder / "atlas.nii", LABELS), rois


@pytest.fixture(scope="module")
def table(study):
    return region_betas(study[0], "image", *study[1:])


def saved(table, path):
    table.to_csv(path, index=False)
    return path


CHANGES = {
    "merge": lambda table, _: table.merge(pd.DataFrame({"participant": range(4), "age": 30})),
    "concat": lambda table, _: pd.concat([table[80:], table[:80]]),
    "some rows": lambda table, _: table[table.index % 4 < 2].sample(frac=1, random_state=0),
    "file": lambda table, folder: saved(table, folder / "trials.csv"),
    "read again": lambda table, folder: pd.read_csv(saved(table, folder / "trials.csv")),
}


@pytest.mark.parametrize("change", CHANGES)
def test_regions_are_still_known_to_overlap(table, change, tmp_path):
    with pytest.raises(DataError, match="--accept overlap"):
        fit(CHANGES[change](table, tmp_path), mediator="a", outcome="b", **QUICK)


def test_the_atlas_is_the_background_without_what_overlaps_the_mediator(table):
    result = fit(table.assign(score=table["outcome"] ** 2), mediator="a", n_boot=0)
    assert "bg" in result.description.methods
    assert any(x.endswith("overlap a: b, label1, label2.") for x in result.warnings)
    assert result.estimates.equals(fit(table, mediator="a", n_boot=0).estimates)
    assert "cma_regions" not in result.table("inputs").to_csv()


def test_tables_of_each_participant_and_of_other_regions_can_be_joined(study):
    trials, atlas, rois = study
    parts = [region_betas(own, "image", rois=rois) for _, own in trials.groupby("participant")]
    joined = pd.concat(parts).merge(region_betas(trials, "image", atlas))
    assert len(joined) == len(trials)
    with pytest.raises(DataError, match="--accept overlap"):
        fit(joined, mediator="a", outcome="b", **QUICK)


def test_an_accepted_stop_reaches_the_claim(study, tmp_path):
    image = nib.load(study[0]["image"][0].rpartition(",")[0])
    image.header["descrip"] = "SPM{T_[38.0]} - contrast 1"
    image.to_filename(path := tmp_path / "t.nii")
    with pytest.warns(UserWarning, match="no trial's beta"):
        table = region_betas(
            study[0].assign(image=path), "image", rois=study[2], accept="not_betas"
        )
    assert "no trial's beta" in fit(table, mediator="a", **QUICK).claim


def test_the_column_is_small_and_is_missed_if_spoilt(table):
    column = table.columns[-1]
    assert len(table[column].to_csv()) < len(table.to_csv()) / 10
    with pytest.raises(DataError, match=f"The column {column} says where the regions lie"):
        fit(table.assign(**{column: table[column].str[:-1]}), mediator="a", **QUICK)
