"""The methods text: what the claim used, from the settings that were really used."""

import tomllib
from collections.abc import Sequence
from importlib.resources import files

from cma_neuro.bids import confounds
from cma_neuro.first_level.records import RunRecord
from cma_neuro.glm.timing import LIBRARY
from cma_neuro.group.findings import Findings
from cma_neuro.group.words import Prose
from cma_neuro.io.columns import match_name
from cma_neuro.mediation import adjustment
from cma_neuro.mediation.background import N_LOOKALIKES
from cma_neuro.mediation.moderation import SEPARATE_P
from cma_neuro.migration import lookalikes_limit_grade, rename_method
from cma_neuro.regions.catalogue import coverage_sentence


def describe_trial_model(runs: Sequence[RunRecord]) -> str:
    """Write a paragraph on how the trials' responses were estimated in these runs."""
    coverages = [
        coverage_sentence(name, min(run.regions[name].coverage or 0 for run in runs))
        for name, region in runs[0].regions.items()
        if region.weight_shares is not None
    ]
    counts = {
        kind: [sum(name.startswith(kind) for name in run.confounds) for run in runs]
        for kind in ("a_comp_cor", "cosine")
    }
    return Prose("trial_model.txt").paragraph(
        runs, coverages, confounds, counts, n_shapes=len(LIBRARY)
    )


def describe_mediation(findings: Findings) -> str:
    """Write a paragraph on the model, and on the methods that the claim rests on."""
    about, covariates = findings.about, findings.result.settings.covariates
    version = about.format_version
    return Prose("methods.txt").paragraph(
        findings,
        used=[rename_method(version, method) for method in findings.adjustment_methods],
        of_trials=[x for x in covariates if match_name(x, about.run_covariates) is None],
        rules={
            "far": adjustment.FAR,
            "far_among_spikes": adjustment.FAR_AMONG_SPIKES,
            "n_lookalikes": N_LOOKALIKES,
            "tests_direction": lookalikes_limit_grade(version),
            "separate_p": SEPARATE_P,
        },
    )


def name_method(findings: Findings, method: str) -> str:
    """Name a method in words, as this analysis used it."""
    method = rename_method(findings.about.format_version, method)
    return Prose("methods.txt").name(method, findings.given_delta)


def list_references(text: str) -> list[str]:
    """List the sources that a text cites."""
    known = tomllib.loads(files(__package__).joinpath("references.toml").read_text("utf-8"))
    return [entry for citation, entry in known.items() if citation in text]
