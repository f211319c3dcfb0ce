"""Our speed beside the peers', as ratios measured in one run.

Usage: python -m benchmarks.speed [PART ...]

Each row is the median of paired turns. It needs 30 minutes, 8 GB of disk and an idle machine.
"""

import argparse
import shutil
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path
from statistics import median

import nibabel as nib
import numpy as np
from isal import igzip

import cma_neuro
from benchmarks import studies
from benchmarks.measure import (
    APP,
    Command,
    command_usage,
    cpu_time,
    hardware,
    in_turns,
    median_time,
    print_table,
    wall_time,
)
from benchmarks.peers import macc_seconds
from cma_neuro.bids.derivatives import RunOutputs
from cma_neuro.bids.discovery import find_runs
from cma_neuro.first_level.region_series import ExtractionJob
from cma_neuro.glm.betas import BetaEstimator
from cma_neuro.glm.design import Events, build_design, code_effects, cosine_drift
from cma_neuro.regions.catalogue import _locate_in_volume
from cma_neuro.regions.images import volume_bytes
from cma_neuro.settings import RegionSettings, TrialModel
from cma_neuro.simulate import simulate_trials

_MASKER = (
    "import sys; from nilearn.maskers import NiftiLabelsMasker as M; "
    "M(sys.argv[1]).fit_transform(sys.argv[2])"
)
# The same jobs with no workflow around them.
_WITHOUT_NIPYPE = """
import sys; from pathlib import Path
from cma_neuro.bids.discovery import find_runs
from cma_neuro.settings import RegionSettings, TrialModel
from cma_neuro.first_level.run_betas import BetasJob
from cma_neuro.first_level.region_series import ExtractionJob
from cma_neuro.first_level.records import run_outputs
study, output, atlas = map(Path, sys.argv[1:])
for run in find_runs(study).runs:
    outputs = run_outputs(output, run.bold)
    ExtractionJob(run.bold, run.mask, RegionSettings(atlas=atlas), outputs, run.metadata).run()
    BetasJob(outputs.timeseries, run.events, run.confounds, TrialModel(), outputs).run()
"""


def row(what, ours, peer, theirs, target, *, faster=True):
    ratio = "not measured: macc is not installed"
    if theirs is not None:
        ratio = (
            f"{theirs / ours:,.4g} times faster"
            if faster
            else f"{ours / theirs:.2f} times the time"
        )
    against = peer if theirs is None else f"{peer}, {theirs:.3g} s"
    return {
        "What": what,
        "Time": f"{ours:.3g} s",
        "Against": against,
        "Ratio": ratio,
        "Target": target,
    }


def mediation(folder):
    trials = simulate_trials()
    trials["participant"] = trials["participant"].map("sub-{:02}".format)
    one_fit = partial(cma_neuro.fit, trials, methods="h", n_boot=0)
    ours, theirs = zip(
        *[(median_time(one_fit, 100), macc_seconds(trials, folder)) for _ in range(5)], strict=True
    )
    macc = theirs[0] and median(theirs)
    yield row("One `h` fit", median(ours), "one macc fit", macc, "1,000")
    atlas = simulate_trials(n_bystanders=399)
    networks = simulate_trials(n_background=399).assign(trial=lambda table: table.index)
    by_background = {"mediator": "all", "background": "all"}
    cases = [
        ("`nc`, 1,000 replicates", trials, {"methods": "nc"}, 30, "100"),
        (
            "All six methods, 1,000 replicates",
            trials,
            {"methods": ["nc", "h", "m", "ts", "kkb", "bk"]},
            2,
            "1",
        ),
        ("400 regions, `nc` and `kkb`, 1,000 replicates", atlas, {"mediator": "all"}, 2, "1"),
        (
            "400 regions, `bg`, 1,000 replicates",
            networks,
            by_background | {"methods": "bg"},
            2,
            "1",
        ),
        ("400 regions, `bg`, `nc` and `kkb`, 1,000 replicates", networks, by_background, 2, "1"),
    ]
    for what, table, options, repeats, target in cases:
        yield row(
            what,
            median_time(partial(cma_neuro.fit, table, **options), repeats),
            "one macc fit",
            macc,
            target,
        )


def decompress(*paths):
    """The floor: into one small buffer, with nothing done to the bytes."""
    buffer = memoryview(bytearray(1 << 20))
    for path in paths:
        with igzip.open(path) as stream:
            while stream.readinto(buffer):
                pass


