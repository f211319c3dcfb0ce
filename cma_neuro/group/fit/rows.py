"""From draws to the rows of a table of effects."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cma_neuro.mediation.inference import Draws, false_discovery_p, infer


def effect_rows(labels: Mapping[str, Any], draws: Draws, *, with_z: bool = False) -> pd.DataFrame:
    """Make a row for each term and parameter. A label has one value, or one for each term."""
    count = len(draws.parameters)
    repeated = {
        name: [x for x in label for _ in range(count)] if np.ndim(label) else label
        for name, label in labels.items()
    }
    values = {name: each.T.ravel() for name, each in infer(draws).items() if with_z or name != "z"}
    return pd.DataFrame(repeated | {"parameter": draws.parameters * len(draws.size)} | values)


def corrected_p(rows: pd.DataFrame, *keys: str) -> pd.Series:
    """The p-values corrected for the false discovery rate, among rows that share the `keys`."""
    families = rows.groupby(list(keys))["p_value"]
    return families.transform(lambda p_values: false_discovery_p(p_values.to_numpy()))
