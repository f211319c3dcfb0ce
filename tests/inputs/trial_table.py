"""A small trial table, and ways to ask about it that do not rest on the code under test."""

import numpy as np
import pandas as pd
import pytest

from cma_neuro import DataError, fit
from tests.helpers import values

QUICK = {"methods": "kkb", "n_boot": 0}


def trial_table(n_participants=8, n_runs=2, n_trials=24):
    rng = np.random.default_rng(7)
    who, run, trial = np.indices((n_participants, n_runs, n_trials)).reshape(3, -1) + 1
    treatment = (trial + who) % 2
    mediator = treatment + rng.normal(0, 0.6, len(who))
    return pd.DataFrame({
        "participant": who,
        "run": run,
        "trial": trial,
        "treatment": treatment,
        "mediator": mediator,
        "outcome": 0.4 * mediator + rng.normal(0, 0.6, len(who)),
    })  # fmt: skip


def effects(table, **options):
    return values(fit(table, **QUICK | options), "kkb")[["A", "B", "C"]].tolist()


def messages(table, code, **options):
    return fit(table, **QUICK | options).notices.query("code == @code")["message"].tolist()


def stop_message(table, code, **options):
    """The message of the one check that stops the fit, which must go on once that is accepted."""
    with pytest.raises(DataError, match=rf"--accept {code} \(") as stop:
        fit(table, **QUICK | options)
    result = fit(table, accept=code, **QUICK | options)
    (message,) = result.notices.query("code == @code")["message"]
    assert message in str(stop.value) and f"'{code}' stopped this analysis" in result.claim
    return message
