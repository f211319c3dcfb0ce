"""A participant's quality page. It needs no matplotlib, which would double a small job's time."""

from pathlib import Path
from typing import Any

import numpy as np

from cma_neuro.first_level.records import RunRecord
from cma_neuro.group.inputs.discovery import find_trial_tables
from cma_neuro.group.inputs.run_tables import (
    RunTable,
    quality_table,
    run_tables,
    study_timing_notices,
)
from cma_neuro.group.words import render
from cma_neuro.io.files import write_file
from cma_neuro.io.tsv import read_tsv

_TRACES = 2
_WIDTH, _HEIGHT = 900, 50


def page_path(root: Path, subject: str) -> Path:
    """Say where a participant's quality page goes."""
    return root / f"sub-{subject}" / f"sub-{subject}_quality.html"


def _trace_series(run: RunTable) -> list[dict[str, Any]]:
    """Turn the first regions' series into SVG points, scaled to the volumes that were kept."""
    if not run.extraction.timeseries.is_file():
        return []
    table = read_tsv(run.extraction.timeseries)
    censored = run.record.censored_volumes
    x = np.linspace(0, _WIDTH, len(table))
    traces = []
    for name in table.columns[table.notna().all().to_numpy()][:_TRACES]:
        values = table[name].to_numpy()
        kept = np.delete(values, censored)
        y = np.clip((kept.max() - values) / max(np.ptp(kept), 1e-12), 0, 1) * _HEIGHT
        points = " ".join(
            f"{across:.1f},{down:.1f}" for across, down in zip(x.tolist(), y.tolist(), strict=True)
        )
        traces.append({"region": name, "points": points, "censored": x[censored].round(1).tolist()})
    return traces


def _tabulate_responses(runs: list[RunTable]) -> dict[str, list[dict[str, Any] | None]]:
    """Tabulate each region's and run's response: its lag, shape and explained share."""

    def cell(record: RunRecord, name: str) -> dict[str, Any] | None:
        region = record.regions.get(name)
        if region is None or region.explained is None:
            return None
        shape = record.hrf_fit and record.hrf_fit.shapes.get(name)
        return {"lag": region.lag, "explained": region.explained, "shape": shape}

    names = dict.fromkeys(name for run in runs for name in run.record.regions)
    rows = {name: [cell(run.record, name) for run in runs] for name in names}
    return {name: cells for name, cells in rows.items() if any(cells)}


def write_quality_page(root: Path, subject: str) -> Path:
    """Write a participant's quality page from their runs' records, and return its path."""
    tables, skipped = find_trial_tables(root, [subject])
    runs = run_tables(name.path for name in tables)
    page = render(
        "participant.html",
        participant=f"sub-{subject}",
        quality=quality_table(runs, [name.path for name in skipped]),
        warnings=[notice.message for notice in study_timing_notices(runs, second_look=False)],
        responses=_tabulate_responses(runs),
        series={run.label: _trace_series(run) for run in runs},
        width=_WIDTH,
        height=_HEIGHT,
    )
    return write_file(page_path(root, subject), page.encode())
