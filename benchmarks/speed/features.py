"""Every feature, as a command, as a call in Python and as a Nipype workflow.

Each works in the folder of its inputs, and writes to `output` there. `command` gives Python's
arguments. `python` and `nipype` get ready, and return the call that is to be timed.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pandas as pd

import cma_neuro
from benchmarks.speed import inputs
from benchmarks.speed.inputs import Size
from cma_neuro.settings import MediationSettings, RegionSettings, TrialModel

INTERFACES = ("command", "python", "nipype")
_ORDINARY_TABLE, _LARGE_TABLE = Size(30, 3, 60, 400), Size(96, 4, 90, 400)


def as_flags(options):
    flags = []
    for name, value in options.items():
        values = [] if value is True else value if isinstance(value, list) else [value]
        flags += [f"--{name.replace('_', '-')}", *map(str, values)]
    return flags


def run_in_output(workflow):
    workflow.base_dir = str(Path("output/work").absolute())
    return workflow.run


@dataclass
class TableAnalysis:
    """From a table's file to the report; in Python, from a DataFrame to the printed summary."""

    what: str
    options: dict
    file: str = "atlas.tsv"
    write: Callable = inputs.write_atlas_table
    dimensions: tuple = ("participants", "trials", "regions")
    ordinary: Size = _ORDINARY_TABLE
    large: Size = _LARGE_TABLE
    interfaces = INTERFACES

    def command(self):
        return ["-m", "cma_neuro.cli.fit", self.file, "output", *as_flags(self.options)]

    def python(self):
        table = Path(self.file)
        if table.suffix == ".tsv":
            table = pd.read_pickle(table.with_suffix(".pkl"))
        fit = partial(cma_neuro.fit, table, **self.options)
        return lambda: str(fit())

    def nipype(self):
        from cma_neuro.workflows import init_group_wf

        workflow = init_group_wf(MediationSettings(**self.options), output_dir="output")
        workflow.inputs.inputnode.trial_files = [str(Path(self.file).absolute())]
        return run_in_output(workflow)


@dataclass
class BetaImages:
    """From an image for each trial to the report; in Python, to the printed summary."""

    what: str
    options: dict
    interfaces: tuple = INTERFACES
    write = staticmethod(inputs.write_beta_images)
    dimensions = ("participants", "trials", "regions", "voxels")
    ordinary = Size(12, 2, 25, 100, 20_000)
    large = Size(25, 4, 30, 400, 50_000)

    def command(self):
        images = ["--image-column", "image", "--atlas", "atlas.nii.gz"]
        return ["-m", "cma_neuro.cli.fit", "images.tsv", "output", *images, *as_flags(self.options)]

    def python(self):
        extract = partial(cma_neuro.region_betas, "images.tsv", "image", "atlas.nii.gz")
        fit = partial(cma_neuro.fit, **self.options)
        return lambda: str(fit(extract()))

    def nipype(self):
        from nipype import Node, Workflow

        from cma_neuro.interfaces import ExtractRegionBetas
        from cma_neuro.workflows import init_group_wf

        table, atlas = (str(Path(name).absolute()) for name in ("images.tsv", "atlas.nii.gz"))
        betas = Node(
            ExtractRegionBetas(trial_file=table, image_column="image", atlas=atlas), "betas"
        )
        group = init_group_wf(MediationSettings(**self.options), output_dir="output")
        workflow = Workflow("images")
        workflow.connect(betas, "betas_file", group, "inputnode.trial_files")
        return run_in_output(workflow)


@dataclass
class TrialBetas:
    """From BOLD images to trial tables; in Python, from one run's series."""

    what: str
    options: dict
    interfaces = INTERFACES
    write = staticmethod(inputs.write_bids_study)
    dimensions = ("participants", "trials", "regions", "voxels")
    ordinary = Size(1, 1, 90, 400, 20_000)
    large = Size(1, 1, 90, 400, 235_000)

    def command(self):
        level = ["study", "output", "participant", "--atlas", "atlas.nii.gz"]
        return ["-m", "cma_neuro.cli.app", *level, *as_flags(self.options)]

    def python(self):
        series, events, motion = pd.read_pickle("series.pkl")
        fit = partial(cma_neuro.trial_betas, series, events, inputs.REPETITION_TIME, motion)
        return lambda: [
            fit(slice_time_ref=0.5, **self.options) for _ in Path("study").glob("sub-*")
        ]

    def nipype(self):
        from cma_neuro.bids.discovery import find_runs
        from cma_neuro.workflows import init_cma_wf

        runs = find_runs(Path("study").absolute()).runs
        regions = RegionSettings(atlas=Path("atlas.nii.gz").absolute())
        output = Path("output").absolute()
        return run_in_output(init_cma_wf(runs, output, regions, TrialModel(**self.options)))


