"""Every public name is documented, and the documentation agrees with the code."""

import inspect
from types import FunctionType

import pytest
from numpydoc.validate import get_doc_object, validate

import cma_neuro
from cma_neuro import interfaces, settings, simulate, workflows
from cma_neuro.bids import discovery
from cma_neuro.config.docstrings import fill_doc
from cma_neuro.config.methods import METHODS
from cma_neuro.config.simulation import PlanOptions
from cma_neuro.figures.by_name import FIGURES
from cma_neuro.group.tables import TABLES

#: numpydoc's checks that a docstring is there, has standard sections in their order, starts with a
#: sentence of one line, and describes each parameter and what is returned.
CHECKS = {"GL06", "GL07", "GL08", "SS01", "SS03", "SS06", "RT01", "RT03"}
CHECKS |= {"PR01", "PR02", "PR03", "PR04", "PR07"}


def is_ours(value):
    return getattr(value, "__module__", "").startswith("cma_neuro")


def public_objects():
    modules = (cma_neuro, interfaces, workflows, simulate)
    found = [getattr(module, name) for module in modules for name in module.__all__]
    found += [x for x in vars(settings).values() if inspect.isclass(x) and is_ours(x)]
    found += [discovery.find_runs, discovery.Discovery, discovery.BoldRun, discovery.BadRun]
    return list(dict.fromkeys(filter(callable, [*found, simulate.scanner.Recording])))


def public_members(kind):
    """The methods and properties that we wrote. An override takes the docstring of its base."""
    return {
        name: getattr(base, name)
        for base in filter(is_ours, getattr(kind, "__mro__", ()))
        for name, member in vars(base).items()
        if name[0] != "_" and isinstance(member, property | classmethod | FunctionType)
    }.items()


def parameters_named_elsewhere(value):
    """Where numpydoc cannot compare the documented names with a signature, the right names."""
    if inspect.isclass(value) and issubclass(value, interfaces.base.Interface):
        return []  # Nipype's help lists the inputs
    if inspect.isclass(value) and issubclass(value, Exception):
        return []
    if "Attributes\n" in (value.__doc__ or ""):  # a result, which users do not construct
        return [name for name in inspect.signature(value).parameters if name[0] != "_"]
    return None


def faults(value):
    parsed, checks = get_doc_object(value), CHECKS
    if (names := parameters_named_elsewhere(value)) is not None:
        checks = CHECKS - {"PR01", "PR02", "PR03"}
        entries = parsed["Parameters"] + parsed["Attributes"]
        described = {name for each in entries if each.desc for name in each.name.split(", ")}
        yield from (f"{name} is not described" for name in set(names) - described)
    if isinstance(value, property):
        checks = CHECKS - {"RT01"}
    yield from (text for code, text in validate(parsed)["errors"] if code in checks)


@pytest.mark.parametrize("value", public_objects(), ids=lambda value: value.__name__)
def test_a_public_name_and_its_members_are_documented(value):
    found = list(faults(value))
    found += [f"{name}: {fault}" for name, each in public_members(value) for fault in faults(each)]
    assert found == []


def test_the_tables_have_the_columns_that_their_docstrings_name():
    trials = simulate.simulate_trials(n_participants=9, n_runs=2, n_trials=30, n_background=40)
    trials = trials.assign(session=1, age=trials["participant"], site=trials["participant"] % 3)
    trials["site"] = "site" + trials["site"].astype(str)
    few = trials.drop(columns=[f"region{number}" for number in range(2, 41)])
    questions = [
        (trials, {"background": "region*", "moderator": "site", "methods": ["nc", "bg", "quiet"]}),
        (few.drop(columns="age"), {"mediator": "all", "moderator": "site"}),
        (few, {"mediator": "all", "moderator": "age"}),
        (few, {"mediator": ["mediator", "region1"], "joint": True}),
    ]
    seen = {name: set() for name in TABLES}
    seen["estimates"].add("in_cluster")  # of voxel maps, which no table can give
    for table, question in questions:
        result = cma_neuro.fit(table, n_boot=0, diagnostics=True, **{"methods": "nc"} | question)
        for name in set(result.table_names) - {"trials"}:  # whose columns are the user's
            seen[name].update(result.table(name).columns)
    for name, doc in TABLES.items():
        assert seen[name] == {x for names in doc.columns for x in names.split(", ")}, name
        assert getattr(cma_neuro.MediationResult, name).__doc__ == doc.docstring


def test_help_explains_every_method_and_figure():
    text = " ".join(cma_neuro.fit.__doc__.split())
    for name, method in METHODS.items():
        assert method.advice and f"``{name}`` {method.description}" in text
    assert [x for x in FIGURES if f'- "{x}":' not in cma_neuro.MediationResult.plot.__doc__] == []


def test_help_shows_the_fields_of_settings_that_were_never_used():
    class Unused(settings.TrialModel):
        pass

    shown = inspect.signature(Unused).parameters
    assert {name: each.default for name, each in shown.items()} == dict(settings.TrialModel())


def test_an_interface_lists_its_inputs_and_outputs():
    text = " ".join(interfaces.WriteVoxelMaps.help(returnhelp=True).split())
    inputs, _, outputs = text.partition("Outputs::")
    assert "trial_files: (" in inputs.partition("[Optional]")[0]
    assert "treated: (str or list of str) The treated levels" in inputs
    assert "estimates_file: (" in outputs


def test_docstrings_may_be_stripped_as_python_does_with_OO():
    assert fill_doc(PlanOptions)(lambda: None).__doc__ is None
