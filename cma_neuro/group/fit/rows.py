"""From draws to the rows of a table of effects."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.mediation.inference import Draws, Ratio, false_discovery_p, infer
from cma_neuro.mediation.mixed_model import INDIRECT
from cma_neuro.mediation.moments import M, R, RunMoments, Z

PROPORTION = "proportion"


def effect_rows(
    labels: Mapping[str, Any], draws: Draws, *, with_z: bool = False, with_proportion: bool = False
) -> pd.DataFrame:
    """Make a row for each term and parameter. A label has one value, or one for each term.

    `with_proportion` adds the proportion mediated, for the terms whose total effect is clear of 0.
    """
    names, inferred = draws.parameters, infer(draws)
    if with_proportion:
        names, share = (*names, PROPORTION), _infer_proportion(draws, inferred)
        unknown = np.full(len(draws.size), np.nan)
        inferred = {x: np.vstack([each, share.get(x, unknown)]) for x, each in inferred.items()}
    is_row = np.isfinite(inferred["estimate"].T) | (np.array(names) != PROPORTION)
    term, parameter = np.nonzero(is_row)
    columns = {
        name: [x[i] for i in term.tolist()] if np.ndim(x) else x for name, x in labels.items()
    }
    columns["parameter"] = np.array(names, object)[parameter]
    columns |= {name: each.T[is_row] for name, each in inferred.items() if with_z or name != "z"}
    return pd.DataFrame(columns)


@np.errstate(all="ignore")
def _infer_proportion(draws: Draws, inferred: Mapping[str, Array]) -> dict[str, Array]:
    """Estimate A × B over the total effect; NaN where the total's interval holds 0.

    Each limit is Fieller's, with the margin of A × B on that side. So the
    interval holds 0 exactly if that of A × B does, and has the confounding's uncertainty too.
    """
    indirect, total = (
        {column: values[draws.parameters.index(name)] for column, values in inferred.items()}
        for name in ("AB_product", "C_total")
    )
    sign, size = np.sign(total["estimate"]), abs(total["estimate"])
    top, reach = sign * indirect["estimate"], (total["ci_upper"] - total["ci_lower"]) / 2
    covariance = _covary_indirect_and_total(draws, inferred["se"])
    correlation = np.clip(np.nan_to_num(covariance / (indirect["se"] * total["se"])), -1, 1)
    limits = []
    for side, end in enumerate(np.sort(sign * [indirect["ci_lower"], indirect["ci_upper"]], 0)):
        margin = abs(end - top)
        ratio = Ratio(top, size, margin**2, reach**2, correlation * margin * reach)
        limits.append(ratio.limits(np.ones(1))[side])
    share = np.where(size > reach, top / size, np.nan)
    own, of_total = indirect["se"], share * total["se"]
    se = np.sqrt(own**2 - 2 * correlation * own * of_total + of_total**2) / size
    return {"estimate": share, "se": se, "ci_lower": limits[0], "ci_upper": limits[1]}


def _covary_indirect_and_total(draws: Draws, se: Array) -> Array:
    """Return the sampling covariance of A × B and the total effect."""
    row = draws.parameters.index
    if draws.replicates.size or draws.standard_errors is None:
        return draws.covariance(row("AB_product"), row("C_total"))
    # In one run they share only the error of A, which enters the total by the least-squares B.
    point = dict(zip(draws.parameters, draws.estimates, strict=True))
    confounded_b = point["B"] + point["delta"] * point["sigma2"] / point["sigma1"]
    return point["B"] * confounded_b * se[row("A")] ** 2


def measure_spreads(moments: RunMoments, mediator: str = M) -> Array:
    """Pool the standard deviations of Z, a mediator and R within runs, on a last axis."""
    df = (moments.n - moments.absorbed).sum(axis=(-2, -1))
    variances = [moments.product(x, x).sum(axis=(-2, -1)) / df for x in (Z, mediator, R)]
    return np.sqrt(np.stack(variances, axis=-1))


def standardise(estimates: pd.DataFrame, spreads: Mapping[str, Array], doses: Array) -> Array:
    """Return each path in the units that `spreads` has for its mediator, and NaN for all else.

    A treatment with only two `doses` keeps their contrast as its unit.
    """
    z, m, r = np.transpose([spreads[name] for name in estimates["mediator"].tolist()])
    z = z if len(doses) > 2 else np.ptp(doses)
    parameters = estimates["parameter"].to_numpy()
    is_of_treatment = np.isin(parameters, ["C", "C_total", *INDIRECT])
    paths = [parameters == "A", parameters == "B", is_of_treatment]
    return estimates["estimate"].to_numpy() * np.select(paths, [z / m, m / r, z / r], np.nan)


def sort_by_mediator(table: pd.DataFrame, mediators: Sequence[str]) -> pd.DataFrame:
    """Put a table's rows in the order of `mediators`."""
    ranks = pd.Index(mediators).get_indexer(table["mediator"])
    return table.iloc[np.argsort(ranks, kind="stable")].reset_index(drop=True)


def correct_for_fdr(rows: pd.DataFrame, *keys: str) -> pd.Series:
    """Correct the p-values for the false discovery rate, among rows that share the `keys`."""
    families = rows.groupby(list(keys))["p_value"]
    return families.transform(lambda p_values: false_discovery_p(p_values.to_numpy()))
