"""Each table of a result: its columns and their units."""

import textwrap
from typing import NamedTuple

import pandas as pd

from cma_neuro.config.docstrings import entries

#: The power of the outcome's unit in each parameter.
_POWERS = dict.fromkeys(["B", "C", "C_total", "AB_product", "AB_difference", "sigma2"], 1)
_POWERS |= {f"{level}_{name}": 2 for level in ("psi2", "lambda2") for name in "BC"}
_VALUES = ("estimate", "se", "ci_lower", "ci_upper")

ON_REQUEST = "It is saved only with the option diagnostics, or the methods ts, h, m or h-ts."

#: The columns that mean the same in several tables.
SHARED_COLUMNS = {
    "mediator": "The mediator that the row is about.",
    "method": "The estimator, such as nc or bg.",
    "parameter": "``A`` and ``B`` are paths a and b, ``C`` the direct and ``C_total`` the total "
    "effect. ``AB_product`` is the indirect effect A × B, and ``AB_difference`` the total less the "
    "direct effect. ``delta`` is the confounding δ.",
    "estimate": "The value.",
    "se": "Its standard error.",
    "ci_lower": "The lower end of its 95% interval.",
    "ci_upper": "The upper end.",
    "p_value": "Two-sided, for a true value of 0.",
    "z": "In a search: the z statistic.",
    "p_fdr": "The p-value corrected for the false discovery rate, over a search's candidates or a "
    "joint model's pairs.",
    "participant": "The participant's label.",
    "session": "The session's label, if the trials have one.",
    "run": "The run's label, likewise.",
}
_TESTED = "estimate se ci_lower ci_upper p_value"
_EFFECT = f"mediator method parameter {_TESTED}"


class Table(NamedTuple):
    """The description of a table, for its docstring, its sidecar and the manual."""

    summary: str  #: one sentence, which is also the description in the table's sidecar
    shared: str  #: its `SHARED_COLUMNS`, parted by spaces
    own: dict[str, str]  #: the meaning of each other column, or of several joined by commas
    notes: str = ""
    on_request: bool = False  #: it is saved only with the option `diagnostics`
    #: The columns that are in the outcome's unit, and those in its square. A table with the
    #: column `parameter` has each row's values in the unit of that parameter.
    in_outcome_unit: tuple[str, ...] = ()
    in_its_square: tuple[str, ...] = ()

    @property
    def columns(self) -> dict[str, str]:
        """The meanings of all its columns."""
        return {name: SHARED_COLUMNS[name] for name in self.shared.split()} | self.own

    @property
    def docstring(self) -> str:
        """The docstring of the result's attribute."""
        columns = entries(
            (", ".join(f"``{name}``" for name in names.split(", ")), meaning)
            for names, meaning in self.columns.items()
        )
        notes = f"{self.notes} {ON_REQUEST}".strip() if self.on_request else self.notes
        parts = (self.summary, textwrap.fill(notes, 88), columns and "Columns:", columns)
        return "\n\n".join(filter(None, parts))

    def rescale(self, table: pd.DataFrame, factor: float) -> pd.DataFrame:
        """Return `table` as if the outcome had been multiplied by `factor`."""
        powers = dict.fromkeys(self.in_outcome_unit, 1) | dict.fromkeys(self.in_its_square, 2)
        if "parameter" in self.columns:
            powers = dict.fromkeys(_VALUES, table["parameter"].map(_POWERS).fillna(0))
        scaled = {x: table[x] * factor**power for x, power in powers.items() if x in table}
        return table if table.empty else table.assign(**scaled)


