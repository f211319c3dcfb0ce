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


class Table(NamedTuple):
    summary: str  #: one sentence, which is also the description in the table's sidecar
    columns: dict[str, str]  #: the meaning of each column, or of several joined by commas
    notes: str = ""
    on_request: bool = False  #: it is saved only with the option `diagnostics`
    #: The columns that are in the outcome's unit, and those in its square. A table with the
    #: column `parameter` has each row's values in the unit of that parameter.
    in_outcome_unit: tuple[str, ...] = ()
    in_its_square: tuple[str, ...] = ()

    def rescaled(self, table: pd.DataFrame, factor: float) -> pd.DataFrame:
        """Return `table` as if the outcome had been multiplied by `factor`."""
        powers = dict.fromkeys(self.in_outcome_unit, 1) | dict.fromkeys(self.in_its_square, 2)
        if "parameter" in self.columns:
            powers = dict.fromkeys(_VALUES, table["parameter"].map(_POWERS).fillna(0))
        scaled = {x: table[x] * factor**power for x, power in powers.items() if x in table}
        return table if table.empty else table.assign(**scaled)

    @property
    def all_notes(self) -> str:
        return f"{self.notes} {ON_REQUEST}".strip() if self.on_request else self.notes

    @property
    def docstring(self) -> str:
        columns = entries(
            (", ".join(f"``{name}``" for name in names.split(", ")), meaning)
            for names, meaning in self.columns.items()
        )
        parts = (self.summary, textwrap.fill(self.all_notes, 88), columns and "Columns:", columns)
        return "\n\n".join(filter(None, parts))


_MEDIATOR = {"mediator": "The mediator that the row is about."}
_METHOD = {"method": "The estimator, such as nc or bg; `cma_neuro.fit` explains each."}
_RUN = {"participant, session, run": "The run's labels, as far as the trials have them."}
_INTERVAL = {"ci_lower, ci_upper": "The ends of the estimate's 95% interval."}
_ESTIMATE = {
    "estimate, se": "The estimate and its standard error.",
    **_INTERVAL,
    "p_value": "The two-sided p-value of the test that the true value is 0.",
}
_EFFECT = {"parameter": "Which effect, named as in `estimates`.", **_ESTIMATE}
_MODERATED_EFFECT = {
    **_EFFECT,
    "z, p_fdr": "Only in a search: the z statistic, and the p-value corrected for the false "
    "discovery rate over the candidates.",
}

