"""Simulated inputs of any size. Each writer puts files of fixed names into the current folder."""

import json
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
import openpyxl
import pandas as pd
from isal import igzip

from cma_neuro.simulate import simulate_trials

MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
REPETITION_TIME = 2.0
_PICTURES = 60
#: The brain fills this share of its grid, as in fMRIPrep's output.
_BRAIN_SHARE = 0.217


class Size(NamedTuple):
    participants: int
    runs: int
    trials: int  #: in each run
    regions: int
    voxels: int = 0  #: in the brain

    def times_ten(self, dimension):
        return self._replace(**{dimension: 10 * getattr(self, dimension)})

    def __str__(self):
        design = f"{self.participants} × {self.runs} × {self.trials}, {self.regions} regions"
        return f"{design}, {self.voxels:,} voxels" if self.voxels else design


def draw_trials(size, *, unequal=False):
    """A trial table, with columns for moderators, for items and for a treatment of whole runs."""
    n_runs = (size.runs - 1, size.runs + 1) if unequal else size.runs
    trials = simulate_trials(
        n_participants=size.participants,
        n_runs=n_runs,
        n_trials=size.trials,
        n_background=size.regions,
        vary_trials=unequal,
    )
    rng, person = np.random.default_rng(0), trials["participant"].to_numpy()
    runs = trials.groupby(["participant", "run"])
    further = pd.DataFrame(
        {
            "group": np.where(person % 2, "patient", "control"),
            "age": rng.uniform(20, 80, person.max() + 1).round(1)[person],
            "drug": (person + trials["run"]) % 2,
            "picture": runs["run"].transform(lambda run: rng.permutation(len(run)) % _PICTURES),
        }
    )
    trials["participant"] = trials["participant"].map("sub-{:02}".format)
    return pd.concat([trials.loc[:, :"outcome"], further, trials.filter(like="region")], axis=1)


def save_table(table, name):
    """Write NAME.tsv for the commands, and NAME.pkl for Python."""
    table.to_pickle(f"{name}.pkl")
    formats = ["%.6g" if dtype.kind == "f" else "%s" for dtype in table.dtypes]
    header = "\t".join(table.columns)
    # NumPy is much faster than pandas here.
    np.savetxt(f"{name}.tsv", table, formats, "\t", header=header, comments="")


def write_atlas_table(size):
    save_table(draw_trials(size), "atlas")


def write_bare_table(size):
    save_table(draw_trials(size), "bare")


def write_table_with_gaps(size):
    """Unequal runs, and a fifth of the regions missing in one run of twenty."""
    trials, rng = draw_trials(size, unequal=True), np.random.default_rng(0)
    run = trials.groupby(["participant", "run"]).ngroup().to_numpy()
    for region in trials.filter(like="region").columns[::5]:
        trials.loc[(rng.random(run.max() + 1) < 0.05)[run], region] = np.nan
    save_table(trials, "gaps")


def write_condition_means(size):
    trials = draw_trials(size).drop(columns=["run", "group", "drug", "picture"])
    save_table(trials.groupby(["participant", "treatment"], as_index=False).mean(), "conditions")


def write_people(size):
    trials = draw_trials(size).drop(columns=["run", "treatment", "group", "drug", "picture"])
    save_table(trials.groupby("participant", as_index=False).mean(), "people")


def write_decimal_commas(size):
    write_atlas_table(size)
    text = Path("atlas.tsv").read_text()
    Path("commas.csv").write_text(text.replace("\t", ";").replace(".", ","))


def write_workbook(size):
    trials, book = draw_trials(size).round(5), openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    for row in (trials.columns, *trials.itertuples(index=False)):
        sheet.append(list(row))
    book.save("atlas.xlsx")


def save_image(values, name):
    image = nib.Nifti1Image(values, np.diag([2.0, 2.0, 2.0, 1.0]))
    image.header.set_xyzt_units("mm", "sec")
    image.header["pixdim"][4] = REPETITION_TIME
    with igzip.open(name, "wb", compresslevel=1) as stream:
        stream.write(image.to_bytes())


