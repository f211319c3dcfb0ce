"""Only a name that the user gives is ever replaced by another question."""

import shutil
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import pytest

import cma_neuro
from cma_neuro.cli import fit as fit_command
from cma_neuro.cli import plan as plan_command
from cma_neuro.interfaces import FitMediation, WriteReport
from cma_neuro.simulate import simulate_trials
from tests.helpers import QUESTION, contents, write

pytestmark = pytest.mark.usefixtures("undrawn")
QUICK = {"methods": "kkb", "n_boot": 0}


def trials(**options):
    return simulate_trials(**{"n_participants": 6, "n_runs": 1, "n_trials": 20} | options)


def results(folder):
    """The stored analyses by their names."""
    paths = folder.glob("group/*_estimates.tsv")
    return {x.name.split("desc-")[1].split("_")[0]: cma_neuro.load_result(x) for x in paths}


def participants(folder):
    return {name: x.description.n_participants for name, x in results(folder).items()}


@pytest.fixture
def ask(cli, tmp_path):
    def run(table, *options):
        arguments = table, tmp_path / "out", "--methods", "kkb", "--nprocs", 1, *options
        outcome = cli(*arguments, main=fit_command.main)
        assert outcome.code == 0, outcome.err
        return outcome.out

    return run


def test_a_second_question_or_table_gets_a_name_of_its_own(ask, tmp_path):
    table = write(tmp_path / "trials.tsv", trials(n_bystanders=1))
    assert "desc-cma_report.html" in ask(table)
    first = contents(tmp_path / "out")
    assert "desc-cma2_report.html" in ask(table, "--mediator", "bystander1")
    assert "desc-cma3_report.html" in ask(write(tmp_path / "other.tsv", trials(seed=1)))
    assert "desc-cma2_report.html" in ask(table, "--mediator", "bystander1")
    assert first.items() < contents(tmp_path / "out").items()
    assert results(tmp_path / "out")["cma2"].description.mediators == ["bystander1"]


def test_a_rewritten_table_keeps_its_first_result_and_a_given_name_is_replaced(ask, tmp_path):
    ask(write(tmp_path / "trials.tsv", trials()))
    ask(write(tmp_path / "trials.tsv", trials(n_participants=8)))
    assert participants(tmp_path / "out") == {"cma": 6, "cma2": 8}
    ask(write(tmp_path / "other.tsv", trials(n_participants=7)), "--name", "cma")
    assert participants(tmp_path / "out") == {"cma": 7, "cma2": 8}


def test_a_study_updates_with_more_participants_but_keeps_a_chosen_part(
    cli, simulated, analysed, tmp_path
):
    output = tmp_path / "out"
    shutil.copytree(analysed, output, ignore=shutil.ignore_patterns("group", "sub-05", "*report*"))
    group = partial(cli, simulated, output, "group", *QUESTION, "--methods", "kkb")
    group("--participant-label", "01", "02", "03")
    group()
    assert participants(output) == {"cma": 3, "cma2": 4}
    shutil.copytree(analysed / "sub-05", output / "sub-05")
    assert "desc-cma2_report.html" in group().out
    shutil.rmtree(output / "sub-01")
    group()
    assert participants(output) == {"cma": 3, "cma2": 5, "cma3": 4}


def test_saving_another_result_keeps_the_first(tmp_path):
    first, second = (cma_neuro.fit(trials(seed=seed), **QUICK) for seed in (0, 1))
    names = [result.save(tmp_path).name for result in (first, second, first)]
    assert names == [f"desc-{name}_estimates.tsv" for name in ("cma", "cma2", "cma")]


def test_another_plan_keeps_the_first(cli, tmp_path):
    small = "--participants", 10, "--studies", 10, "--background-regions", 0
    for effect in (0.2, 0.4, 0.2):
        assert cli(tmp_path, *small, "--b", effect, main=plan_command.main).code == 0
    names = {path.name for path in tmp_path.rglob("*.tsv")}
    assert names == {"desc-cma_power.tsv", "desc-cma2_power.tsv"}


def fit_into(folder, table, seed):
    return FitMediation(trial_files=table, output_dir=folder, seed=seed, **QUICK).compute()


def test_questions_that_run_at_once_get_different_names(tmp_path):
    table = write(tmp_path / "trials.tsv", trials())
    with ProcessPoolExecutor(3) as pool:
        list(pool.map(partial(fit_into, tmp_path / "out", table), range(3)))
    assert {x.settings.seed for x in results(tmp_path / "out").values()} == {0, 1, 2}


def test_reports_from_different_folders_share_one(tmp_path):
    saved = [cma_neuro.fit(trials(seed=x), **QUICK).save(tmp_path / str(x)) for x in (0, 1, 0)]
    writers = [WriteReport(estimates_file=path, output_dir=tmp_path / "out") for path in saved]
    first, second, again = (writer.run().outputs.report_file for writer in writers)
    assert first == again != second
