"""Timing, memory and tables for the benchmarks."""

import argparse
import os
import platform
import statistics
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pandas as pd

# A child starts with its parent's high-water mark, so a small process in between takes the reading.
_LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
printed = subprocess.run(sys.argv[1:], check=True, stdout=subprocess.PIPE, text=True).stdout
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - start, used.ru_utime + used.ru_stime, used.ru_maxrss)
print(printed)
"""


class Usage(NamedTuple):
    seconds: float
    cpu_seconds: float  # of all its processes
    megabytes: float  # of the largest single process
    printed: str = ""


def wall_time(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def median_time(function, repeats=5):
    return statistics.median(wall_time(function) for _ in range(repeats))


def command_usage(*arguments, cwd=None):
    command = [sys.executable, "-c", _LAUNCHER, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=cwd)
    if done.returncode:
        raise RuntimeError(done.stderr)
    reading, _, printed = done.stdout.partition("\n")
    seconds, cpu_seconds, peak = map(float, reading.split())
    return Usage(seconds, cpu_seconds, peak / (1e6 if sys.platform == "darwin" else 1e3), printed)


def hardware():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    model = next(
        (line.partition(": ")[2] for line in lines if "model name" in line), platform.machine()
    )
    return (
        f"{model}, {os.cpu_count()} cores, {platform.system()}, Python {platform.python_version()}"
    )


def parallel_map(function, items, n_jobs):
    with ProcessPoolExecutor(n_jobs) as pool:
        return list(pool.map(function, items, chunksize=4))


def run_parts(description, parts, n_studies=None):
    """The command line of a simulation. Each part takes a parallel map and any `n_studies`."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(by_name)} (default: all)")
    parser.add_argument("--jobs", type=int, default=2)
    if n_studies:
        parser.add_argument("--studies", type=int, default=n_studies)
    options = parser.parse_args()
    sizes = [options.studies] if n_studies else []
    for name in options.parts or by_name:
        by_name[name](partial(parallel_map, n_jobs=options.jobs), *sizes)


def print_table(title, rows, digits=3):
    """As Markdown, ready for the docs."""
    table = pd.DataFrame(rows)

    def text(value):
        if isinstance(value, float):
            return "" if pd.isna(value) else f"{value:z.{digits}f}".replace("-", "−")
        return str(value)

    lines = [table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)]
    print(
        f"\n### {title}\n",
        *(f"| {' | '.join(map(text, line))} |" for line in lines),
        sep="\n",
        flush=True,
    )