def images(folder):
    grid = studies.grid_of(studies.FULL_SHAPE)
    brain = studies.brain_of(grid, 235_000)
    study = studies.write_study(
        folder / "full",
        grid,
        brain,
    )
    run, output = find_runs(study).runs[0], folder / "output"
    atlases = {
        count: studies.write_atlas(folder / f"atlas{count}.nii.gz", grid, brain, count, share)
        for count, share in ((2, 0.004), (400, 0.6))
    }

    def extract(atlas):
        shutil.rmtree(output, ignore_errors=True)
        _locate_in_volume.cache_clear()
        ExtractionJob(
            run.bold, run.mask, RegionSettings(atlas=atlas), RunOutputs(output / "run")
        ).run()

    for count, target in ((2, "1.15"), (400, "1.5")):
        ours, floor = in_turns(partial(extract, atlases[count]), partial(decompress, run.bold), 5)
        yield row(f"Extraction, {count} regions", ours, "isal alone", floor, target, faster=False)

    command = Command(*APP, study, output, "participant", "--atlas", atlases[400], outputs=[output])
    masker = Command(sys.executable, "-c", _MASKER, atlases[400], run.bold)
    ours, theirs = in_turns(command, masker)
    what = f"`participant`, one run, 400 regions ({command.megabytes:.0f} MB)"
    peer = f"nilearn's masker ({masker.megabytes:.0f} MB)"
    yield row(what, ours, peer, theirs, "2.5, in 500 MB")


def workers(folder):
    grid = studies.grid_of(studies.FULL_SHAPE)
    brain = studies.brain_of(grid, 235_000)
    study = studies.write_study(folder / "full", grid, brain, n_participants=4, n_runs=4)
    atlas, output = (
        studies.write_atlas(folder / "atlas.nii.gz", grid, brain, 2, 0.004),
        folder / "out",
    )
    command = [*APP, study, output, "participant", "--atlas", atlas, "--nprocs"]
    two, one = in_turns(*(Command(*command, count, outputs=[output]) for count in (2, 1)))
    yield row("`participant`, 16 full-size runs, two workers", two, "one worker", one, "1.7")


def betas(folder):
    from nilearn.glm.first_level import make_first_level_design_matrix, run_glm

    rng = np.random.default_rng(0)
    events, times = studies.random_events(rng, 90, 300), 1 + 2.0 * np.arange(300)
    motion, series = rng.standard_normal((300, 6)), rng.standard_normal((300, 400))
    for volume in range(
        1, 300
    ):  # regions differ in their autocorrelation, which is what costs time
        series[volume] += np.linspace(0, 0.7, 400) * series[volume - 1]

    def ours(glm, regions):
        trials = Events(*(events[name].to_numpy() for name in events))
        confounds = dict(enumerate(motion.T)) | cosine_drift(300, 2, 128)
        design = build_design(times, trials, trials.subset([]), confounds, np.ones(300, bool))
        effects, usual = code_effects(design.trials.types, design.trials.types), TrialModel()
        model = BetaEstimator(design, effects, glm=glm, ridge=usual.ridge, ar_order=usual.ar_order)
        model.betas(series[:, :regions], model.partial_autocorrelations(series[:, :regions]))

    def nilearn_fit(types):
        design = make_first_level_design_matrix(
            times,
            events.assign(trial_type=types),
            "spm + derivative",
            high_pass=1 / 128,
            add_regs=motion,
        )
        run_glm(series, design.to_numpy(), "ar1")

    peers = {
        "lsa": lambda: nilearn_fit(events.index.map("trial{}".format)),
        "lss": lambda: [
            nilearn_fit(events["trial_type"].mask(events.index == trial, "own"))
            for trial in events.index
        ],
    }
    for glm, peer in peers.items():
        what, job = f"{glm.upper()} betas, 400 regions", partial(ours, glm, 400)
        many, few = in_turns(job, partial(ours, glm, 2), 9)
        yield row(what, many, "2 regions", few, "10", faster=False)
        with warnings.catch_warnings(action="ignore"):
            many, theirs = in_turns(job, peer)
        yield row(what, many, "nilearn's GLM", theirs, "none")


