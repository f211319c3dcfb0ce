"""`cma_neuro.plan`, and what it returns."""

import textwrap
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from cma_neuro.bids import derivatives
from cma_neuro.config.docstrings import fill_doc
from cma_neuro.config.options import PlanOptions
from cma_neuro.display.formatting import number
from cma_neuro.errors import UsageError
from cma_neuro.files.inputs import fingerprint
from cma_neuro.files.tsv import tsv_bytes
from cma_neuro.group.findings import GRADES
from cma_neuro.group.result import MediationResult, load_result
from cma_neuro.mediation.core.drawn_studies import Design
from cma_neuro.planning.assumptions import Assumptions
from cma_neuro.planning.plan_settings import PlanSettings
from cma_neuro.planning.power import chances
from cma_neuro.simulate import FMRI_LIKE, Population

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HEADINGS = {
    "power_kkb": "kkb",
    "false_positives_kkb": "(if B = 0)",
    "power_bg": "bg",
    "power_quiet": "quiet",
    "power_nc": "nc",
    "identified": "δ identified",
    "at_least_weakly": "at least weakly",
}


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """The power of studies of several sizes, as `plan` returns it.

    Print it for a summary with the notes.

    Attributes
    ----------
    table : pandas.DataFrame
        One row for each size of study. Chances are from 0 to 1. The columns are:

        ``participants``, ``runs``, ``trials``
            The size: participants, runs for each of them, and trials in each run.
        ``power_kkb``, ``power_bg``, ``power_quiet``, ``power_nc``
            The chance that the method's 95% interval for the indirect effect A × B leaves out 0.
            With ``n_background=0`` there is none for bg and quiet.
        ``false_positives_kkb``
            That chance for kkb if B were 0. kkb takes confounding for mediation, so where this
            is high, its power means little.
        ``identified``, ``at_least_weakly``
            The chance that the verdict on δ is "strong", and that it is "strong" or "weak".
        ``specific``, ``shared``, ``unadjusted``
            The chance of each grade of evidence, if no warning lowers it. The rest is "none".
    assumed : dict
        The values that the studies were drawn from, such as ``"A"``, ``"B"`` and ``"delta"``.
    notes : list of str
        What to bear in mind when reading the table.
    settings : object
        The options of `plan`, as attributes.
    """

    table: pd.DataFrame
    assumed: dict[str, Any]
    notes: list[str]
    settings: PlanSettings

    def plot(self) -> "Figure":
        """Draw each chance against the number of participants.

        Returns
        -------
        matplotlib.figure.Figure
            A row of panels for each number of trials, and a column for each number of runs.
        """
        from cma_neuro.figures.power import plot_power_curves  # matplotlib is slow to import

        return plot_power_curves(self.table)

    def save(self, output_dir: str | Path, name: str | None = None) -> Path:
        """Write the table as TSV, with the plot (.svg) and the assumptions (.json) beside it.

        Parameters
        ----------
        output_dir : path
            A derivatives folder, which is made if need be. The files go in its folder ``group``.
        name : str, optional
            Names the plan in its files, in letters, digits and +. An earlier plan of that name is
            replaced. By default, the first of cma, cma2, cma3, ... that no other plan has.

        Returns
        -------
        pathlib.Path
            The table, ``group/desc-<name>_power.tsv``.

        Raises
        ------
        UsageError
            If `name` has other characters.
        OSError
            If the files cannot be written. The error is a `CmaError` too.
        """
        from cma_neuro.figures.style import svg_bytes

        destination = derivatives.Destination(Path(output_dir), name)
        table, figure = tsv_bytes(self.table), svg_bytes(self.plot())
        sidecar = {
            "Description": "The power of each method, and the chance of identifying δ.",
            "Settings": self.settings.model_dump(mode="json"),
            "Assumed": self.assumed,
            "Notes": self.notes,
        }
        question = derivatives.Question(fingerprint(sidecar))
        derivatives.prepare_folder(destination.root)
        with destination.reserve(lambda x: question.conflicts_with(x.table("power"))) as outputs:
            path = outputs.table("power")
            files = {path: table, path.with_suffix(".svg"): figure}
            derivatives.write_with_sidecar(path, files, sidecar | {"Question": question.digest})
        return path

    def __str__(self) -> str:
        def values(name: str) -> str:
            value = self.assumed[name]
            return " ".join(map(number, value)) if isinstance(value, tuple) else number(value)

        names = ("A", "B", "C", "delta", "psi2", "lambda2", "sigma")
        count = self.settings.n_studies
        heading = (
            "The chance of finding the indirect effect at the 5% level, and of identifying δ, from "
            f"{count:,} simulated studies of each size (within {count**-0.5:.0%} or so), with "
            f"{'; '.join(f'{name} = {values(name)}' for name in names)}."
        )
        shown = self.table.rename(columns=_HEADINGS)
        grades = list(GRADES[:-1])
        by_method, by_grade = (
            part.to_string(index=False, float_format="{:.0%}".format, col_space=6)
            for part in (shown.drop(columns=grades), shown[[*Design._fields, *grades]])
        )
        notes = (textwrap.fill(f"  - {x}", 100, subsequent_indent=" " * 4) for x in self.notes)
        parts = [textwrap.fill(heading, 100), by_method, "The chance of each grade of evidence:"]
        return "\n\n".join([*parts, by_grade, "\n".join(notes)]).rstrip()

    def __repr__(self) -> str:
        return f"<Plan of {len(self.table)} design(s)>"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