def write_brain(size):
    """Write a mask, and an atlas of slabs that cover 60% of it. Return the mask."""
    side = round((size.voxels / _BRAIN_SHARE) ** (1 / 3))
    depth = np.linalg.norm(np.indices([side] * 3) - side / 2, axis=0).ravel()
    brain = np.sort(np.argsort(depth)[: size.voxels])
    covered = brain[: int(0.6 * size.voxels)]
    mask, labels = np.zeros(side**3, np.uint8), np.zeros(side**3, np.int16)
    mask[brain] = 1
    labels[covered] = 1 + np.arange(len(covered)) * size.regions // len(covered)
    save_image(labels.reshape([side] * 3).T, "atlas.nii.gz")
    save_image(mask.reshape([side] * 3).T, "mask.nii.gz")
    return mask.reshape([side] * 3).T.astype(bool)


def write_beta_images(size):
    """A file for each trial, with NaN outside the brain as in SPM's. They link to 150 images."""
    brain, rng = write_brain(size), np.random.default_rng(0)
    trials = draw_trials(size._replace(regions=0))
    files = [Path(f"beta_{number:05}.nii.gz") for number in range(len(trials))]
    volume = np.full(brain.shape, np.nan, np.float32)
    for file in files[:150]:
        volume[brain] = rng.standard_normal(size.voxels)
        save_image(volume, file)
    for file in files[150:]:
        file.hardlink_to(files[rng.integers(150)])  # in turn, runs would be copies
    save_table(trials.assign(image=list(map(str, files))), "images")


def write_bids_study(size):
    """Runs with a trial every 6.4 s. All link to one image, in which the whole brain responds."""
    from nilearn.glm.first_level import compute_regressor

    brain, rng = write_brain(size), np.random.default_rng(0)
    n_volumes = size.trials * 10 // 3
    events = pd.DataFrame(
        {
            "onset": (4 + 6.4 * (np.arange(size.trials) + rng.uniform(0, 0.5, size.trials))),
            "duration": 1.0,
            "trial_type": np.where(rng.permutation(size.trials) < size.trials / 4, "stop", "go"),
        }
    ).round(3)
    times = REPETITION_TIME * (0.5 + np.arange(n_volumes))
    timing = [events["onset"], events["duration"], rng.normal(1, 0.5, size.trials)]
    response = compute_regressor(timing, "spm", times)[0].astype(np.float32)
    bold = rng.standard_normal((n_volumes, *brain.shape), np.float32).T
    bold *= 10
    bold += 50
    bold[brain] += 950 + 10 * response.T
    save_image(bold, "bold.nii.gz")

    motion = pd.DataFrame(rng.normal(0, 0.01, (n_volumes, 6)).round(5), columns=MOTION)
    series = 1000 + 10 * response + rng.standard_normal((n_volumes, size.regions))
    pd.to_pickle((series, events, motion), "series.pkl")
    sidecar = json.dumps({"RepetitionTime": REPETITION_TIME, "StartTime": REPETITION_TIME / 2})
    for participant in range(1, size.participants + 1):
        raw = Path(f"study/sub-{participant}/func")
        derived = Path(f"study/derivatives/fmriprep/sub-{participant}/func")
        raw.mkdir(parents=True)
        derived.mkdir(parents=True)
        for run in range(1, size.runs + 1):
            stem = f"sub-{participant}_task-stop_run-{run}"
            events.to_csv(raw / f"{stem}_events.tsv", sep="\t", index=False)
            motion.to_csv(derived / f"{stem}_desc-confounds_timeseries.tsv", sep="\t", index=False)
            (derived / f"{stem}_space-MNI_desc-preproc_bold.json").write_text(sidecar)
            (derived / f"{stem}_space-MNI_desc-preproc_bold.nii.gz").hardlink_to("bold.nii.gz")
            (derived / f"{stem}_space-MNI_desc-brain_mask.nii.gz").hardlink_to("mask.nii.gz")


def write_plan_options(size):
    options = {
        "n_participants": size.participants,
        "n_runs": size.runs,
        "n_trials": size.trials,
        "n_background": size.regions,
    }
    Path("plan.json").write_text(json.dumps(options))
