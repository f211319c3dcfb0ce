"""How time and memory grow with the participants, the trials and the volumes.

Usage: python -m benchmarks.scaling [FIGURE.svg]
"""

import sys
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import cma_neuro
from benchmarks import studies
from benchmarks.measure import hardware, median_time, print_table
from cma_neuro.bids.derivatives import RunOutputs
from cma_neuro.bids.discovery import find_runs
from cma_neuro.config import colours
from cma_neuro.figures import style
from cma_neuro.first_level.records import run_labels
from cma_neuro.first_level.region_series import ExtractionJob
from cma_neuro.first_level.run_betas import BetasJob
from cma_neuro.settings import RegionSettings, TrialModel
from cma_neuro.simulate import simulate_trials

FACTORS = (1, 2, 5, 10)


def group_fit(folder, **size):
    return partial(cma_neuro.fit, simulate_trials(**size), methods=["nc", "paper"], n_boot=200)


def participant_level(folder, **size):
    grid = studies.grid_of((40, 48, 40), 4.0)
    brain = studies.brain_of(grid, 25_000)
    study = studies.write_study(Path(tempfile.mkdtemp(dir=folder)) / "study", grid, brain, **size)
    run = find_runs(study).runs[0]
    regions = RegionSettings(atlas=studies.write_atlas(study / "atlas.nii.gz", grid, brain, 2))
    series = (
        ExtractionJob(run.bold, run.mask, regions, RunOutputs(study / "run"), run.metadata)
        .run()
        .timeseries
    )

    def job():
        outputs = RunOutputs(Path(tempfile.mkdtemp(dir=folder)) / "run")
        ExtractionJob(run.bold, run.mask, regions, outputs, run.metadata).run()
        BetasJob(
            series, run.events, run.confounds, TrialModel(), outputs, labels=run_labels(run.bold)
        ).run()

    return job


CURVES = {
    "Group level, participants (96)": lambda folder, x: group_fit(folder, n_participants=96 * x),
    "Group level, trials (90)": lambda folder, x: group_fit(folder, n_trials=90 * x),
    "One run, volumes (300)": lambda folder, x: participant_level(folder, n_volumes=300 * x),
    "One run, trials (90) and volumes (300)": lambda folder, x: participant_level(
        folder, n_volumes=300 * x, n_trials=90 * x
    ),
}


def peak_megabytes(job):
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def draw(results):
    figure, panels = style.new_figure(style.FULL, 3.6, 2, sharey=True)
    looks = zip((colours.BLUE, colours.SKY, colours.VERMILION, colours.ORANGE), "os^D", strict=True)
    for (name, rows), (colour, marker) in zip(
        results.groupby("What grows", sort=False), looks, strict=True
    ):
        for axes, column in zip(panels, ("seconds", "MB"), strict=True):
            axes.loglog(
                FACTORS,
                rows[column] / rows[column].iloc[0],
                marker=marker,
                color=colour,
                label=name,
            )
    for axes, title in zip(panels, ("Time", "Memory"), strict=True):
        axes.plot(FACTORS, FACTORS, "--", color=colours.GREY, label="in proportion")
        axes.set_xticks(FACTORS, map(str, FACTORS))
        axes.set(xlabel="times the size", title=title)
        axes.minorticks_off()
    panels[0].set_ylabel("times the cost")
    figure.legend(
        *panels[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=3,
        frameon=False,
        fontsize=9,
    )
    return figure


if __name__ == "__main__":
    print(hardware())
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        for name, make in CURVES.items():
            for factor in FACTORS:
                job = make(Path(scratch), factor)
                rows.append(
                    {"What grows": name, "seconds": median_time(job, 3), "MB": peak_megabytes(job)}
                )
    results = pd.DataFrame(rows)
    table = [
        {"What grows": name}
        | {
            f"× {x}": f"{row.seconds:.2f} s, {np.ceil(row.MB):.0f} MB"
            for x, row in zip(FACTORS, each.itertuples(), strict=True)
        }
        for name, each in results.groupby("What grows", sort=False)
    ]
    print_table("Scaling", table)
    if len(sys.argv) > 1:
        Path(sys.argv[1]).write_bytes(style.svg_bytes(draw(results)))
