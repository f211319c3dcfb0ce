"""Time every feature, and print the tables of docs/speed.md. It needs an idle machine.

features  each feature through each interface, at an ordinary size and at ten times that
large     each feature's command on a large study, alone or in turns with another checkout
peers     the same jobs by nilearn, statsmodels, pingouin and macc
"""

import argparse
import compileall
import contextlib
import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import cma_neuro
from benchmarks.measure import command_usage, hardware, median_time, print_table, wall_time
from benchmarks.speed import inputs, peers
from benchmarks.speed.features import FEATURES, INTERFACES

_PROJECT = Path(__file__).parents[2]
_MEASURES = {"Time": "{:.3g} s", "CPU time": "{:.3g} s", "Memory": "{:.0f} MB"}


class Bench:
    """A scratch folder, in which each input is written once and each job runs as a process."""

    def __init__(self, scratch, checkouts):
        self.scratch = scratch
        self.packages = [scratch / f"package{number}" for number in range(len(checkouts))]
        for checkout, package in zip(checkouts, self.packages, strict=True):
            # Compiled as an installed package is, without writing to the checkout.
            shutil.copytree(checkout / "cma_neuro", package / "cma_neuro")
            compileall.compile_dir(package, quiet=1)

    @contextlib.contextmanager
    def among_inputs(self, write, size):
        folder = self.scratch / "-".join(map(str, [write.__name__, *size]))
        is_new = not folder.exists()
        folder.mkdir(exist_ok=True)
        with contextlib.chdir(folder):
            if is_new:
                write(size)
            yield

    def run(self, arguments, package=None):
        shutil.rmtree("output", ignore_errors=True)
        path = f"PYTHONPATH={package or self.packages[0]}:{_PROJECT}"
        return command_usage("env", path, sys.executable, *arguments)

    def measure(self, name, interface, size):
        """Give the seconds and megabytes of a feature through one interface."""
        with self.among_inputs(FEATURES[name].write, size):
            if interface == "command":
                usage = self.run(FEATURES[name].command())
                return np.array([usage.seconds, usage.megabytes])
            usage = self.run(["-m", "benchmarks.speed.embedded", name, interface])
            return np.array([float(usage.printed.split()[-1]), usage.megabytes])


def time_features(bench, options):
    """Growth is the largest among the interfaces, in time and in memory."""
    for name in options.only:
        feature = FEATURES[name]
        base = {x: bench.measure(name, x, feature.ordinary) for x in feature.interfaces}
        row = {"What": feature.what}
        row |= {x: f"{base[x][0]:.2f} s" if x in base else "" for x in INTERFACES}
        for dimension in ("participants", "trials", "regions", "voxels"):
            row[f"10 × {dimension}"] = ""
            if dimension in feature.dimensions:
                size = feature.ordinary.times_ten(dimension)
                growth = [bench.measure(name, x, size) / base[x] for x in feature.interfaces]
                row[f"10 × {dimension}"] = "{:.1f}, {:.1f}".format(*np.max(growth, axis=0))
        yield row


def time_large_commands(bench, options):
    """Each figure is the median of the turns."""
    for name in options.only:
        feature = FEATURES[name]
        with bench.among_inputs(feature.write, feature.large):
            turns = [
                [bench.run(feature.command(), package)[:3] for package in bench.packages]
                for _ in range(options.turns)
            ]
        row = {"What": feature.what, "Size": feature.large}
        for (measure, text), values in zip(_MEASURES.items(), np.transpose(turns), strict=True):
            row[measure] = text.format(np.median(values[0]))
            if options.against:
                share = np.median(values[0] / values[1])
                row[measure] += f", {share:.2f} of {text.format(np.median(values[1]))}"
        yield row


def compare(what, ours, peer, theirs):
    ratio = f"{theirs / ours:,.1f}" if theirs else "not installed"
    against = f"{peer}: {theirs:,.3g} s" if theirs else peer
    return {"What": what, "Time": f"{ours:.3g} s", "Peer": against, "Times as fast": ratio}


def compare_with_nilearn(bench, turns):
    feature = FEATURES["lsa"]
    with bench.among_inputs(feature.write, feature.large):
        for name in ("lsa", "lss"):
            jobs = FEATURES[name].command(), ["-m", "benchmarks.speed.peers"]
            times = np.median([[bench.run(job).seconds for job in jobs] for _ in range(turns)], 0)
            yield compare(FEATURES[name].what, times[0], "nilearn's masker and LSS", times[1])
        ours = median_time(feature.python())
        theirs = wall_time(partial(peers.fit_lss_with_nilearn, *pd.read_pickle("series.pkl")))
        yield compare("Series to betas, in Python", ours, "nilearn's LSS", theirs)


def compare_with_mixed_models(bench):
    """MixedLM is timed for one fit. Its bootstrap would repeat that for each replicate."""
    models = {
        "bare": {},
        "one": {},
        "joint": {"mediators": FEATURES["joint"].options["mediator"]},
        "moderator": {"moderator": "group"},
        "items": {},
        "search": {},
        "runs": {"treatment": "drug"},
        "conditions": {},
    }
    for name, model in models.items():
        feature = FEATURES[name]
        with bench.among_inputs(feature.write, feature.ordinary):
            trials = pd.read_pickle(Path(feature.file).with_suffix(".pkl"))
            ours = median_time(feature.python(), 3)
        once = median_time(partial(peers.fit_mixed_models, trials, **model), 3)
        n_fits = peers.N_BOOT * (feature.ordinary.regions if name == "search" else 1)
        yield compare(feature.what, ours, f"MixedLM, {n_fits:,} × {once:.2g} s", n_fits * once)


def compare_with_peers(bench, options):
    yield from compare_with_nilearn(bench, options.turns)
    yield from compare_with_mixed_models(bench)
    with bench.among_inputs(inputs.write_people, FEATURES["people"].large._replace(regions=0)):
        people = pd.read_pickle("people.pkl")
    fit = partial(cma_neuro.fit, people, "age", bootstrap="participant")
    ours = median_time(lambda: fit().estimates, 9)
    theirs = median_time(partial(peers.bootstrap_with_pingouin, people))
    yield compare("One row a person, with a bootstrap", ours, "pingouin", theirs)
    with bench.among_inputs(inputs.write_bare_table, FEATURES["bare"].large):
        trials = pd.read_pickle("bare.pkl").loc[:, :"outcome"]
        fit = partial(cma_neuro.fit, trials, methods="h", n_boot=0)
        turns = [(median_time(fit, 50), peers.time_macc() or 0) for _ in range(options.turns)]
    ours, theirs = np.median(turns, axis=0)
    yield compare("One `h` fit", ours, "macc", theirs)


PARTS = {"features": time_features, "large": time_large_commands, "peers": compare_with_peers}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help="default: all")
    parser.add_argument("--only", nargs="+", choices=FEATURES, default=FEATURES, metavar="FEATURE")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="for the part large")
    parser.add_argument("--turns", type=int, default=3, help="default: 3")
    options = parser.parse_args()
    print(hardware())
    with tempfile.TemporaryDirectory() as scratch:
        checkouts = [_PROJECT, options.against] if options.against else [_PROJECT]
        bench = Bench(Path(scratch), checkouts)
        for part in options.parts or PARTS:
            rows = []
            for row in PARTS[part](bench, options):
                print(*row.values(), sep=" | ", file=sys.stderr)  # a part takes many minutes
                rows.append(row)
            print_table(part, rows)


if __name__ == "__main__":
    main()
