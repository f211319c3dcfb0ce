"""Work that is shared among processes gives what one process does."""

import os
import signal
from concurrent.futures import BrokenExecutor

import pytest

from cma_neuro.cli import fit as fit_command
from cma_neuro.simulate import simulate_trials
from cma_neuro.workers import map_in_workers
from tests.helpers import contents, write


def test_two_processors_write_the_same_files_as_one(cli, tmp_path):
    trials = simulate_trials(n_participants=6, n_runs=2, n_trials=20)
    table = write(tmp_path / "trials.tsv", trials.assign(outcome=(trials["outcome"] > 0) * 1))
    for count in ("1", "2"):
        arguments = table, tmp_path / count, "--methods", "kkb", "--nprocs", count
        assert cli(*arguments, main=fit_command.main).code == 0
    assert contents(tmp_path / "1") == contents(tmp_path / "2")
    assert list(tmp_path.glob("2/figures/*.svg"))


def die_in_a_worker(parent):
    if os.getpid() != parent:
        os.kill(os.getpid(), signal.SIGKILL)


def test_a_worker_that_is_killed_ends_the_job():
    with pytest.raises(BrokenExecutor):
        map_in_workers(die_in_a_worker, [os.getpid()] * 2, n_jobs=2)
