"""The manual's page on the stops, the doubts and the tables, from their declarations."""

from cma_neuro.config.stops import STOPS
from cma_neuro.errors import in_prose
from cma_neuro.group.checks.doubts import DOUBTS, Doubt
from cma_neuro.group.tables import SHARED_COLUMNS, TABLES, Table

_OPENING = """\
<!-- `make options` writes this page -->
# Stops, doubts and tables

## Stops

These checks stop an analysis before the slow work, since what they found would change its answer.
The message shows what was seen. Correct the input or the options. If you know that all is as it
should be, give the code to `--accept` (in Python, `accept=[CODE]`). The analysis then goes on, the
stop becomes a doubt that bears on all methods, and the claim says that it was accepted.

| Code | Stops when |
| --- | --- |"""
_DOUBTS = """
## Doubts

A doubt is a reason to believe a result less than its interval suggests. The claim states it, and it
keeps the methods that it bears on from giving the [grade](results.md#the-grade) `specific`. The
gravest come first.

| Code | Raised when | Bears on |
| --- | --- | --- |"""
_TABLES = """
## Tables

Each is an attribute of a result, and a file [`group/..._<name>.tsv`](outputs.md#for-each-analysis),
whose name has no underscore. A search has estimates and verdicts for all candidates, and the other
tables for the top one. Those marked † are saved only with `--diagnostics` or the methods `ts`, `h`,
`m` or `h-ts`, and of these a joint model has only `residuals` and `bootstrap`.

These columns mean the same in every table that has them. Each table lists its others.
"""


def _doubt_row(code: str, doubt: Doubt) -> str:
    methods = in_prose(f"`{name}`" for name in doubt.methods) if doubt.methods else "All methods"
    if not doubt.fakes:
        methods += ", only where no effect is found"
    return f"| {'No warning' if doubt.implied else f'`{code}`'} | {doubt.manual} | {methods} |"


def _list_columns(columns: dict[str, str]) -> list[str]:
    return [f"- `{names.replace(', ', '`, `')}`: {meaning}" for names, meaning in columns.items()]


def _table_section(name: str, table: Table) -> str:
    opening = f"{'† ' * table.on_request}{table.summary} {table.notes}".strip()
    return "\n".join(["", f"### {name}", "", opening, "", *_list_columns(table.own)]).rstrip()


def tables_page() -> str:
    stops = (f"| `{code}` | {stop.manual} |" for code, stop in STOPS.items())
    doubts = (_doubt_row(code, doubt) for code, doubt in DOUBTS.items() if code not in STOPS)
    tables = (_table_section(name, table) for name, table in TABLES.items())
    parts = [_OPENING, *stops, _DOUBTS, *doubts, _TABLES, *_list_columns(SHARED_COLUMNS), *tables]
    return "\n".join([*parts, ""]).replace("``", "`")
