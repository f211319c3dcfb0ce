"""The template environment. Everything that goes into a page is escaped."""

from functools import cache
from typing import Any

import jinja2
import pandas as pd

from cma_neuro import formatting
from cma_neuro.formatting import in_words, input_sections, with_interval
from cma_neuro.migration import hide_unused_columns
from cma_neuro.version import __version__


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("cma_neuro.reporting"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        number=formatting.number, p=formatting.p_value, percent=formatting.percent
    )
    environment.tests["missing"] = pd.isna
    environment.globals.update(version=__version__, in_words=in_words, with_interval=with_interval)
    environment.globals.update(
        input_sections=input_sections, hide_unused_columns=hide_unused_columns
    )
    return environment


def render(template: str, **context: Any) -> str:
    return _environment().get_template(template).render(**context)
