"""Small inputs, written with nibabel and pandas rather than with the code under test."""

import json
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.stats import gamma

PROJECT = Path(__file__).parent.parent
REFERENCE = Path(__file__).parent / "reference"
APP = [sys.executable, "-m", "cma_neuro.cli.app"]
QUESTION = [
    "--treated",
    "stop",
    "--control",
    "go",
    "--mediator",
    "preSMA",
    "--outcome",
    "M1",
    "--n-boot",
    "40",
]
MOTION = ["trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z"]
AFFINE = np.diag([3.0, 3.0, 3.0, 1.0])
SPHERE = ["--roi", "centre=sphere:3,3,3,3"]


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


def run_process(*arguments, **options):
    done = subprocess.run(
        list(map(str, arguments)), capture_output=True, text=True, timeout=500, **options
    )
    return Outcome(done.returncode, done.stdout, done.stderr)


def atlas_of(study):
    return study / "sourcedata" / "atlas_dseg.nii.gz"


def read(path, **options):
    return pd.read_csv(path, sep="\t", keep_default_na=False, na_values=["n/a"], **options)


def only(folder, pattern):
    (path,) = folder.rglob(pattern)
    return path


def sidecar(path):
    return json.loads(path.with_name(path.name.partition(".")[0] + ".json").read_text())


def all_betas(output):
    return pd.concat(map(read, sorted(output.rglob("*_betas.tsv"))), ignore_index=True)


def contents(folder):
    """Every file's bytes, but for the logs."""
    files = (
        path for path in sorted(folder.rglob("*")) if path.is_file() and "logs" not in path.parts
    )
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def values(result, method):
    table = getattr(result, "estimates", result)
    return table[table["method"] == method].set_index("parameter")["estimate"]


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, pd.DataFrame):
        content.to_csv(path, sep="\t", index=False, na_rep="n/a")
    elif isinstance(content, dict):
        path.write_text(json.dumps(content))
    else:
        path.write_text(content)
    return path


def write_image(path, data, affine=AFFINE, step=2.0):
    image = nib.Nifti1Image(data, affine)
    if data.ndim == 4:
        image.header["pixdim"][4] = step
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(image, path)
    return path


def response(times, onsets, duration=1.0):
    """By brute force on a grid of 10 ms, scaled so that a 1 s event peaks at 1."""
    fine = np.arange(0, 32, 0.01) + 0.005
    kernel = gamma.pdf(fine, 6) - gamma.pdf(fine, 16) / 6
    unit = np.convolve(kernel, np.ones(100)).max()
    shape = np.convolve(kernel, np.ones(round(duration * 100))) / unit
    return np.interp(
        times[:, None] - np.asarray(onsets),
        (np.arange(len(shape)) + 1) * 0.01,
        shape,
        left=0,
        right=0,
    )


def events_table(n_trials=8, **columns):
    onsets = 6.0 + 12.3 * np.arange(n_trials)
    return pd.DataFrame(
        {"onset": onsets, "duration": 1.0, "trial_type": np.resize(["go", "stop"], n_trials)}
        | columns
    )


def confounds_table(n_volumes=60, seed=0, **columns):
    motion = np.random.default_rng(seed).normal(0, 0.002, (n_volumes, 6))
    return pd.DataFrame(motion, columns=MOTION).assign(**columns)


class Run(NamedTuple):
    bold: Path
    mask: Path
    metadata: Path
    confounds: Path
    events: Path


def add_run(
    root, entities="sub-01_task-x_run-1", variant="_space-MNI", *, raw=None, events=None, seed=0
):
    """A run of 60 volumes of noise. `raw` is the events' entities, if they differ."""
    folder = Path(
        *(part for part in entities.split("_") if part.startswith(("sub-", "ses-"))), "func"
    )
    derived = root / "derivatives" / "fmriprep" / folder / entities
    data = np.random.default_rng(seed).normal(1000, 5, (3, 3, 3, 60)).astype(np.float32)
    return Run(
        write_image(Path(f"{derived}{variant}_desc-preproc_bold.nii.gz"), data),
        write_image(
            Path(f"{derived}{variant}_desc-brain_mask.nii.gz"), np.ones((3, 3, 3), np.uint8)
        ),
        write(
            Path(f"{derived}{variant}_desc-preproc_bold.json"),
            {"RepetitionTime": 2, "StartTime": 0},
        ),
        write(Path(f"{derived}_desc-confounds_timeseries.tsv"), confounds_table(seed=seed)),
        write(
            root / folder / f"{raw or entities}_events.tsv",
            events_table() if events is None else events,
        ),
    )


def tables(folder):
    """As `contents`, but without what holds figures: of a page, only that it exists."""
    files = contents(folder).items()
    return {name: name.endswith(".html") or x for name, x in files if not name.endswith(".svg")}


def blank_figures(patch):
    patch.setattr("cma_neuro.reporting.pages._svg", lambda drawing: b"<svg></svg>")
    patch.setattr("cma_neuro.MediationResult.plot", lambda *names, **options: Figure())
    patch.setattr(Figure, "savefig", lambda _, file, **options: file.write(b"<svg></svg>"))
