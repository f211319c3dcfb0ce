"""Kills, races, full disks and changed inputs lose nothing and return nothing stale."""

import errno
import gzip
import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import nibabel as nib
import pytest

from cma_neuro.errors import OutputError
from cma_neuro.io.files import write_together
from tests.helpers import (
    APP,
    QUESTION,
    all_betas,
    atlas_of,
    contents,
    only,
    read,
    run_process,
    sidecar,
    tables,
    write,
    write_image,
)

QUICK = [*QUESTION, "--methods", "kkb", "--n-boot", "0"]


def stamps(folder, pattern):
    return {path.name: path.stat().st_mtime_ns for path in folder.rglob(pattern)}


def start(*arguments):
    return subprocess.Popen(
        [*APP, *map(str, arguments)], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def workers_of(process):
    return [
        int(pid)
        for path in Path(f"/proc/{process.pid}/task").glob("*/children")
        for pid in path.read_text().split()
    ]


def test_a_killed_job_leaves_whole_files_and_the_same_command_finishes_it(
    cli, simulated, analysed, tmp_path
):
    output = tmp_path / "out"
    arguments = [
        simulated,
        output,
        "all",
        "--atlas",
        atlas_of(simulated),
        *QUESTION,
        "--nprocs",
        "2",
        "-w",
        tmp_path / "work",
    ]
    job = start(*arguments)
    wait_for(lambda: list(output.rglob("*_betas.json")))
    job.kill()
    job.communicate(
        timeout=60
    )  # returns only once the workers, which share the pipes, are gone too
    whole = contents(analysed)
    left = {
        name: content for name, content in contents(output).items() if not name.endswith(".partial")
    }
    assert left.items() < whole.items()

    finished = stamps(output, "*_betas.json")
    assert cli(*arguments).code == 0
    assert {x: y for x, y in contents(output).items() if not x.endswith(".partial")} == whole
    assert finished.items() <= stamps(output, "*_betas.json").items()


@pytest.mark.skipif(
    not Path(f"/proc/self/task/{os.getpid()}/children").exists(),
    reason="needs Linux's list of child processes",
)
def test_a_dead_worker_ends_the_job_with_a_message(simulated, tmp_path):
    job = start(
        simulated, tmp_path, "all", "--atlas", atlas_of(simulated), *QUESTION, "--nprocs", "2"
    )
    wait_for(lambda: list(tmp_path.rglob("*_timeseries.json")))
    os.kill(workers_of(job)[0], signal.SIGKILL)
    _, errors = job.communicate(timeout=60)
    assert (job.returncode, "lack of memory" in errors, "Traceback" in errors) == (
        1,
        True,
        False,
    ), errors


@pytest.mark.parametrize(("nprocs", "how"), [("1", signal.SIGINT), ("2", signal.SIGTERM)])
def test_an_interrupted_job_stops_and_cleans_up(simulated, tmp_path, nprocs, how):
    job = start(
        simulated,
        tmp_path / "out",
        "all",
        "--atlas",
        atlas_of(simulated),
        *QUESTION,
        "--nprocs",
        nprocs,
        "-w",
        tmp_path / "work",
    )
    wait_for(lambda: list(tmp_path.glob("out/sub-*/func/*_timeseries.json")))
    job.send_signal(how)
    _, errors = job.communicate(timeout=60)
    assert (job.returncode, "Traceback" in errors) == (130, False), errors
    assert not list(tmp_path.glob("out/*_report.html"))
    assert not list((tmp_path / "work").iterdir())


@pytest.mark.usefixtures("undrawn")
def test_two_jobs_share_one_output_and_one_work_folder(cli, simulated, analysed, tmp_path):
    shared = [
        simulated,
        tmp_path / "out",
        "participant",
        "--atlas",
        atlas_of(simulated),
        "-w",
        tmp_path / "work",
        "--nprocs",
        "1",
    ]
    jobs = [
        start(*shared, "--participant-label", *labels)
        for labels in (["01", "03", "05"], ["02", "04"])
    ]
    assert [(job.communicate(), job.returncode)[1] for job in jobs] == [0, 0]
    assert cli(simulated, tmp_path / "out", "group", *QUESTION).code == 0
    assert tables(tmp_path / "out") == tables(analysed)


@pytest.mark.usefixtures("undrawn")
def test_bad_runs_are_listed_together_and_can_be_skipped_and_mended(cli, study, tmp_path):
    bold, events = only(study, "sub-02*run-1*_bold.nii.gz"), only(study, "sub-04*run-2_events.tsv")
    originals = {path: path.read_bytes() for path in (bold, events)}
    command = [study, tmp_path / "out", "all", "--atlas", atlas_of(study), *QUICK]
    assert cli(*command).code == 0
    bold.write_bytes(originals[bold][:-5000])
    write(events, "onset\n1\n")
    outcome = run_process(*APP, *command)  # only a process of its own shows all that workers print
    assert (outcome.code, "Traceback" in outcome.out + outcome.err) == (65, False)
    assert all(str(path) in outcome.err for path in originals)

    # Their tables from before are still there, and must not be used.
    assert "8 runs" in cli(*command, "--skip-bad-runs").out
    assert "8 runs" in cli(study, tmp_path / "out", "group", *QUICK, "--name", "later").out
    assert (
        read(only(tmp_path / "out", "*cma2_quality.tsv"))["notes"].str.contains("cut short").sum()
        == 1
    )
    assert "cut short" in only(tmp_path / "out", "sub-02_quality.html").read_text()
    for path, content in originals.items():
        path.write_bytes(content)
    assert "10 runs" in cli(*command).out
    assert "cut short" not in only(tmp_path / "out", "sub-02_quality.html").read_text()


@pytest.mark.parametrize("nprocs", ["1", "2"])
@pytest.mark.usefixtures("undrawn")
def test_damage_that_shows_only_on_reading_costs_only_that_run(cli, study, tmp_path, nprocs):
    bold = only(study, "sub-03*run-2*_bold.nii.gz")
    packed = bytearray(gzip.compress(gzip.decompress(bold.read_bytes()), 0))
    packed[len(packed) // 2] ^= 1
    bold.write_bytes(packed)
    command = [
        study,
        tmp_path / "out",
        "all",
        "--atlas",
        atlas_of(study),
        *QUICK,
        "--nprocs",
        nprocs,
    ]
    outcome = cli(*command)
    assert (outcome.code, bold.name in outcome.err) == (65, True)
    assert len(stamps(tmp_path / "out", "*_betas.tsv")) == 9
    assert "9 runs" in cli(*command, "--skip-bad-runs").out


def test_what_a_killed_job_had_staged_is_removed_once_no_job_can_own_it(
    cli, simulated, analysed, tmp_path
):
    output = Path(shutil.copytree(analysed, tmp_path / "out"))
    names = ["group/.cma-neuro-1.partial", "sub-01/func/.cma-neuro-2.partial", "group/mine.partial"]
    paths = [write(output / name, "half") for name in names]
    for path in paths:
        os.utime(path, (0, 0))
    paths.append(write(output / "group/.cma-neuro-3.partial", "still being written"))
    assert cli(simulated, output, "group", *QUESTION).code == 0
    assert [path.exists() for path in paths] == [False, False, True, True]


def test_a_full_disk_keeps_the_old_files(tmp_path):
    table, about = write(tmp_path / "table.tsv", "old"), write(tmp_path / "table.json", "old")

    def fill(stream):
        stream.write(b"half")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with pytest.raises(OutputError, match=r"table\.json: cannot be written \(No space left"):
        write_together({table: b"new", about: fill})
    assert contents(tmp_path) == {"table.json": b"old", "table.tsv": b"old"}


@pytest.mark.parametrize("limit", [300, 12_000])
@pytest.mark.usefixtures("undrawn")
def test_a_command_that_runs_out_of_room_says_so_and_can_be_run_again(
    cli, simulated, analysed, tmp_path, limit
):
    arguments = [
        simulated,
        tmp_path / "out",
        "all",
        "--atlas",
        atlas_of(simulated),
        *QUESTION,
        "--nprocs",
        "1",
    ]
    outcome = run_process(
        *APP,
        *arguments,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
        # Coverage's own file would not fit either, and Python would cut its bytecode short.
        env={name: x for name, x in os.environ.items() if not name.startswith("COVERAGE")}
        | {"PYTHONDONTWRITEBYTECODE": "1"},
    )
    assert (outcome.code, "cannot be written" in outcome.err, "Traceback" in outcome.err) == (
        73,
        True,
        False,
    ), outcome.err
    assert contents(tmp_path / "out").items() < contents(analysed).items()
    assert cli(*arguments).code == 0
    assert tables(tmp_path / "out") == tables(analysed)


@pytest.mark.usefixtures("undrawn")
def test_only_what_is_missing_or_out_of_date_is_redone(cli, study, tmp_path):
    output = tmp_path / "out"
    for folder in list(study.rglob("sub-0[345]")):
        shutil.rmtree(folder)

    def redone(*options):
        before = stamps(output, "*")
        assert cli(study, output, "all", "--atlas", atlas_of(study), *QUICK, *options).code == 0
        names = [name for name, _ in stamps(output, "*").items() - before.items()]
        return [
            sum(name.endswith(ending) for name in names)
            for ending in ("_timeseries.tsv", "_betas.tsv", "_estimates.tsv", "_report.html")
        ]

    assert redone() == [4, 4, 1, 1]
    assert redone() == [0, 0, 0, 0]
    only(output, "*_report.html").unlink()
    assert redone() == [0, 0, 0, 1]
    only(output, "sub-01*run-1*_design.tsv").unlink()
    assert redone() == [0, 1, 0, 0]
    assert redone("--random-seed", "1") == [0, 0, 1, 1]

    events = only(study, "sub-01*run-1_events.tsv")
    status = events.stat()
    events.write_text(events.read_text().replace("\t1\t", "\t2\t"))
    os.utime(events, ns=(status.st_atime_ns, status.st_mtime_ns))  # the same size and time
    assert "has changed since" in cli(study, output, "group", *QUICK).err
    assert redone() == [0, 1, 1, 1]

    bold = only(study, "sub-02*run-1*_bold.nii.gz")
    write_image(bold, nib.load(bold).get_fdata() + 1, nib.load(bold).affine)
    assert "has changed since" in cli(study, output, "group", *QUICK).err
    assert redone() == [1, 1, 1, 1]
    assert redone("--ridge", "0.1") == [0, 4, 1, 1]
    labels = study / "sourcedata/atlas_dseg.tsv"
    labels.write_text(labels.read_text().replace("bystander1", "insula"))
    assert redone("--ridge", "0.1") == [4, 4, 1, 1]
    assert "insula" in all_betas(output)


@pytest.mark.usefixtures("undrawn")
def test_the_group_level_checks_its_tables(cli, simulated, analysed, tmp_path):
    output = Path(shutil.copytree(analysed, tmp_path / "out"))

    def group(*options):
        return cli(simulated, output, "group", *QUICK, *options)

    assert "made with ridge = 6.0, not 0.5" in group("--ridge", "0.5").err
    assert "made with roi M1 = None" in group("--roi", "M1=sphere:0,0,0,9").err
    cli(
        simulated,
        output,
        "participant",
        "--atlas",
        atlas_of(simulated),
        "--participant-label",
        "02",
        "--ridge",
        "0.5",
    )
    outcome = group()
    assert (
        outcome.code,
        "ridge is 6.0 in sub-01" in outcome.err,
        "0.5 in sub-02" in outcome.err,
    ) == (65, True, True)

    shutil.rmtree(output / "sub-02")
    for path in output.glob("sub-03/func/*run-2*"):
        path.unlink()
    told = " ".join(group().out.split())
    assert "missing 1 participant with no trial table: sub-02" in told
    assert "missing 1 run with no trial table: sub-03_task-stop_run-2" in told
    assert group("--participant-label", "01", "02", "03").code == 66

    about = only(output, "sub-01*run-1*_betas.json")
    about.write_text(json.dumps(sidecar(about) | {"FormatVersion": 99}))
    assert "Upgrade" in group().err
    about.unlink()
    assert "did not finish" in group().err


def test_nothing_is_written_to_the_inputs_or_home_and_no_socket_is_opened(study, tmp_path):
    home = tmp_path / "home"
    home.mkdir()
    before = contents(study)
    for path in (home, study, *study.rglob("*")):
        path.chmod(0o555)
    guard = (
        "import sys; from cma_neuro.cli.app import main\n"
        "def refuse(event, arguments):\n"
        "    if event in ('socket.connect', 'socket.getaddrinfo'): "
        "print('NETWORK'); raise OSError\n"
        "sys.addaudithook(refuse); sys.exit(main())"
    )
    unset = ("NIPYPE_NO_ET", "NO_ET", "MPLCONFIGDIR", "XDG_CACHE_HOME", "XDG_CONFIG_HOME")
    environment = {name: value for name, value in os.environ.items() if name not in unset} | {
        "HOME": str(home)
    }
    outcome = run_process(
        sys.executable,
        "-c",
        guard,
        study,
        tmp_path / "out",
        "all",
        "--atlas",
        atlas_of(study),
        *QUICK,
        "--participant-label",
        "01",
        "02",
        env=environment,
        cwd=home,
    )
    for path in (home, study, *study.rglob("*")):
        path.chmod(0o755)
    assert (outcome.code, "NETWORK" in outcome.out, "nipype" in outcome.err) == (0, False, False), (
        outcome.err
    )
    assert not list(home.iterdir())
    assert contents(study) == before
