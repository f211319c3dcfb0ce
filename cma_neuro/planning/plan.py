"""`cma_neuro.plan`, and what it returns."""

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cma_neuro.bids import derivatives
from cma_neuro.config.docstrings import fill_doc
from cma_neuro.config.limits import MAX_PLANNED_RUNS
from cma_neuro.config.methods import BACKGROUND_METHODS
from cma_neuro.config.simulation import PlanOptions, StatedOptions
from cma_neuro.errors import DataError, UsageError, counted, suggest
from cma_neuro.formatting import number
from cma_neuro.group.findings import GRADES, Findings
from cma_neuro.group.result import MediationResult, load_result
from cma_neuro.io.files import fingerprint
from cma_neuro.io.tsv import tsv_bytes
from cma_neuro.mediation.background import MIN_CONTROLS
from cma_neuro.mediation.noise_corrected import MIN_PARTICIPANTS
from cma_neuro.planning.pilot import Pilot
from cma_neuro.planning.population import Design, Truth
from cma_neuro.planning.power import Brains, chances, detectable_b, pilot_brain, simulated_brains
from cma_neuro.settings import Settings
from cma_neuro.simulate import FMRI_LIKE, Population

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PlanSettings(PlanOptions, Settings):
    """The sizes of study to compare, and the values to assume."""

    def stated(self) -> dict[str, Any]:
        """Return the values that the user gave to replace the pilot's, by name."""
        return self.model_dump(include=set(StatedOptions.model_fields), exclude_none=True)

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
_DELTA_SOURCES = {
    "assumed": "δ is the one that the pilot assumed.",
    "nc": "δ is the pilot's, by nc.",
    "bg": "δ is the pilot's, by bg.",
    "unknown": "The pilot does not identify δ, so it is taken to be 0, and B is kkb's. If any of "
    "that B is confounding, bg and nc have less power than shown: try other values of delta.",
}


