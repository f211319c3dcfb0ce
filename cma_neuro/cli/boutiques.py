"""The Boutiques descriptor of `cma-neuro`, made from its parser.

Usage: python -m cma_neuro.cli.boutiques > boutiques.json
"""

import argparse
import json
from pathlib import Path
from typing import Any

from cma_neuro.cli.options import app_parser
from cma_neuro.errors import CmaError
from cma_neuro.version import __version__

#: Folders that the job creates, which a platform must not look for beforehand.
_CREATED = ("output_dir", "work_dir")


def _input(action: argparse.Action) -> dict[str, Any]:
    entry: dict[str, Any] = {
        "id": action.dest,
        "name": action.dest.replace("_", " "),
        "description": str(action.help).replace("%%", "%"),
        "value-key": f"[{action.dest.upper()}]",
        "optional": bool(action.option_strings),
        "type": "String",
    }
    flags = [flag for flag in action.option_strings if flag.startswith("--")]
    if flags:
        entry["command-line-flag"] = flags[0]
    number = getattr(action.type, "__name__", "")
    if action.dest == "center":  # on by default, so only turning it off means anything
        entry |= {"type": "Flag", "command-line-flag": flags[1], "name": "no center"}
        entry["description"] = "do not take each run's means out"
    elif action.nargs == 0:
        entry["type"] = "Flag"
    elif action.type is Path and action.dest not in _CREATED:
        entry["type"] = "File"
    elif number in ("int", "float"):
        entry |= {"type": "Number", "integer": number == "int"}
    if action.nargs == "+":
        entry["list"] = True
    if action.dest == "roi":
        entry |= {"list": True, "list-separator": " --roi "}
    if action.choices:
        entry["value-choices"] = list(action.choices)
    return entry


def descriptor() -> dict[str, Any]:
    parser = app_parser()
    inputs = list(map(_input, parser.actions))
    return {
        "name": parser.prog,
        "description": parser.description,
        "tool-version": __version__,
        "schema-version": "0.5",
        "command-line": " ".join([parser.prog, *(entry["value-key"] for entry in inputs)]),
        "inputs": inputs,
        "output-files": [
            {
                "id": "derivatives_folder",
                "name": "derivatives folder",
                "path-template": "[OUTPUT_DIR]",
            }
        ],
        "error-codes": [
            {"code": kind.exit_code, "description": kind.__doc__}
            for kind in CmaError.__subclasses__()
        ],
        "tags": {"domain": ["neuroinformatics", "fmri"]},
    }


if __name__ == "__main__":
    print(json.dumps(descriptor(), indent=2))