@fill_doc(PlanOptions)
def plan(pilot: MediationResult | Population | str | Path | None = None, **options: Any) -> Plan:
    """Find the power of a study to come, and its chance of identifying the confounding δ.

    Studies are simulated for every combination of `n_participants`, `n_runs` and `n_trials`, and
    analysed by the methods kkb, quiet, bg and nc. `fit` explains those, and A, B, C and δ.

    Parameters
    ----------
    pilot : MediationResult, path or cma_neuro.simulate.Population, optional
        Where the effects, their variances and the noise come from: a fitted study, the path of
        its saved estimates, or stated values. By default `cma_neuro.simulate.FMRI_LIKE`.
    **options
        Any of these keywords. Those from `A` on each replace one of the pilot's values.

        {options}

    Returns
    -------
    Plan
        The chances for each size of study. Print it for a summary.

    Raises
    ------
    UsageError
        If an argument is wrong, or the pilot is a map of voxels or a joint model.
    DataError
        If the pilot has fewer than 3 participants.

    Notes
    -----
    The plan is for one test of one mediator, with equal runs, normal errors and equal noise for
    everyone. A search needs a far larger study. A pilot's estimates are taken as true, though
    they are uncertain, so state the smallest A and B that would matter to you.

    Examples
    --------
    >>> import cma_neuro
    >>> planned = cma_neuro.plan(B=0.3, n_participants=[20, 120], n_background=0, n_studies=100)
    >>> planned.table.set_index("participants")["power_nc"].gt(0.8).to_dict()
    {20: False, 120: True}
    """
    settings = PlanSettings(**options)
    if isinstance(pilot, str | Path):
        pilot = load_result(pilot)
    if isinstance(pilot, MediationResult):
        assumptions = Assumptions.from_result(pilot, settings)
    elif pilot is not None and not isinstance(pilot, Population):
        raise UsageError(
            "pilot must be the result of cma_neuro.fit, the path of its saved estimates, or a "
            f"Population, not {type(pilot).__name__}."
        )
    elif settings.mediator:
        raise UsageError("mediator names one of a pilot's mediators. Give a fitted pilot too.")
    else:
        assumptions = Assumptions.from_population(pilot or FMRI_LIKE, settings)

    truth, rows = assumptions.truth, []
    lengths = (settings.n_runs or [assumptions.runs], settings.n_trials or [assumptions.trials])
    for runs, trials in product(*(sorted(set(each)) for each in lengths)):
        designs = [Design(n, runs, trials) for n in sorted(set(settings.n_participants))]
        brains = assumptions.brains(designs[0])
        rows += [
            design._asdict() | chances(truth, brains, design, settings.n_studies, settings.seed)
            for design in designs
        ]
    return Plan(pd.DataFrame(rows), truth._asdict(), assumptions.cautions(designs[0]), settings)
