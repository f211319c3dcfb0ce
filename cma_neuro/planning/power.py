"""How often the methods find the indirect effect: the real estimators, on many drawn studies."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.group.findings import GRADES, grade
from cma_neuro.mediation.background.calibration import BackgroundSlopes
from cma_neuro.mediation.core.drawn_studies import Design, Truth, draw_moments
from cma_neuro.mediation.core.draws import Draws
from cma_neuro.mediation.core.inference import CRITICAL_Z, path_z
from cma_neuro.mediation.core.resampling import MAX_JACKKNIFE
from cma_neuro.mediation.core.sample import Sample
from cma_neuro.mediation.estimators.identification import VERDICTS, assess
from cma_neuro.mediation.method_draws import draw_method
from cma_neuro.planning.drawn_background import Brains, draw_slopes

#: So many studies share one draw of the background's controls.
_SHARING = 10
#: A batch has about so many runs and replicates, which keeps its arrays in the processor's cache.
_BATCH_SIZE = 50_000


def chances(
    truth: Truth, brains: Sequence[Brains], design: Design, n_studies: int, seed: int
) -> dict[str, float]:
    """Estimate the share of studies with each result. They take the `brains` in turn."""
    rng = np.random.default_rng([seed, *design])
    size = design.participants * design.runs + min(design.participants, MAX_JACKKNIFE)
    batch = max(_BATCH_SIZE // size // _SHARING, 1) * _SHARING
    results = []
    with np.errstate(all="ignore"):
        for first in range(0, n_studies, batch):
            count = min(batch, n_studies - first)
            turns = [study // _SHARING for study in range(first, first + count, _SHARING)]
            own = [brains[turn % len(brains)] for turn in turns] if brains else []
            results.append(_results(truth, own, design, count, rng))
    return {
        name: float(np.concatenate([each[name] for each in results]).mean()) for name in results[0]
    }


def _results(
    truth: Truth, brains: list[Brains], design: Design, n_studies: int, rng: np.random.Generator
) -> dict[str, Array]:
    """Draw some studies, and say of each whether it has each result."""
    moments = draw_moments(truth, design, n_studies, rng)
    set_aside = rng.normal(0, truth.a_set_aside**0.5, (n_studies, design.participants))
    background, stands_out = {}, np.zeros(n_studies, bool)
    # quiet has a random stream of its own, so that it changes no other method's draws.
    for method, stream in {"bg": rng, "quiet": rng.spawn(1)[0]}.items():
        if brains and method in brains[0]:
            drawn = [draw_slopes(each[method], truth, design, _SHARING, stream) for each in brains]
            background[method] = BackgroundSlopes.concatenate([x for x, _ in drawn])[:n_studies]
            stands_out |= np.concatenate([each for _, each in drawn])[:n_studies]
    sample = Sample(moments, background=background, effects_only=True)
    draws = {x: draw_method(sample, sample.jackknife, x) for x in ("kkb", *background, "nc")}

    weights = sample.jackknife.weights
    more_a = set_aside @ weights.T / weights.sum(axis=1)
    responds = _is_clear(_add(draws["kkb"], "A", more_a), "A")
    results = {f"power_{x}": responds & _is_clear(each, "B") for x, each in draws.items()}
    without_b = _add(draws["kkb"], "B", np.full_like(more_a, -truth.B))
    verdict = assess(sample).verdict
    results |= {
        "false_positives_kkb": responds & _is_clear(without_b, "B"),
        "identified": verdict == VERDICTS.index("strong"),
        "at_least_weakly": verdict >= VERDICTS.index("weak"),
    }
    by_runs = results["identified"] & results["power_nc"]
    by_bg, by_quiet = (results.get(f"power_{method}", False) for method in ("bg", "quiet"))
    sound, passes = by_runs | (by_bg & stands_out), by_runs | by_bg | by_quiet
    grades = np.vectorize(grade)(responds, sound, passes, results["power_kkb"])
    return results | {name: grades == name for name in GRADES[:-1]}


def _add(draws: Draws, path: str, values: Array) -> Draws:
    """Add `values` to a path: their first column to the estimates, the rest to the replicates."""
    is_path = np.isin(draws.parameters, path)[:, None]
    estimates = draws.estimates + is_path * values[:, 0]
    replicates = draws.replicates + is_path[..., None] * values[:, 1:]
    return replace(draws, estimates=estimates, replicates=replicates)


def _is_clear(draws: Draws, path: str) -> Array:
    return abs(path_z(draws)[path]) > CRITICAL_Z
