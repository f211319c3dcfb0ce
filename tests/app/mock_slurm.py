"""Stand-ins for sbatch, squeue and scancel, with only the options that the project uses.

sbatch only queues a job. Each call of squeue runs one job here, the newest of those that are free
to start, so that a dependency which was left out shows at once. test_slurm.py holds these commands
to the behaviour of the real ones.
"""

import argparse
import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

#: The variable that limits how many jobs sbatch takes, as a cluster's quota does.
QUOTA = "MOCK_SLURM_QUOTA"
FIRST_JOB = 101
RESOURCES = ("cpus-per-task", "mem", "partition", "time")


def install(folder):
    """Write the commands into `folder`, which also keeps their queue."""
    folder.mkdir()
    queue = folder / "queue.json"
    queue.write_text("[]")
    for name in COMMANDS:
        command = shlex.join([sys.executable, "-IS", __file__, str(queue), name])
        (folder / name).write_text(f'#!/bin/sh\nexec {command} "$@"\n')
        (folder / name).chmod(0o755)


def sbatch(jobs, arguments):
    parser = argparse.ArgumentParser("sbatch")
    for name in ("array", "clusters", "dependency", *RESOURCES):
        parser.add_argument(f"--{name}", default="")
    for flags in (("-J", "--job-name"), ("-o", "--output"), ("-e", "--error")):
        parser.add_argument(*flags, default="")
    parser.add_argument("--kill-on-invalid-dep", choices=["yes"])
    parser.add_argument("--parsable", action="store_true")
    parser.add_argument("script", nargs="?", type=Path)
    given = parser.parse_args(arguments)
    script = given.script.read_text() if given.script else sys.stdin.read()
    condition, *after = given.dependency.split(":")
    taken = {job["id"] for job in jobs}
    if not script.startswith("#!"):
        sys.exit("sbatch: error: This does not look like a batch script.")
    if given.partition:
        sys.exit(f"sbatch: error: invalid partition specified: {given.partition}")
    if condition not in ("", "afterok", "afterany"):
        sys.exit("sbatch: error: Batch job submission failed: Job dependency problem")
    if str(len(taken)) == os.environ.get(QUOTA):
        sys.exit(
            "sbatch: error: QOSMaxSubmitJobPerUserLimit\nsbatch: error: Batch job submission failed"
        )

    number = str(FIRST_JOB + len(taken))
    job = {
        "id": number,
        "state": "PENDING",
        "script": script,
        "cluster": given.clusters,
        "folder": str(Path.cwd()),
        "log": (given.output or "slurm-%j.out").replace("%j", number),
        "after": after,
        "needs_success": condition == "afterok",
        "killed_if_stuck": bool(given.kill_on_invalid_dep),
    }
    variables = os.environ | {"SLURM_JOB_NAME": given.job_name}
    if given.cpus_per_task:
        variables["SLURM_CPUS_PER_TASK"] = given.cpus_per_task
    if given.array:
        first, last = map(int, given.array.split("-"))
        tasks = [{"SLURM_ARRAY_TASK_ID": str(index)} for index in range(first, last + 1)]
    else:
        tasks = [{}]
    jobs += [job | {"variables": variables | task} for task in tasks]
    print(number if given.parsable else f"Submitted batch job {number}")


def squeue(jobs, arguments):
    parser = argparse.ArgumentParser("squeue")
    parser.add_argument("-j", "--jobs")
    parser.add_argument("--noheader", action="store_true")
    parser.add_argument("--states", choices=["all"])
    parser.add_argument("--format", default="%i %T")
    given = parser.parse_args(arguments)
    here = [job for job in jobs if job["cluster"] in ("", os.environ.get("SLURM_CLUSTERS"))]
    asked = [job for job in here if given.jobs in (None, job["id"])]
    if given.jobs and not asked:
        sys.exit("slurm_load_jobs error: Invalid job id specified")
    if not given.noheader:
        print("JOBID STATE")
    for job in asked:
        if given.states or job["state"] == "PENDING":
            print(given.format.replace("%i", job["id"]).replace("%T", job["state"]))
    advance(jobs)


def scancel(jobs, numbers):
    for job in jobs:
        if job["id"] in numbers and job["state"] == "PENDING":
            job["state"] = "CANCELLED"


def advance(jobs):
    for job in reversed(jobs):
        awaited = {other["state"] for other in jobs if other["id"] in job["after"]}
        if job["state"] != "PENDING" or "PENDING" in awaited:
            continue
        if not job["needs_success"] or awaited == {"COMPLETED"}:
            job["state"] = run(job)
            return
        if job["killed_if_stuck"]:
            job["state"] = "CANCELLED"


def run(job):
    with Path(job["folder"], job["log"]).open("a") as log:
        done = subprocess.run(
            ["bash", "-c", job["script"]],
            cwd=job["folder"],
            env=job["variables"],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
        )
    return "FAILED" if done.returncode else "COMPLETED"


COMMANDS = {command.__name__: command for command in (sbatch, squeue, scancel)}

if __name__ == "__main__":
    queue = Path(sys.argv[1])
    jobs = json.loads(queue.read_text())
    COMMANDS[sys.argv[2]](jobs, sys.argv[3:])
    queue.write_text(json.dumps(jobs))
