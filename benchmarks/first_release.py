"""Whole commands, beside the same commands of release 0.1.0, which is taken from git's history."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

from benchmarks import studies
from benchmarks.measure import command_usage
from cma_neuro.simulate import simulate_trials

_COMMIT = "9fc0903"
_PROJECT = Path(__file__).parents[1]


def commands(folder):
    release, output = folder / "release", folder / "output"
    archive = subprocess.run(
        ["git", "archive", _COMMIT], cwd=_PROJECT, capture_output=True, check=True
    )
    release.mkdir()
    subprocess.run(["tar", "-x", "-C", release], input=archive.stdout, check=True)
    for tree in (release, _PROJECT):
        subprocess.run([sys.executable, "-m", "compileall", "-q", tree / "cma_neuro"], check=True)

    def pair(what, repeats, module, *arguments):
        """The two releases take turns, since a shared machine's speed drifts."""

        def usage(tree):
            shutil.rmtree(output, ignore_errors=True)
            python = ["env", f"PYTHONPATH={tree}", sys.executable, "-P", "-m"]
            return command_usage(*python, f"cma_neuro.cli.{module}", *arguments)

        turns = np.array([[usage(_PROJECT), usage(release)] for _ in range(repeats)])
        ours, theirs = ("{:.3g} s, {:.0f} MB".format(*x) for x in np.median(turns, axis=0))
        ratio = np.median(turns[:, 0, 0] / turns[:, 1, 0])
        return {
            "What": what,
            "Now": ours,
            "Release 0.1.0": theirs,
            "Share of the time": f"{ratio:.2f}",
        }

    for count in (96, 960):
        trials = simulate_trials(n_participants=count)
        trials["participant"] = trials["participant"].map("sub-{:02}".format)
        trials.to_csv(folder / f"{count}.tsv", sep="\t", index=False)
    what = "`cma-neuro-fit`, {} × 4 × 90"
    yield pair(what.format(96), 7, "fit", folder / "96.tsv", output)
    yield pair(what.format(96) + ", one core", 5, "fit", folder / "96.tsv", output, "--nprocs", 1)
    yield pair(what.format(960), 1, "fit", folder / "960.tsv", output)
    yield pair("`cma-neuro --help`", 31, "app", "--help")

    grid = studies.grid_of(studies.FULL_SHAPE)
    brain = studies.brain_of(grid, 235_000)
    study = studies.write_study(folder / "full", grid, brain, n_participants=1, n_runs=1)
    atlas = studies.write_atlas(folder / "atlas.nii.gz", grid, brain, 400, 0.6)
    what = "`participant`, one full-size run, 400 regions"
    yield pair(what, 5, "app", study, output, "participant", "--atlas", atlas)