def workflow(folder):
    grid = studies.grid_of((8, 8, 8))
    brain = studies.brain_of(grid, 200)
    study = studies.write_study(folder / "small", grid, brain, n_participants=96, n_runs=4)
    atlas, output = studies.write_atlas(folder / "small.nii.gz", grid, brain, 2), folder / "output"
    jobs = Command(sys.executable, "-c", _WITHOUT_NIPYPE, study, output, atlas, outputs=[output])
    command = [*APP, study, output, "participant", "--atlas", atlas, "--nprocs", 1]
    bare, first = in_turns(jobs, Command(*command, outputs=[output]))
    # This counts the checks, the quality pages and the start-up as overhead too.
    overhead = {"Ratio": f"{(first - bare) / 384:.3f} s more a run"}
    yield row("384 small runs, one worker", first, "the jobs alone", bare, "0.1 s a run") | overhead
    again = median_time(Command(*command), 3)
    yield row("The same command again", again, "the first time", first, "5")
    ours, pandas = in_turns(Command(*APP, "--help"), Command(sys.executable, "-c", "import pandas"))
    yield row("`--help`", ours, "importing pandas", pandas, "1")


def voxels(folder):
    grid = studies.grid_of((53, 65, 56), 3.0)
    brain = studies.brain_of(grid, 50_100)
    study = studies.write_study(
        folder / "voxels", grid, brain, n_participants=30, n_runs=4, background=False
    )
    atlas, output = (
        studies.write_atlas(folder / "outcome.nii.gz", grid, brain, 1, 100.5 / 50_100),
        folder / "maps",
    )
    command_usage(*APP, study, output, "participant", "--atlas", atlas, "--save-beta-series")
    files = sorted(output.rglob("*_betaseries.nii.gz"))
    command = [
        *APP,
        study,
        output,
        "group",
        "--treated",
        "stop",
        "--mediator",
        "voxels",
        "--outcome",
        "label1",
    ]
    outputs = [output / name for name in ("group", "figures", "task-stop_desc-cma_report.html")]
    for count in (2, 1):
        job = Command(*command, "--nprocs", count, outputs=outputs)
        ours, floor = in_turns(job, partial(decompress, *files))
        what = f"50,000 voxels, {count} worker(s) ({job.megabytes:.0f} MB each)"
        yield row(what, ours, "isal alone", floor, "2, in 2 GB", faster=False)
    theirs = wall_time(lambda: all(np.asanyarray(nib.load(file).dataobj).size for file in files))
    yield row(what, ours, "reading with nibabel, once", theirs, "none", faster=False)


def beta_images(folder):
    """3,000 files with NaN outside the brain, like SPM's. They are links to 150 different ones."""
    grid, rng = studies.grid_of((91, 109, 91)), np.random.default_rng(0)
    brain = studies.brain_of(grid, 228_000)
    atlas = studies.write_atlas(folder / "atlas.nii.gz", grid, brain, 400)
    files, volume = (
        [folder / f"beta_{x:04}.nii.gz" for x in range(3000)],
        np.full(grid.size, np.nan),
    )
    for index, file in enumerate([*files, folder / "weights.nii.gz"]):
        if 150 <= index < len(files):
            file.hardlink_to(files[rng.integers(150)])  # in turn, runs would be copies
        else:
            volume[brain] = rng.standard_normal(len(brain))
            file.write_bytes(volume_bytes(grid, volume))
    trials = simulate_trials(n_participants=25, n_runs=4, n_trials=30).iloc[:3000]
    trials.assign(image=files[: len(trials)]).to_csv(table := folder / "trials.csv", index=False)
    cases = {"400 regions": {}, "400 regions and a signature": {"s": f"weights:{file}"}}
    for what, rois in cases.items():
        work = partial(cma_neuro.region_betas, table, "image", atlas, rois)
        ours, floor = in_turns(work, partial(decompress, *files), clock=cpu_time)
        yield row(f"3,000 beta images, {what}", ours, "isal alone", floor, "1.5", faster=False)
    command = [sys.executable, "-m", "cma_neuro.cli.fit", table, folder / "out", "--atlas", atlas]
    job = Command(
        *command, "--image-column", "image", "--mediator", "label1", outputs=[folder / "out"]
    )
    ours, floor = in_turns(job, partial(decompress, *files))
    what = f"`cma-neuro-fit`, from those images to a report ({job.megabytes:.0f} MB)"
    yield row(what, ours, "isal alone", floor, "500 MB", faster=False)


PARTS = {
    part.__name__: part
    for part in (mediation, images, workers, betas, workflow, voxels, beta_images)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)} (default: all)")
    print(hardware())
    for name in parser.parse_args().parts or PARTS:
        with tempfile.TemporaryDirectory() as scratch:
            print_table(name, list(PARTS[name](Path(scratch))))