@dataclass
class Plan:
    """The power of one size of study."""

    what: str
    interfaces = INTERFACES
    write = staticmethod(inputs.write_plan_options)
    dimensions = ("participants", "trials", "regions")
    ordinary = Size(30, 3, 60, 100)
    large = Size(96, 4, 90, 100)

    @property
    def options(self):
        return json.loads(Path("plan.json").read_text())

    def command(self):
        flags = ("participants", "runs", "trials", "background_regions")
        options = dict(zip(flags, self.options.values(), strict=True))
        return ["-m", "cma_neuro.cli.plan", "output", *as_flags(options)]

    def python(self):
        return partial(cma_neuro.plan, **self.options)

    def nipype(self):
        from cma_neuro.interfaces import PlanStudy

        return PlanStudy(output_dir=str(Path("output").absolute()), **self.options).run


_ATLAS = {"background": "all"}
_SEARCH = _ATLAS | {"mediator": "all"}
_TEN = ["mediator", *(f"region{number}" for number in range(1, 10))]
_BARE = {
    "file": "bare.tsv",
    "write": inputs.write_bare_table,
    "dimensions": ("participants", "trials"),
    "ordinary": _ORDINARY_TABLE._replace(regions=0),
    "large": _LARGE_TABLE._replace(regions=0),
}
_MEANS = {"dimensions": ("participants", "regions")}
FEATURES = {
    "bare": TableAnalysis("One mediator, no regions", {}, **_BARE),
    "one": TableAnalysis("One mediator", _ATLAS),
    "ten": TableAnalysis("Ten mediators", _ATLAS | {"mediator": _TEN}),
    "joint": TableAnalysis("Three joint mediators", _ATLAS | {"mediator": _TEN[:3], "joint": True}),
    "moderator": TableAnalysis("A moderator", _ATLAS | {"moderator": "group"}),
    "items": TableAnalysis("Items", _ATLAS | {"items": "picture"}),
    "search": TableAnalysis("A search", _SEARCH),
    "moderated-search": TableAnalysis("A search, by age", _SEARCH | {"moderator": "age"}),
    "gaps": TableAnalysis("A search, with gaps", _SEARCH, "gaps.tsv", inputs.write_table_with_gaps),
    "runs": TableAnalysis("A treatment of runs", _ATLAS | {"treatment": "drug"}),
    "conditions": TableAnalysis(
        "Condition means", _ATLAS, "conditions.tsv", inputs.write_condition_means, **_MEANS
    ),
    "people": TableAnalysis(
        "One row a person",
        _ATLAS | {"treatment": "age"},
        "people.tsv",
        inputs.write_people,
        **_MEANS,
    ),
    "wild": TableAnalysis(
        "The paper's methods, wild bootstrap", {"methods": "paper", "bootstrap": "wild"}, **_BARE
    ),
    "commas": TableAnalysis(
        "Decimal commas", _ATLAS, "commas.csv", inputs.write_decimal_commas, ("participants",)
    ),
    "xlsx": TableAnalysis(
        "xlsx",
        _ATLAS,
        "atlas.xlsx",
        inputs.write_workbook,
        ("participants",),
        Size(30, 3, 60, 40),
        Size(48, 4, 90, 400),
    ),
    "plan": Plan("A plan"),
    "lsa": TrialBetas("BOLD to betas", {}),
    "lss": TrialBetas("BOLD to LSS betas", {"glm": "lss"}),
    "images": BetaImages("Beta images", {"mediator": "label1"}),
    "map": BetaImages("A voxel map", {"mediator": "voxels"}, ("command", "nipype")),
}