TABLES = {
    "estimates": Table(
        "The estimated effects, with one row per mediator, method and parameter.",
        {
            "mediator, outcome": "The names of the two columns or regions.",
            **_METHOD,
            "parameter": "``A`` is the treatment's effect on the mediator, ``B`` the mediator's "
            "effect on the outcome, ``C`` the direct effect and ``C_total`` the total effect. "
            "``AB_product`` is the indirect effect A × B, which the summary tests. "
            "``AB_difference`` is the total less the direct effect: A × B plus the covariance of "
            "A and B over runs and people. ``proportion`` is A × B over the total effect, and has "
            "a row only where the total's interval leaves out 0. "
            "``delta`` is δ, the confounding. ``psi2_A`` and the "
            "like are variances between participants, and ``lambda2_A`` and the like between a "
            "participant's runs. A single run has ``sigma1`` and ``sigma2``, the standard "
            "deviations of the mediator's and the outcome's errors.",
            **_ESTIMATE,
            "z, p_fdr, p_fwe": "Only in a search: the z statistic, and the p-value corrected for "
            "the false discovery rate and for the family-wise error rate over the candidates.",
            "standardised": "The path or effect in standard deviations of the mediator and the "
            "outcome, pooled within runs once the covariates and the design's terms are taken out. "
            "It is for the contrast of a treatment with two values, and else for one standard "
            "deviation of the treatment. Voxel maps lack it.",
        },
        "Effects are for treated against control trials, or per unit of a numeric treatment. A is "
        "in the mediator's units, B in the outcome's per unit of the mediator, and the other "
        "effects in the outcome's. Variances, the proportion and an assumed δ have no p-value. "
        "With ``n_boot=0`` "
        "h, m, ts and h-ts have intervals only for A and the total effect, except in a search.",
    ),
    "verdicts": Table(
        "Each mediator's grade of evidence, and how well the runs identify its δ.",
        {
            **_MEDIATOR,
            "evidence": "``specific``, ``shared``, ``unadjusted`` or ``none``, as in "
            "`MediationResult.evidence`.",
            "verdict, reason, p_a_varies, reliability_within, reliability_between": (
                "The verdict and its grounds, as in `Identification`."
            ),
            "delta, delta_lower, delta_upper, sign_change_delta": "As in `Identification`.",
            "tipping_gain": "How much vascular gain would have to vary between people and runs, "
            "as a coefficient of variation, to produce nc's whole indirect effect. Missing if no "
            "gain could.",
            "tipping_correlation": "The correlation of A with C that would do the same.",
            "background_regions, background_responding, background_passing": "With background "
            "regions: how many there are, how many respond to the treatment, and how many pass "
            "nc's test as mediators.",
            "background_rank": "The mediator's rank among those regions by that test, from 1.",
            "stands_out": "1 if the mediator stands out from its `lookalikes`, and 0 if not.",
            "fits_direction": "0 if the background regions speak against a path from the mediator "
            "to the outcome, and else 1, which is no evidence for that direction.",
            "variance_inflation, most_alike": "In a joint model: the mediator's variance over "
            "what the other mediators leave of it, and the one that it most resembles.",
        },
    ),
    "notices": Table(
        "The warnings, each with a code and the mediator that it concerns.",
        {
            "mediator": "Missing if the warning concerns the whole analysis.",
            "code": "A short name for programs to test for, such as ``identification_weak``.",
            "message": "The warning in words.",
        },
    ),
    "inputs": Table(
        "What was read: the sample, the conditions, the rows left out, the columns and regions.",
        {
            "section, name": "What the row describes, such as ``conditions`` and ``stop``.",
            "n": "How many: participants, runs, trials, a column's values or a region's runs.",
            "minimum, median, maximum": "Of a column's values; of a region's voxels in each run; "
            "or of the runs of a participant and the trials of a run.",
            "note": "A column's role and levels, or the labels that were found.",
        },
        "Results that were saved by release 0.2.0 or earlier lack this table.",
    ),
    "exclusions": Table(
        "The trials and runs that were left out, and why.",
        {
            **_MEDIATOR,
            **_RUN,
            "n_trials": "How many of the run's trials were left out for this reason.",
            "reason": "The reason in words.",
        },
    ),
    "trials": Table(
        "The analysed columns of every trial.",
        {},
        "The columns keep their names from the trial table: those that have a role in the "
        "question, and `trial` and `onset`. Trials that were left out of the fit are here too.",
    ),
    "participants": Table(
        "Each participant's own paths at δ = 0: the means of their runs' least-squares fits.",
        {
            **_MEDIATOR,
            "participant": "The participant's label.",
            "n_runs, n_trials": "The numbers of their runs and trials that were used.",
            "A, B, C, C_total": "Their paths, named as in `estimates`.",
            "AB_product": "Their A times their B.",
        },
        "The paths are not shrunk toward the group's, so their spread includes their noise.",
        in_outcome_unit=("B", "C", "C_total", "AB_product"),
    ),
    "runs": Table(
        "The coefficients of each run, fitted to that run alone.",
        {
            **_MEDIATOR,
            **_RUN,
            "n_trials": "The number of trials used.",
            "delta": "The δ of the first method that the data support, or else 0.",
            "A, B, C, C_total": "The run's effects at that δ.",
            "sigma1, sigma2": "The standard deviations of the mediator's and the outcome's "
            "errors. A joint model has neither.",
            "se_A": "The standard error of the run's A. A joint model has none.",
            "B_kkb, C_kkb": "The run's B and C at δ = 0, as least squares gives them.",
        },
        in_outcome_unit=("B", "C", "C_total", "sigma2", "B_kkb", "C_kkb"),
    ),
    "profile": Table(
        "The log-likelihood at each δ, for the methods ts, h and m.",
        {
            **_MEDIATOR,
            "method": "Whose likelihood it is. m needs several runs per participant.",
            "delta": "The value of δ, from −0.9 to 0.9.",
            "log_likelihood": "Relative to the method's largest, so 0 at the peak.",
            "psi2_B, psi2_C": "With several runs per participant: the two-stage estimates, at "
            "this δ, of the variances of B and C between participants.",
            "psi2_B_lower, psi2_C_lower": "The lowest values that h and m may give those.",
        },
        "A flat curve means that the data say little about δ. A joint model has no such table.",
        on_request=True,
        in_its_square=("psi2_B", "psi2_C", "psi2_B_lower", "psi2_C_lower"),
    ),
    "sensitivity": Table(
        "The effects, with intervals, at each δ that one might assume.",
        {
            **_MEDIATOR,
            "delta": "The assumed δ, from −0.9 to 0.9 in steps of 0.05.",
            "parameter": "``B``, ``C``, ``AB_product`` or ``AB_difference``, as in `estimates`.",
            "estimate": "The effect if that δ is the true one.",
            **_INTERVAL,
        },
        "Report this curve when the data do not identify δ: it shows how much confounding would "
        "explain the indirect effect away.",
    ),
    "diagnostics": Table(
        "Checks of δ: its estimate from parts of the data, and the number of runs that ts needs.",
        {
            **_MEDIATOR,
            "check, label": "``delta_by_level`` is nc's δ from differences ``within`` and "
            "``between`` participants, and their ``difference``. ``delta_by_run`` is δ from "
            "everyone's run of that label alone. ``runs_per_participant`` is the number "
            "``needed`` for the likelihood of ts to have one peak (Theorem 6 of Zhao and Luo), "
            "and the mean number ``available``.",
            "estimate": "The value that the check and label name.",
            **_INTERVAL,
            "p_value": "For the difference: the test that both levels have the same δ.",
        },
        "If the model holds, all parts of the data give about the same δ. The table is empty "
        "unless participants have several runs, and a joint model has none.",
    ),
    "b_by_condition": Table(
        "B in treated and in control trials, and the test that they agree.",
        {
            **_MEDIATOR,
            "label": "``control`` and ``treated`` are B in each condition, at δ = 0 or the δ that "
            "was assumed; they are ``low`` and ``high`` if the treatment has over two values. "
            "``difference`` is the second less the first. ``beyond_noise`` is what is left of "
            "that after allowing for unequal noise, and gives a warning below p = 0.01.",
            **_ESTIMATE,
        },
        in_outcome_unit=_VALUES,
    ),
    "leave_one_out": Table(
        "The estimate of δ by nc with each participant left out in turn.",
        {
            **_MEDIATOR,
            "runs": "``all``, or the label of the one run that was taken from everyone.",
            "participant": "The participant who was left out.",
            "delta": "δ from the others.",
        },
        "A joint model has no such table.",
        on_request=True,
    ),
    "residuals": Table(
        "Quantiles of the residuals, standardised within runs, for a Q-Q plot.",
        {
            **_MEDIATOR,
            "variable": "Whose residuals they are: ``mediator`` or ``outcome``.",
            "normal, observed": "A quantile of the normal distribution, and the residuals' own.",
        },
        on_request=True,
    ),
    "background": Table(
        "What each background region gives when it takes the mediator's place.",
        {
            **_MEDIATOR,
            "region": "The mediator itself in the first row, then each background region.",
            "B": "The region's effect on the outcome by bg. A background region's is rescaled "
            "to the error expected of the mediator.",
            "slope, slope_se": "The same slope standardised and not rescaled, and its standard "
            "error over participants.",
            "likeness": "How much the region follows the background as the outcome does.",
            "distance_mm": "The distance to the outcome, or to its mirror image if that is "
            "nearer. Missing unless the regions came from images.",
            "z_A, z_AB": "The z statistics of the region's A and of its indirect effect by nc.",
            "quiet_slope, quiet_slope_se": "As ``slope`` and ``slope_se``, by the method quiet if "
            "it was run. Missing for a region outside the half that the treatment moves least.",
        },
        "These regions are negative controls: a real mediator stands out from them. Only a "
        "result with background regions has this table.",
        in_outcome_unit=("B",),
    ),
    "lookalikes": Table(
        "The background regions that are most like the mediator, with each one's slope.",
        {
            **_MEDIATOR,
            "region, correlation": "One of the ten regions that correlate most with the mediator, "
            "in either direction, once the activity that the whole background shares is taken out.",
            "slope": "Its standardised slope on the outcome, with the mediator in the model.",
            "mediator_slope": "The mediator's own standardised slope, by bg.",
        },
        "If the mediator alone acts on the outcome, these regions have no slope. If they have one, "
        "a cause that they all share may be behind the mediator's too. The table is empty without "
        "the methods quiet and bg. A search has these rows for each of its discoveries.",
    ),
    "joint": Table(
        "The sum of several mediators' indirect effects, and the difference of each pair.",
        {
            **_METHOD,
            "term": "``sum``, or the names of two mediators joined by a minus sign.",
            "first, second": "The two mediators of a difference, which is first less second.",
            "parameter": "``AB_product`` or ``AB_difference``, as in `estimates`.",
            **_ESTIMATE,
            "p_fdr": "A difference's p-value, corrected for the number of pairs.",
        },
        "Only a result fitted with ``joint=True`` has this table.",
    ),
    "bootstrap": Table(
        "The estimates in each replicate of the bootstrap.",
        {
            **_MEDIATOR,
            **_METHOD,
            "replicate": "The replicate's number, from 1.",
            "delta, A, B, C, AB_product": "The parameters, as in `estimates`.",
        },
        "It has h, m, ts and h-ts, and with the option ``bootstrap`` all but quiet and bg.",
        on_request=True,
        in_outcome_unit=("B", "C", "AB_product"),
    ),
    "moderation": Table(
        "The effects in each level of a moderator, and their difference or slope.",
        {
            **_MEDIATOR,
            **_METHOD,
            "term": "A level of the moderator. With two levels there is also ``difference``, the "
            "second less the first. A moderator with over two numeric values has only ``slope``, "
            "the change per unit at its mean.",
            **_MODERATED_EFFECT,
        },
        "Only a result with a moderator has this table.",
    ),
    "moderation_pairs": Table(
        "The differences between each pair of a moderator's levels.",
        {
            **_MEDIATOR,
            **_METHOD,
            "term": "Two levels joined by a minus sign.",
            **_MODERATED_EFFECT,
        },
        "Only a moderator with over two levels of text gives this table. The p-values are not "
        "corrected for the number of pairs.",
    ),
    "moderation_curve": Table(
        "The effects at nine values of a numeric moderator.",
        {
            **_MEDIATOR,
            **_METHOD,
            "value": "The moderator's value.",
            **_EFFECT,
            "z": "Only in a search: the z statistic.",
        },
        "Only a moderator with over two numeric values gives this table.",
    ),
    "moderator_levels": Table(
        "A moderator's levels, with their sizes and whether nc gave them one δ.",
        {
            **_MEDIATOR,
            "moderator": "The moderator's name.",
            "varies_between": "``participants``, ``runs`` or ``trials``.",
            "term": "The level, or ``slope`` for a moderator with over two numeric values.",
            "n_participants": "How many participants have that level.",
            "mean": "The mean of such a numeric moderator.",
            "noise_ratio": "The outcome's noise over the mediator's. Where it differs between "
            "levels, confounding shows as a difference in kkb's B.",
            "nc_delta, p_same_delta": "Whether nc's δ is ``shared`` by the levels or "
            "``separate``, and the p-value of the test that decided it.",
        },
        "Only a result with a moderator has this table.",
        in_outcome_unit=("noise_ratio",),
    ),
}
