"""`cma_neuro.plan`, and what it returns."""

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from cma_neuro.bids import derivatives
from cma_neuro.config.docstrings import fill_doc
from cma_neuro.config.limits import MAX_PLANNED_RUNS
from cma_neuro.config.simulation import PlanOptions, StatedOptions
from cma_neuro.errors import UsageError
from cma_neuro.formatting import number
from cma_neuro.group.findings import GRADES
from cma_neuro.group.result import MediationResult, load_result
from cma_neuro.io.files import fingerprint
from cma_neuro.io.tsv import tsv_bytes
from cma_neuro.mediation.background import MIN_CONTROLS
from cma_neuro.planning.pilot import Pilot
from cma_neuro.planning.population import Design, Truth
from cma_neuro.planning.power import Brains, chances, detectable_b, simulated_brains
from cma_neuro.settings import Settings
from cma_neuro.simulate import FMRI_LIKE, Population

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PlanSettings(PlanOptions, Settings):
    """The sizes of study to compare, and the values to assume."""

    def apply(self, truth: Truth) -> Truth:
        """Give `truth` the values that the user stated in place of its own."""
        stated = self.model_dump(include=set(StatedOptions.model_fields), exclude_none=True)
        if "treated_share" in stated:
            share = stated.pop("treated_share")
            stated["treatment_variance"] = share * (1 - share)
        return truth._replace(**stated)

    def _find_conflicts(self) -> Iterator[str]:
        if not self.n_participants:
            yield "Give at least one number of participants."
        if 0 < (self.n_background or 0) < MIN_CONTROLS:
            yield f"bg needs at least {MIN_CONTROLS} background regions. Give 0 to leave it out."
        if max(self.n_participants) * max(self.n_runs, default=1) > MAX_PLANNED_RUNS:
            yield (
                f"A study to plan may have {MAX_PLANNED_RUNS:,} runs in all. Give fewer "
                "participants or runs."
            )


_USUAL_RUNS, _USUAL_TRIALS, _USUAL_REGIONS = 4, 90, 100
_HEADINGS = {
    "power_kkb": "kkb",
    "false_positives_kkb": "kkb if B = 0",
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
        from cma_neuro.figures.study import plot_power_curves  # matplotlib is slow to import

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
        chances = [name for name in _HEADINGS.values() if name in shown]
        by_method, by_grade = (
            shown.to_string(
                columns=[*Design._fields, *names],
                index=False,
                float_format="{:.0%}".format,
                col_space=6,
            )
            for names in (chances, GRADES[:-1])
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
        source = _read_pilot(Pilot(pilot, settings.mediator), settings)
    else:
        source = _read_population(FMRI_LIKE if pilot is None else pilot, settings)

    truth, rows = settings.apply(source.truth), []
    n_regions = _USUAL_REGIONS if settings.n_background is None else settings.n_background
    lengths = (settings.n_runs or [source.runs], settings.n_trials or [source.trials])
    for runs, trials in product(*(sorted(set(each)) for each in lengths)):
        designs = [Design(n, runs, trials) for n in sorted(set(settings.n_participants))]
        brains = [source.brains] if source.brains else []
        if n_regions and not brains:
            brains = simulated_brains(truth, designs[0], n_regions, settings.seed)
        for design in designs:
            shares = chances(truth, brains, design, settings.n_studies, settings.seed)
            rows.append(design._asdict() | shares)
    notes = [*source.notes, *_list_limits(truth, brains, measured=bool(source.brains))]
    return Plan(pd.DataFrame(rows), truth._asdict(), notes, settings)


class _Source(NamedTuple):
    """What a plan starts from, before the user's values replace any."""

    truth: Truth
    notes: list[str]
    runs: int = _USUAL_RUNS
    trials: int = _USUAL_TRIALS
    brains: Brains | None = None  #: the pilot's background regions, if the plan uses them


def _read_pilot(pilot: Pilot, settings: PlanSettings) -> _Source:
    delta, origin = pilot.choose_delta()
    notes = [origin]
    if settings.delta is not None:
        delta, notes = settings.delta, []
    brains = {}
    if settings.n_background is None:
        brains = pilot.brains(delta, own_error=settings.B is None)
    notes += pilot.list_cautions(brains)
    return _Source(pilot.truth(delta), notes, round(pilot.n_runs), round(pilot.n_trials), brains)


def _read_population(population: Population, settings: PlanSettings) -> _Source:
    if not isinstance(population, Population):
        raise UsageError(
            "pilot must be the result of cma_neuro.fit, the path of its saved estimates, or a "
            f"Population, not {type(population).__name__}."
        )
    if settings.mediator:
        raise UsageError("mediator names one of a pilot's mediators. Give a fitted pilot too.")
    # As settings, its values are held to the limits of the options, which a Population is not.
    checked = PlanSettings.from_options(vars(population) | settings.model_dump(exclude_none=True))
    shared = {name: value for name, value in vars(population).items() if name in Truth._fields}
    truth = checked.apply(Truth(**shared, treatment_variance=np.nan, coin_toss=True))
    return _Source(truth, ["The errors are taken to be normal."] if population.error_df else [])


def _list_limits(truth: Truth, brains: list[Brains], *, measured: bool) -> Iterator[str]:
    """Tell the reader of a plan what kkb's and bg's power mean. A pilot's brain is `measured`."""
    if truth.A * truth.B == 0:
        yield "There is no indirect effect here, so every finding is a false positive."
    if truth.delta:
        wrong = " That is the wrong sign." if truth.confounded_b * truth.B < 0 else ""
        yield (
            f"kkb ignores the confounding and takes B to be {number(truth.confounded_b)}.{wrong} "
            "Its power includes false positives: the column beside it says how often it would "
            "find an effect with B = 0."
        )
    if brains:
        rng, count = np.random.default_rng(0), len(brains[0]["bg"].leftover) - 1
        lower, upper = np.mean([detectable_b(each["bg"], truth, rng) for each in brains], axis=0)
        source = (
            f"That is measured on the pilot's {count} background regions."
            if measured
            else f"That is for {count} simulated regions. Real brains leave far more confounding, "
            "so take bg's power from a pilot with an atlas."
        )
        yield (
            "bg has a floor that more participants do not remove: it cannot tell a B between "
            f"{min(lower, 0):.2g} and {max(upper, 0):.2g} from none. {source}".replace("-", "−")
        )
