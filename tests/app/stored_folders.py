"""Opening the derivatives folders that earlier releases wrote."""

import pandas as pd
import pytest

import cma_neuro
from cma_neuro.reporting.job import ReportJob
from tests.helpers import only, read, sidecar

#: Earlier releases took nothing of the design out of the residuals.
WITHOUT_ADJUSTMENTS = "--macc-compatible"


def assert_same_values(table, stored, tolerance):
    assert list(table) == list(stored)
    for name in stored:
        if pd.api.types.is_numeric_dtype(table[name]):
            expected = pytest.approx(list(stored[name].astype(float)), abs=tolerance, nan_ok=True)
            assert list(table[name]) == expected, name
        else:
            assert list(table[name].fillna("")) == list(stored[name].fillna("")), name


def keep_stored_betas(folder):
    """Delete the runs' designs, without which the group level cannot fit the betas again."""
    for path in folder.rglob("*_design.tsv"):
        path.unlink()


def assert_same_estimates(table, stored):
    """Compare a refit's estimates with the stored ones, except for what rests on nc's δ.

    nc now measures the sampling noise otherwise, and these small studies do not identify δ.
    """
    rests_on_delta = (stored["method"] == "nc") & ~stored["parameter"].isin(["A", "C_total"])
    rows = ~rests_on_delta & ~stored["method"].isin(["quiet", "bg"])  # calibrated otherwise now
    columns = ["mediator", "method", "parameter", "estimate"]
    assert_same_values(table.loc[rows, columns], stored.loc[rows, columns], 1e-6)


def reopened_report(folder, name, output):
    """Check every table of a result against its file, and return its report made anew."""
    estimates = only(folder, f"*desc-{name}_estimates.tsv")
    stored = {
        path.stem.rpartition("_")[2]: read(path, dtype=object)
        for path in folder.glob(f"group/*-{name}_*.tsv")
    }
    result = cma_neuro.load_result(estimates)
    tables = {table.replace("_", ""): result.table(table) for table in result.table_names}
    assert tables.keys() == stored.keys()
    for key, table in tables.items():
        assert_same_values(table, stored[key], 1e-12)
    assert result.warnings == sidecar(estimates)["Warnings"]
    return ReportJob(estimates, output).run().read_text()