TABLES = {
    "estimates": Table(
        "The estimated effects, with one row per mediator, method and parameter.",
        f"{_EFFECT} z p_fdr",
        {
            "outcome": "The outcome's name.",
            "p_fwe": "In a search: the p-value corrected for the family-wise error rate.",
            "standardised": "The effect in standard deviations of the mediator and the outcome "
            "(within runs, after adjustment), for a contrast or else one standard deviation of "
            "the treatment. Voxel maps lack it.",
            "in_cluster": "In a voxel map: 1 if the voxel is in one of the method's clusters.",
        },
        "A is in the mediator's units, B in the outcome's per unit of the mediator, and the other "
        "effects in the outcome's. "
        "Further parameters are ``proportion``, A × B over a significant total effect; the "
        "variances ``psi2_*`` between participants and ``lambda2_*`` between their runs; and a "
        "single run's error standard deviations, ``sigma1`` and ``sigma2``. These and an assumed δ "
        "have no p-value.",
    ),
    "verdicts": Table(
        "Each mediator's grade of evidence, and how well the runs identify its δ.",
        "mediator",
        {
            "evidence": "The grade.",
            "verdict, reason, p_a_varies, reliability_within, reliability_between, delta, "
            "delta_lower, delta_upper, sign_change_delta": "As in `Identification`.",
            "tipping_gain, tipping_correlation": "The coefficient of variation of vascular gain, "
            "and the correlation of A with C, that would produce nc's whole indirect effect.",
            "background_regions": "How many there are, if any.",
            "background_responding, background_passing, background_rank": "Of those tested: how "
            "many have a significant A, how many pass nc's test, and the mediator's rank by it. Up "
            "to 100 that respond are tested, all if the doubt ``background_passes`` is close, and "
            "none for the verdict ``none``.",
            "stands_out": "1 if the mediator stands out from its look-alikes.",
            "fits_direction": "0 if the regions speak against a path from mediator to outcome. "
            "1 is no evidence for it.",
            "variance_inflation, most_alike": "In a joint model: the mediator's variance over "
            "what the others leave of it, and the one that it most resembles.",
        },
    ),
    "notices": Table(
        "The warnings, each with a code and the mediator that it concerns.",
        "mediator",
        {"code, message": "A name for programs to test for, and the words."},
        "One without a mediator concerns all.",
    ),
    "inputs": Table(
        "What was read: the sample, the conditions, the rows left out, the columns and regions.",
        "",
        {
            "section, name": "What the row describes.",
            "n": "How many participants, runs, trials or values.",
            "minimum, median, maximum": "Of a column's values, a region's voxels, a "
            "participant's runs or a run's trials.",
            "note": "A column's role and levels, or the labels found.",
        },
    ),
    "exclusions": Table(
        "The trials and runs that were left out, and why.",
        "mediator participant session run",
        {"n_trials, reason": "How many of the run's trials, and why."},
    ),
    "trials": Table(
        "The analysed columns of every trial.",
        "",
        {},
        "They keep their names, and include ``trial``, ``onset`` and the trials left out.",
    ),
    "participants": Table(
        "Each participant's own paths at δ = 0: the means of their runs' least-squares fits.",
        "mediator participant",
        {
            "n_runs, n_trials": "How many were used.",
            "A, B, C, C_total, AB_product": "Their paths, unshrunk, so the spread includes noise.",
        },
        in_outcome_unit=("B", "C", "C_total", "AB_product"),
    ),
    "runs": Table(
        "Each run's own coefficients, or each participant's if the treatment varies between runs.",
        "mediator participant session run",
        {
            "n_trials": "How many were used.",
            "delta": "The δ of the first method that the data support, or else 0.",
            "A, B, C, C_total": "The effects at that δ.",
            "B_kkb, C_kkb": "B and C at δ = 0.",
            "sigma1, sigma2, se_A": "The errors' standard deviations, and the standard error of "
            "A. Not in a joint model.",
        },
        in_outcome_unit=("B", "C", "C_total", "sigma2", "B_kkb", "C_kkb"),
    ),
    "sensitivity": Table(
        "The effects, with intervals, at each δ that one might assume.",
        "mediator parameter estimate ci_lower ci_upper",
        {"delta": "From −0.9 to 0.9 in steps of 0.05."},
    ),
    "b_by_condition": Table(
        "B in treated and in control trials, at δ = 0 or the assumed δ.",
        f"mediator {_TESTED}",
        {
            "label": "``control`` and ``treated`` (``low`` and ``high`` for doses), their "
            "``difference``, and its part ``beyond_noise`` of unequal size."
        },
        in_outcome_unit=_VALUES,
    ),
    "background": Table(
        "What each background region gives when it takes the mediator's place.",
        "mediator",
        {
            "region": "The mediator first, then each region.",
            "B": "By bg, rescaled to the error expected of the mediator.",
            "slope, slope_se, quiet_slope, quiet_slope_se": "The standardised slope by bg and by "
            "quiet, and its standard error.",
            "likeness": "How much the region follows the background as the outcome does.",
            "distance_mm": "To the outcome or its mirror image, if known.",
            "z_A, z_AB": "nc's z statistics, of the regions that `verdicts` counts.",
        },
        in_outcome_unit=("B",),
    ),
    "lookalikes": Table(
        "The ten background regions that are most like the mediator, with their slopes.",
        "mediator",
        {
            "region, correlation": "The region, and its correlation with the mediator beyond the "
            "background.",
            "slope, mediator_slope": "Its standardised slope on the outcome with the mediator in "
            "the model, and the mediator's own.",
        },
        "It needs quiet or bg. A search has rows for each discovery.",
    ),
    "joint": Table(
        "The sum of a joint model's indirect effects, and the difference of each pair.",
        f"method parameter {_TESTED} p_fdr",
        {"term, first, second": "``sum``, or a difference and its two mediators."},
    ),
    "moderation": Table(
        "The effects in each level of a moderator, and their difference or slope.",
        f"{_EFFECT} z p_fdr",
        {
            "term": "A level; ``difference``, the second of two less the first; or a numeric "
            "moderator's ``slope`` at its mean."
        },
    ),
    "moderation_pairs": Table(
        "The differences between each pair of three or more levels, uncorrected for their number.",
        f"{_EFFECT} z p_fdr",
        {"term": "One level minus another."},
    ),
    "moderation_curve": Table(
        "The effects at nine values of a numeric moderator.",
        f"{_EFFECT} z",
        {"value": "The moderator's value."},
    ),
    "moderator_levels": Table(
        "A moderator's levels, with their sizes and whether nc gave them one δ.",
        "mediator",
        {
            "moderator, varies_between": "Its name; ``participants``, ``runs`` or ``trials``.",
            "term, n_participants, mean": "The level or ``slope``, its size, and a numeric "
            "moderator's mean.",
            "noise_ratio": "The outcome's noise over the mediator's.",
            "nc_delta, p_same_delta": "``shared`` or ``separate``, and the p-value that decided.",
        },
        in_outcome_unit=("noise_ratio",),
    ),
    "profile": Table(
        "The log-likelihood at each δ, for the methods ts, h and m.",
        "mediator method",
        {
            "delta, log_likelihood": "δ, and the log-likelihood less its peak.",
            "psi2_B, psi2_C, psi2_B_lower, psi2_C_lower": "The two-stage variances between "
            "participants, and the lowest that h and m allow.",
        },
        on_request=True,
        in_its_square=("psi2_B", "psi2_C", "psi2_B_lower", "psi2_C_lower"),
    ),
    "diagnostics": Table(
        "The estimate of δ by nc from parts of the data, and the number of runs that ts needs.",
        "mediator estimate ci_lower ci_upper p_value",
        {
            "check, label": "``delta_by_level``: ``within`` and ``between`` participants, and "
            "their ``difference``. ``delta_by_run``: from everyone's run of that label. "
            "``runs_per_participant``: ``needed`` by the paper's Theorem 6, and ``available``."
        },
        on_request=True,
    ),
    "leave_one_out": Table(
        "The estimate of δ by nc with each participant left out in turn.",
        "mediator participant",
        {"runs, delta": "``all``, or the one run taken from everyone; and the others' δ."},
        on_request=True,
    ),
    "residuals": Table(
        "Quantiles of the residuals, standardised within runs, for a Q-Q plot.",
        "mediator",
        {
            "variable": "``mediator`` or ``outcome``.",
            "normal, observed": "A normal quantile, and the residuals' own.",
        },
        on_request=True,
    ),
    "bootstrap": Table(
        "The estimates in each replicate of the bootstrap, except by quiet and bg.",
        "mediator method",
        {"replicate, delta, A, B, C, AB_product": "The replicate's number, and its parameters."},
        on_request=True,
        in_outcome_unit=("B", "C", "AB_product"),
    ),
}
