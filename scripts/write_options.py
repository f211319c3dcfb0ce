"""Write boutiques.json, docs/tables.md and the tables of docs/options.md from their declarations.

Usage: make options
"""

import json
import re
from pathlib import Path
from typing import Any

from cma_neuro.cli import app, fit, plan, simulate
from cma_neuro.config.declaration import Option, declared
from cma_neuro.errors import CmaError
from cma_neuro.version import __version__
from scripts.tables_page import tables_page

PROJECT = Path(__file__).parents[1]
#: Folders that the job creates, which a platform must not look for beforehand.
_CREATED = ("output_dir", "work_dir")
#: The arguments under the names and in the forms that the BIDS execution specification requires.
_SPECIFIED: dict[str, dict[str, Any]] = {
    "bids_dir": {"id": "InputDataset", "list": True, "max-list-entries": 1},
    "output_dir": {"id": "OutputLocation"},
    "analysis_level": {
        "id": "AnalysisLevel",
        "description": "subject for the trial betas, or dataset for those and the mediation",
        "value-choices": list(app.SPECIFIED_LEVELS),
    },
}
_BUILT_IN = {"Help": ("--help", "show the help"), "ToolVersion": ("--version", "show the version")}


def _boutiques_input(option: Option) -> dict[str, Any]:
    flag = option.long_flag
    name = flag[2:].replace("-", "_") if option.is_map else option.name
    entry: dict[str, Any] = {
        "id": name,
        "name": name.replace("_", " "),
        "description": option.help,
        "value-key": f"[{name.upper()}]",
        "optional": bool(flag),
        "type": "String",
    }
    if flag:
        entry["command-line-flag"] = flag
    if option.is_map:
        return entry | {"list": True, "list-separator": f" {flag} "}
    if option.kind is bool or option.counts:
        entry["type"] = "Flag"
    elif option.kind is Path and name not in _CREATED:
        entry["type"] = "File"
    elif option.kind in (int, float):
        entry |= {"type": "Number", "integer": option.kind is int}
    for word, limit in option.limits.items():
        end = "minimum" if word in ("ge", "gt") else "maximum"
        entry |= {end: limit, f"exclusive-{end}": word in ("gt", "lt")}
    if option.is_list:
        entry["list"] = True
    if option.choices:
        entry["value-choices"] = list(option.choices)
    return entry | _SPECIFIED.get(name, {})


def _describe_opposite(option: Option) -> str:
    return f"do not {option.field.description}"


def _flag_input(name: str, flag: str, description: str) -> dict[str, Any]:
    return {
        "id": name,
        "name": flag[2:],
        "description": description,
        "value-key": f"[{flag[2:].upper().replace('-', '_')}]",
        "optional": True,
        "type": "Flag",
        "command-line-flag": flag,
    }


def boutiques_descriptor() -> str:
    parser = app.PARSER
    inputs = list(map(_boutiques_input, parser.declared.values()))
    # A flag that is false in Boutiques is left out, so turning an option off needs its own input.
    inputs += [
        _flag_input(f"no_{each.name}", f"--no-{each.long_flag[2:]}", _describe_opposite(each))
        for each in parser.declared.values()
        if each.default is True
    ]
    inputs += [_flag_input(name, *about) for name, about in _BUILT_IN.items()]
    output = {"id": "derivatives_folder", "name": "derivatives folder"}
    descriptor = {
        "name": parser.prog,
        "description": parser.description,
        "tool-version": __version__,
        "schema-version": "0.5",
        "command-line": " ".join([parser.prog, *(entry["value-key"] for entry in inputs)]),
        "inputs": inputs,
        "output-files": [output | {"path-template": "[OUTPUT_DIR]"}],
        "error-codes": [
            {"code": kind.exit_code, "description": kind.__doc__.splitlines()[0]}
            for kind in CmaError.__subclasses__()
        ],
        "tags": {"domain": ["neuroinformatics", "fmri"]},
        # The specification's text and its table give this key different names.
        "custom": {"BIDSAppSpecVersion": "2.0", "BIDSApplicationVersion": "2.0"},
    }
    return json.dumps(descriptor, indent=2) + "\n"


def _row(option: Option) -> str:
    flags = list(option.flags)
    if option.default is True:
        flags = [f"--no-{option.long_flag[2:]}"]
    elif option.kind is not bool and not option.counts:
        flags[-1] += f" {option.metavar}{'...' if option.is_list else ''}"
    meaning = option.sentence.removesuffix(".") + ("; repeatable" if option.is_map else "")
    if option.default is True:
        meaning = _describe_opposite(option).capitalize()
    meaning = re.sub(r"([|*])", r"\\\1", meaning)
    return f"| {', '.join(f'`{flag}`' for flag in flags)} | {meaning} |"


def options_page() -> str:
    """The page with each command's tables renewed. A row that commands share is given once."""
    page = (PROJECT / "docs/options.md").read_text(encoding="utf-8")
    shown: set[str] = set()
    header = ["| Option | Meaning |", "| --- | --- |"]
    for parser in (app.PARSER, fit.PARSER, plan.PARSER, simulate.PARSER):
        lines = []
        for title, group in parser.sections.items():
            rows = [_row(each) for each in declared(group).values() if each.flags]
            rows = [row for row in rows if row not in shown]
            shown.update(rows)
            if rows and parser is app.PARSER:
                lines += ["", f"### {title.capitalize()}", "", *header]
            lines += rows
        if parser is not app.PARSER:  # the others have so few options that one table does
            lines = ["", *header, *lines]
        start, end = f"<!-- `make options` writes the tables of {parser.prog} -->", "<!-- end -->"
        before, rest = page.split(start)
        page = "\n".join([before + start, *lines, "", end + rest.split(end, 1)[1]])
    return page


def derived_files() -> dict[Path, str]:
    return {
        PROJECT / "boutiques.json": boutiques_descriptor(),
        PROJECT / "docs/options.md": options_page(),
        PROJECT / "docs/tables.md": tables_page(),
    }


if __name__ == "__main__":
    for path, text in derived_files().items():
        path.write_text(text, encoding="utf-8")
