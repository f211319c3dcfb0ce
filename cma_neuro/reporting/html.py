"""The environment of the reports' templates, which can use those of `group` too."""

from functools import cache
from typing import Any

import jinja2

from cma_neuro.formatting import input_sections, with_interval
from cma_neuro.group import words
from cma_neuro.group.checks.doubts import describe_conditions
from cma_neuro.migration import hide_unused_columns

_HELPERS = {
    "with_interval": with_interval,
    "input_sections": input_sections,
    "hide_unused_columns": hide_unused_columns,
    "describe_conditions": describe_conditions,
}


@cache
def environment() -> jinja2.Environment:
    packages = ("cma_neuro.reporting", "cma_neuro.group")
    loader = jinja2.ChoiceLoader(list(map(jinja2.PackageLoader, packages)))
    return words.environment().overlay(loader=loader)


def render(template: str, **context: Any) -> str:
    return environment().get_template(template).render(_HELPERS | context)
