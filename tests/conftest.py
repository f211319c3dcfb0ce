import os

# Before NumPy and Nipype are imported.
os.environ.update(NIPYPE_NO_ET="1", NO_ET="1", OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from cma_neuro.cli import app
from cma_neuro.simulate import simulate_study
from tests.helpers import QUESTION, Outcome, atlas_of, blank_figures

settings.register_profile("quick", derandomize=True, max_examples=12, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture
def cli(capsys):
    """Runs a command in this process, on one core."""

    def run(*arguments, main=app.main):
        single = ["--nprocs", "1"] if main is app.main and "--nprocs" not in arguments else []
        code = main([*map(str, arguments), *single])
        outcome = Outcome(code, *capsys.readouterr())
        assert "Traceback" not in outcome.err, outcome.err
        return outcome

    return run


@pytest.fixture
def undrawn(monkeypatch):
    """Pages keep their words but get blank figures, which saves seconds on each."""
    blank_figures(monkeypatch)


@pytest.fixture(scope="session")
def simulated(tmp_path_factory):
    """Do not change it; `study` is a copy."""
    return simulate_study(
        tmp_path_factory.mktemp("simulated") / "study", n_participants=5, n_runs=2, n_trials=30
    )


@pytest.fixture
def study(simulated, tmp_path):
    return Path(shutil.copytree(simulated, tmp_path / "study"))


@pytest.fixture(scope="session")
def analysed(simulated):
    """The derivatives of `simulated`. Do not change them."""
    output = simulated.parent / "output"
    arguments = [
        simulated,
        output,
        "all",
        "--atlas",
        atlas_of(simulated),
        *QUESTION,
        "--nprocs",
        "1",
    ]
    assert app.main(list(map(str, arguments))) == 0
    return output


@pytest.fixture(scope="session")
def public_data():
    if not os.environ.get("CMA_NEURO_TEST_DATA"):
        pytest.skip("CMA_NEURO_TEST_DATA does not point to the public data sets")
    return Path(os.environ["CMA_NEURO_TEST_DATA"]).absolute()


@pytest.fixture(scope="session")
def public_studies(public_data, tmp_path_factory):
    """The Fleming, Haxby and AOMIC data, laid out as BIDS studies."""
    root = tmp_path_factory.mktemp("public")
    subprocess.run(
        [sys.executable, public_data.parent / "tools" / "build_studies.py", root], check=True
    )
    return root
