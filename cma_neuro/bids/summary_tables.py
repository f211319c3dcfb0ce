"""A raw data set's tables of participants, sessions and scans, and which rows describe a run."""

import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

import pandas as pd

from cma_neuro.bids.names import BidsName, Key, Tree
from cma_neuro.errors import CmaError, DataError
from cma_neuro.io.columns import match_name
from cma_neuro.io.tables import read_table

#: For each kind of table, the column that says what a row describes. Each file in the folder
#: phenotype is a kind of its own, such as phenotype/bdi.
KINDS = {
    "participants": "participant_id",
    "sessions": "session_id",
    "scans": "filename",
    "phenotype": "participant_id",
}
_LABEL_COLUMNS = {"sub": "participant_id", "ses": "session_id"}


class Cell(NamedTuple):
    value: str | None
    path: Path
    line: int


def split_kind(name: str) -> tuple[str | None, str]:
    """Split a name such as `sessions:age` into its kind of table, if it has one, and a column."""
    kind, colon, column = name.partition(":")
    return (kind, column) if colon and _get_family(kind) in KINDS else (None, name)


def _get_family(kind: str) -> str:
    return kind.partition("/")[0]


@dataclass(frozen=True)
class SummaryTable:
    path: Path
    kind: str
    rows: pd.DataFrame  #: empty if the file cannot be read
    error: CmaError | None = None

    @classmethod
    def read(cls, path: Path, kind: str, names: Sequence[str]) -> "SummaryTable":
        try:
            expected = [KINDS[_get_family(kind)], *(split_kind(name)[1] for name in names)]
            return cls(path, kind, read_table(path, expected))
        except CmaError as error:
            return cls(path, kind, pd.DataFrame(), error)

    def column(self, name: str) -> str | None:
        kind, name = split_kind(name)
        is_meant = kind in (None, self.kind, _get_family(self.kind))
        return match_name(name, self.rows.columns) if is_meant else None

    @property
    def is_phenotype(self) -> bool:
        return _get_family(self.kind) == "phenotype"

    def cells(self, name: str) -> Iterator[tuple[Key, Cell]]:
        """Yield each row's cell of a column, with the entities of what the row describes."""
        if self.column(key := KINDS[_get_family(self.kind)]) is None:
            raise DataError(f"{self.path}: it has no column {key!r}, which BIDS requires. Add it.")
        values = self.rows[self.column(name)]
        for entities, (line, value) in zip(self._parse_row_entities(), values.items(), strict=True):
            if value == "89+":  # how older versions of BIDS capped an age
                value = "89"
            yield entities, Cell(None if pd.isna(value) else value, self.path, line)

    def _parse_row_entities(self) -> list[Key]:
        if self.kind == "scans":
            files = map(str, self.rows[self.column("filename")])
            names = (BidsName(Path(PureWindowsPath(file).name)) for file in files)
            return [name.acquisition if name.suffix == "bold" else frozenset() for name in names]
        in_name = {} if self.is_phenotype else BidsName(self.path).entities
        labels = [dict(in_name) for _ in range(len(self.rows))]
        for entity, name in _LABEL_COLUMNS.items():
            for entities, label in zip(labels, self.rows.get(self.column(name), ()), strict=False):
                if not pd.isna(label):
                    entities[entity] = label.removeprefix(f"{entity}-")
                elif entity == "sub" or self.kind == "sessions":
                    entities[entity] = ""  # the row describes nobody, not everybody
        return [frozenset(entities.items()) for entities in labels]


@dataclass(frozen=True)
class SummaryTables:
    """All the tables of these kinds. A faulty one raises only when it is needed."""

    root: Path
    names: Sequence[str]  #: the columns that will be asked for

    @cached_property
    def tables(self) -> list[SummaryTable]:
        tree = Tree(self.root)
        paths = [(self.root / f"{kind}.tsv", kind) for kind in ("participants", "sessions")]
        for home in tree.subfolders(self.root, "sub-"):
            paths.append((home / f"{home.name}_sessions.tsv", "sessions"))
            paths.append((home / f"{home.name}_scans.tsv", "scans"))
            for session in sorted(home.glob("ses-*")):
                paths.append((session / f"{home.name}_{session.name}_scans.tsv", "scans"))
        paths += [(x, f"phenotype/{x.stem}") for x in sorted(self.root.glob("phenotype/[!.]*.tsv"))]
        return [
            SummaryTable.read(path, kind, self.names)
            for path, kind in paths
            if os.path.lexists(path)
        ]

    @property
    def columns(self) -> list[str]:
        names = dict.fromkeys(name for table in self.tables for name in table.rows.columns)
        return [name for name in names if name not in KINDS.values()]

    def find_holders(self, name: str) -> list[SummaryTable]:
        """Find the tables with a column. Questionnaires repeat age and more, so they come last."""
        tables = [table for table in self.tables if table.column(name)]
        return [table for table in tables if not table.is_phenotype] or tables

    def cells(self, name: str, kind: str, runs: Sequence[BidsName]) -> list[Cell | None]:
        """Look up each run's cell in one kind of table; None if it has no row."""
        rows = defaultdict(list)
        for table in self.find_holders(name):
            if table.kind == kind:
                for key, cell in table.cells(name):
                    rows[key].append(cell)
        found = []
        for run in runs:
            keys = [run.acquisition] if kind == "scans" else _list_row_labels(run)
            cells = [cell for key in keys for cell in rows.get(key, ())]
            if not cells:
                self._require_readable(kind, run)
            found.append(_require_agreement(cells, name, run))
        return found

    def _require_readable(self, kind: str, run: BidsName) -> None:
        """Raise the error of any table of this kind that could describe the run."""
        for table in self.tables:
            if table.error and table.kind == kind and BidsName(table.path).key() <= run.key():
                raise table.error


def _list_row_labels(run: BidsName) -> list[Key]:
    """List the labels by which a row may describe the run: its participant, session, or both."""
    subject, session = (run.key(run.entities.keys() - {entity}) for entity in _LABEL_COLUMNS)
    return [key for key in dict.fromkeys([subject, subject | session, session]) if key]


def _require_agreement(cells: list[Cell], name: str, run: BidsName) -> Cell | None:
    """Return the value that the rows agree on. A scan has a row for each of its echoes."""
    filled = list({cell.value: cell for cell in cells if cell.value is not None}.values())
    if len(filled) > 1:
        first, second, *_ = filled
        elsewhere = f" of {second.path}" if second.path != first.path else ""
        raise DataError(
            f"{first.path}: line {first.line} and line {second.line}{elsewhere} both describe "
            f"{run.scan_label}, but {name!r} is {first.value} in one and {second.value} in the "
            "other. Keep one of them."
        )
    return next(iter(filled or cells), None)
