"""One declaration of an option serves the parser, config files, the settings and Nipype."""

import inspect
import pydoc
from typing import Annotated, Literal

import pytest
from nipype.interfaces.base import BaseInterfaceInputSpec, traits
from pydantic import Field, NonNegativeInt

import cma_neuro
from cma_neuro import UsageError, interfaces, settings
from cma_neuro.cli import simulate
from cma_neuro.cli.parser import Parser
from cma_neuro.config.declaration import ONE_OR_MANY, FilePath, Flags, Names, Options, declared
from cma_neuro.config.options import MediationOptions, RunningOptions
from cma_neuro.interfaces.base import add_options
from cma_neuro.simulate import STOP_SIGNAL, Nuisances, Scanner, simulate_study, simulate_trials
from cma_neuro.workflows import init_group_wf
from tests.helpers import read, values, write


class EveryKind(Options):
    switch: bool = Field(True, description="a switch")
    share: float = Field(0.5, gt=0, le=1, description="a share")
    shape: Literal["round", "flat"] | None = Field(None, description="a choice")
    names: Names = Field((), description="some names")
    lags: Annotated[tuple[NonNegativeInt, ...], ONE_OR_MANY] = Field((0,), description="numbers")
    files: Annotated[tuple[FilePath, ...], ONE_OR_MANY] = Field((), description="some files")
    weights: Annotated[dict[str, Annotated[float, Field(lt=9)]], Flags("--weight")] = Field(
        {}, title="NAME=X", description="named numbers"
    )


class EveryKindSettings(EveryKind, settings.Settings):
    """One option of each kind."""


@add_options(EveryKind)
class EveryKindInputs(BaseInterfaceInputSpec):
    pass


PARSER = Parser("command", "", {"options": EveryKind, "running": RunningOptions})


def test_every_route_gives_the_same_settings(tmp_path):
    expected = {
        "switch": False,
        "share": 1.0,
        "shape": "flat",
        "names": ("a", "2"),
        "lags": (3,),
        "files": (tmp_path / "x.tsv",),
        "weights": {"a": 1.5, "b": 2.0},
    }
    line = "--no-switch --share 1 --shape flat --names a --names 2 --lags 3 --weight a=1.5"
    text = (
        'switch = false\nshare = 1\nshape = "flat"\nnames = ["a", 2]\nlags = 3\n'
        'files = "x.tsv"\n[weight]\na = 1.5\nb = 2'
    )
    python = expected | {"names": ["a", 2], "lags": 3, "files": str(tmp_path / "x.tsv")}
    for given in (
        PARSER.options([*line.split(), "--weight", "b=2", "--files", str(tmp_path / "x.tsv")]),
        PARSER.options(["--config", str(write(tmp_path / "config.toml", text))]),
        python,
        EveryKindInputs(**python).get_traitsfree(),
    ):
        assert dict(EveryKindSettings(**given)) == expected


@pytest.mark.parametrize(
    ("line", "given", "words"),
    [
        ("--share 0", {"share": 0}, "greater than 0"),
        ("--share nan", {"share": 1.5}, "less than or equal to 1"),
        ("--lags 1 -1", {"lags": [1, -1]}, "greater than or equal to 0"),
        ("--lags 1.5", {"lags": 1.5}, "whole number"),
        ("--shape oval", {"shape": "oval"}, "round"),
        ("--weight a=9", {"weights": {"a": 9}}, "less than 9"),
    ],
)
def test_limits_hold_on_the_command_line_and_in_python(line, given, words):
    with pytest.raises(UsageError, match=f"{line} is not valid: .*{words}"):
        PARSER.options(line.split())
    with pytest.raises(UsageError, match=f"{next(iter(given))} = .*{words}"):
        EveryKindSettings(**given)


def test_a_config_file_may_give_a_counted_flag_as_true(tmp_path):
    config = write(tmp_path / "config.toml", "verbose = true")
    parser = Parser("program", "", {"running": RunningOptions})
    assert parser.options(["--config", str(config)]) == {"verbose": 1}


def test_a_name_is_not_given_twice():
    with pytest.raises(UsageError, match="a is given twice"):
        PARSER.options(["--weight", "a=1", "--weight", "a=2"])


def test_an_input_refuses_a_value_that_is_not_allowed():
    with pytest.raises(traits.TraitError, match="must be 'lsa' or 'lss'"):
        interfaces.EstimateTrialBetas(glm="ols")


def test_fit_takes_every_option_of_the_question_with_its_default():
    parameters = dict(inspect.signature(cma_neuro.fit).parameters)
    del parameters["trials"], parameters["n_jobs"]
    assert parameters.keys() == declared(MediationOptions).keys()
    defaults = {name: each.default for name, each in parameters.items()}
    assert dict(settings.MediationSettings(**defaults)) == dict(settings.MediationSettings())


@pytest.mark.parametrize(
    "kind",
    [settings.RunSelection, settings.RegionSettings, settings.TrialModel, cma_neuro.fit],
)
def test_help_explains_every_option(kind):
    text = " ".join(pydoc.render_doc(kind).replace(" | ", " ").split())
    group = settings.MediationSettings if kind is cma_neuro.fit else kind
    assert group.model_fields.keys() == declared(group).keys()
    for name, each in declared(group).items():
        assert f"{name} : {each.type_in_words} {each.sentence}" in text


def test_the_simulate_command_has_the_defaults_of_the_simulator():
    defaults = (
        vars(STOP_SIGNAL) | vars(Nuisances()) | vars(Scanner()) | simulate_study.__kwdefaults__
    )
    for name, each in simulate.PARSER.declared.items():
        assert name == "output_dir" or each.default == defaults[name]


@pytest.mark.parametrize(
    ("kind", "given"),
    [(Nuisances, {"fading": 1}), (Nuisances, {"gain": (1, -1)}), (Scanner, {"slice_time_ref": 2})],
)
def test_the_simulator_has_the_limits_of_its_command(kind, given):
    with pytest.raises(UsageError, match=f"{next(iter(given))} = .* it must be"):
        kind(**given)


def test_the_simulator_s_settings_take_values_by_position():
    assert Scanner(1.0, 0, noise=0.5) == Scanner(repetition_time=1, slice_time_ref=0, noise=0.5)
    assert Nuisances((0.3, 0.1), True) == Nuisances(gain=(0.3, 0.1), gain_on_noise=True)


def test_the_report_s_node_takes_threads_as_the_fit_s_does():
    assert interfaces.WriteReport(num_threads=2).inputs.num_threads == 2


@pytest.mark.parametrize("ignored", ["run", "session", "participant"])
def test_a_column_that_the_question_ignores_is_ignored_by_the_workflow(tmp_path, ignored):
    trials = simulate_trials(n_participants=6, n_runs=2, n_trials=30)
    trials["session"] = trials.index % 2
    question = {"methods": "bk", "n_boot": 0}
    workflow = init_group_wf(
        settings.MediationSettings(**question, **{ignored: None}), output_dir=tmp_path / "out"
    )
    fit = workflow.get_node("fit")
    fit.base_dir = str(tmp_path)
    fit.inputs.trial_files = str(write(tmp_path / "trials.tsv", trials))
    found = values(read(fit.run().outputs.estimates_file), "bk")["B"]
    assert found == pytest.approx(
        values(cma_neuro.fit(trials, **question, **{ignored: None}), "bk")["B"], rel=1e-5
    )
    assert found != pytest.approx(values(cma_neuro.fit(trials, **question), "bk")["B"], rel=1e-4)
