"""A result's tables and sidecars in a derivatives folder."""

from collections.abc import Callable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from cma_neuro.bids import derivatives
from cma_neuro.bids.derivatives import Destination, GroupOutputs, Question
from cma_neuro.errors import DataError
from cma_neuro.files.atomic import Content
from cma_neuro.files.tsv import read_tsv, tsv_bytes
from cma_neuro.group.description import Description
from cma_neuro.group.tables.declared import TABLES
from cma_neuro.migration import RETIRED_METHODS, RETIRED_TABLES, upgrade_result
from cma_neuro.settings import MediationSettings

if TYPE_CHECKING:
    from cma_neuro.group.result import MediationResult

_OTHER_TABLES = {
    "quality": "The quality of each run's data and trial model.",
    "peaks": "The strongest voxel of each cluster.",
}
_UNITS = {
    "A": "mediator per unit of treatment",
    "B": "outcome per unit of mediator",
    "C, C_total, AB_product, AB_difference": "outcome per unit of treatment",
    "delta": "correlation",
}


def save_result(
    result: "MediationResult",
    destination: Destination,
    question: Question,
    extra_tables: Mapping[str, pd.DataFrame] | None = None,
    extra_files: Callable[[GroupOutputs], Mapping[Path, Content]] | None = None,
    provenance: Mapping[str, Any] | None = None,
) -> Path:
    """Write the tables with their sidecars, all or nothing. Returns the path of the estimates."""
    tables = {name: result.table(name) for name in result.table_names} | dict(extra_tables or {})
    contents = {name: tsv_bytes(table) for name, table in tables.items()}
    sidecar = {
        "Description": _describe("estimates"),
        "Units": _UNITS,
        "Question": question.digest,
        "Settings": result.settings.model_dump(mode="json"),
        "Analysis": asdict(result.description),
        "Evidence": result.evidence,
        "Identification": result.identification.verdict,
        "Warnings": result.warnings,
        "NumericColumns": {
            name: list(map(str, table.select_dtypes("number"))) for name, table in tables.items()
        },
    }
    derivatives.prepare_folder(destination.root)
    with destination.reserve(question.finds_taken) as outputs:
        main = outputs.table("estimates")
        files = dict(extra_files(outputs)) if extra_files else {}
        for name, content in contents.items():
            files[outputs.table(name)] = content
            if name != "estimates":
                about = {"Description": _describe(name), "Sources": [f"bids::group/{main.name}"]}
                files[derivatives.sidecar_path(outputs.table(name))] = derivatives.stamp(about)
        outdated = [outputs.report, *outputs.figures()]
        derivatives.write_with_sidecar(main, files, sidecar | dict(provenance or {}), outdated)
    return main


def _describe(table: str) -> str:
    return _OTHER_TABLES.get(table) or RETIRED_TABLES.get(table) or TABLES[table].summary


def read_result(
    path: Path,
) -> tuple[MediationSettings, Description, Mapping[str, Callable[[], pd.DataFrame]]]:
    """The parts of the `MediationResult` whose table of estimates is at `path`."""
    outputs, sidecar = GroupOutputs.of_estimates(path), derivatives.read_sidecar(path)
    makers = {
        name: read_tsv(outputs.table(name), numeric).copy
        for name, numeric in sidecar["NumericColumns"].items()
        if outputs.table(name).is_file()
    }
    if derivatives.read_sidecar(path) != sidecar:
        raise DataError(f"{path}: another analysis replaced it while it was read. Open it again.")
    upgraded = upgrade_result(sidecar)
    return _stored_settings(upgraded["Settings"]), Description(**upgraded["Analysis"]), makers


def _stored_settings(values: dict[str, Any]) -> MediationSettings:
    """Rebuild a result's settings, which may name methods that can no longer be asked for."""
    methods = tuple(values["methods"])
    offered = [method for method in methods if method not in RETIRED_METHODS]
    settings = MediationSettings(**values | {"methods": offered})
    return settings.model_copy(update={"methods": methods})