@dataclass(frozen=True)
class Assumptions:
    """The population that a plan draws its studies from, with notes on where it came from."""

    settings: PlanSettings
    truth: Truth
    runs: int  #: for each participant, unless the settings give numbers to compare
    trials: int  #: in each run, likewise
    notes: list[str]
    own_brains: Brains | None = None  #: the pilot's background regions, if the plan uses them

    @classmethod
    def from_population(cls, population: Population, settings: PlanSettings) -> "Assumptions":
        share = population.treated_share
        shared = {name: value for name, value in vars(population).items() if name in Truth._fields}
        truth = Truth(**shared, treatment_variance=share * (1 - share), coin_toss=True)
        # Held to the limits of the options, which a Population does not check.
        stated = {name: getattr(population, name) for name in StatedOptions.model_fields}
        truth = _apply_stated(truth, settings.replace(**stated | settings.stated()))
        notes = ["The errors are taken to be normal."] if population.error_df else []
        return cls(settings, truth, _USUAL_RUNS, _USUAL_TRIALS, notes)

    @classmethod
    def from_result(cls, result: MediationResult, settings: PlanSettings) -> "Assumptions":
        about = result.description
        if about.voxels or result.settings.joint:
            raise UsageError(
                "A plan is for one mediator, and the pilot is a map of voxels or a joint model. "
                "Fit one region alone, and plan from that."
            )
        if about.design != "trials":
            raise UsageError(
                "A plan is for a treatment that varies between the trials of a run, and the "
                f"pilot's varies between {about.design}."
            )
        name = settings.mediator or about.mediators[0]
        if name not in about.detailed:
            raise UsageError(
                f"The pilot has no fit of {name!r} to plan from; a search keeps one for its top "
                f"candidate alone. {suggest(name, about.detailed)}"
            )
        runs, verdict = (x[x["mediator"] == name] for x in (result.runs, result.verdicts))
        row = next(verdict.itertuples())
        pilot = Pilot(runs, row, result.estimates, about.methods, result.settings.delta)
        if pilot.n_participants < MIN_PARTICIPANTS:
            raise DataError(
                f"The pilot has {counted(pilot.n_participants, 'participant')}, and it takes "
                f"{MIN_PARTICIPANTS} to see how people differ. Plan from stated values instead."
            )
        delta = pilot.delta[0] if settings.delta is None else settings.delta
        notes = [_DELTA_SOURCES[pilot.delta[1]]] if settings.delta is None else []
        notes.append(
            f"All that was not stated is estimated from {pilot.n_participants} participants and "
            "taken as true, though a pilot's effects and variances are uncertain. State the "
            "smallest A and B that would matter to you."
        )
        if len(about.mediators) > len(about.detailed):
            notes.append(
                f"{name} came top in a search, which flatters its effects. The power is that of "
                "one planned test."
            )
        if about.outcome_step:
            notes.append("The outcome has two values. B and C are in its own units, not in points.")
        if pilot.n_runs == 1:
            notes.append("With one run each, all variation is taken to lie between participants.")
        brains = None
        if "bg" in about.methods and settings.n_background is None:
            finding = Findings(result)[name]
            brains = {
                method: pilot_brain(pilot, finding, method, delta, own_error=settings.B is None)
                for method in BACKGROUND_METHODS
                if method in about.methods
            }
            if not brains["bg"].fits_direction:
                notes.append(
                    "The pilot's regions leave the direction open, and the plan takes a new "
                    "study's to do the same. So it expects no grade above shared."
                )
            if not finding.lookalikes:
                notes.append(
                    "The pilot was saved without look-alikes or the method quiet, so the chances "
                    "of the grades are too low. Fit it again."
                )
        truth = _apply_stated(pilot.truth(delta), settings)
        return cls(settings, truth, round(pilot.n_runs), round(pilot.n_trials), notes, brains)

    @property
    def n_background(self) -> int:
        if self.own_brains:
            return len(self.own_brains["bg"].leftover) - 1
        return _USUAL_REGIONS if self.settings.n_background is None else self.settings.n_background

    def brains(self, design: Design) -> list[Brains]:
        """Return the sets of background regions: the pilot's, simulated ones, or none."""
        if self.own_brains:
            return [self.own_brains]
        if not self.n_background:
            return []
        return simulated_brains(self.truth, design, self.n_background, self.settings.seed)

    def cautions(self, design: Design) -> list[str]:
        """Give the reader of a plan its sources, and the limits of kkb and bg."""
        truth, notes = self.truth, list(self.notes)
        if truth.A * truth.B == 0:
            notes.append("There is no indirect effect here, so every finding is a false positive.")
        if truth.delta:
            wrong = " That is the wrong sign." if truth.confounded_b * truth.B < 0 else ""
            notes.append(
                f"kkb ignores the confounding and takes B to be {number(truth.confounded_b)}."
                f"{wrong} Its power includes false positives: the column beside it says how often "
                "it would find an effect with B = 0."
            )
        if brains := self.brains(design):
            rng = np.random.default_rng(0)
            lower, upper = np.mean([detectable_b(x["bg"], truth, rng) for x in brains], axis=0)
            source = (
                f"That is measured on the pilot's {self.n_background} background regions."
                if self.own_brains
                else f"That is for {self.n_background} simulated regions. Real brains leave far "
                "more confounding, so take bg's power from a pilot with an atlas."
            )
            notes.append(
                "bg has a floor that more participants do not remove: it cannot tell a B between "
                f"{min(lower, 0):.2g} and {max(upper, 0):.2g} from none. {source}".replace("-", "−")
            )
        return notes


def _apply_stated(truth: Truth, settings: PlanSettings) -> Truth:
    """`truth`, with the values that the user stated in place of its own."""
    stated = settings.stated()
    if share := stated.pop("treated_share", None):
        stated["treatment_variance"] = share * (1 - share)
    return truth._replace(**stated)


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
