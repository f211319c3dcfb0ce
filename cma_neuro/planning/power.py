"""How often the methods find the indirect effect: the real estimators, on many drawn studies."""

from collections.abc import Sequence

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.group.findings import GRADES, grade
from cma_neuro.mediation.background.beyond_background import replicated_b
from cma_neuro.mediation.core.drawn_studies import Design, Truth, draw_moments
from cma_neuro.mediation.core.inference import percentile
from cma_neuro.mediation.core.resampling import bootstrap_weights
from cma_neuro.mediation.core.sample import Sample
from cma_neuro.mediation.estimators import noise_corrected
from cma_neuro.mediation.estimators.identification import VERDICTS, verdict_code
from cma_neuro.mediation.estimators.two_stage import population_effects
from cma_neuro.planning.drawn_background import Brains, draw_slopes

_REPLICATES = 299
#: So many studies share one draw of the background's controls.
_SHARING = 10
#: A batch has about so many runs and replicates, which keeps its arrays in the processor's cache.
_BATCH_SIZE = 50_000


def chances(
    truth: Truth, brains: Sequence[Brains], design: Design, n_studies: int, seed: int
) -> dict[str, float]:
    """The share of studies with each result. Each study has one of the `brains`, in turn."""
    rng = np.random.default_rng([seed, *design])
    size = design.participants * design.runs + _REPLICATES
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
    n = design.participants
    weights = bootstrap_weights(n, _REPLICATES, int(rng.integers(2**32)))
    whole = Sample(draw_moments(truth, design, n_studies, rng))
    resampled = whole.resampled(weights)
    unconfounded = population_effects(resampled.totals, 0.0)
    set_aside = rng.normal(0, truth.a_set_aside**0.5, (n_studies, n))
    a = unconfounded["A"] + set_aside @ weights.T / n

    def finds(b: Array | float) -> Array:
        interval = percentile(a * b, n)
        return (interval.ci_lower > 0) | (interval.ci_upper < 0)

    results = {
        "power_kkb": finds(unconfounded["B"]),
        "false_positives_kkb": finds(unconfounded["B"] - truth.B),
    }
    stands_out = np.zeros(n_studies, bool)
    # quiet has a random stream of its own, so that it changes no other method's draws.
    for method, stream in {"bg": rng, "quiet": rng.spawn(1)[0]}.items():
        if brains and method in brains[0]:
            drawn = [draw_slopes(each[method], truth, design, _SHARING, stream) for each in brains]
            slopes = np.concatenate([replicated_b(found, weights) for found, _ in drawn])
            results[f"power_{method}"] = finds(slopes[:n_studies])
            stands_out |= np.concatenate([each for _, each in drawn])[:n_studies]

    delta, deltas = (noise_corrected.levels(sample).delta() for sample in (whole, resampled))
    _, lower, upper, _ = percentile(deltas, n)
    verdict = verdict_code(noise_corrected.a_varies_p(whole), delta[:, 0], upper - lower, n)
    results |= {
        "power_nc": finds(population_effects(resampled.totals, deltas)["B"]),
        "identified": verdict == VERDICTS.index("strong"),
        "at_least_weakly": verdict >= VERDICTS.index("weak"),
    }
    by_runs = results["identified"] & results["power_nc"]
    by_bg, by_quiet = (results.get(f"power_{method}", False) for method in ("bg", "quiet"))
    sound, passes = by_runs | (by_bg & stands_out), by_runs | by_bg | by_quiet
    grades = np.vectorize(grade)(finds(1.0), sound, passes, results["power_kkb"])
    return results | {name: grades == name for name in GRADES[:-1]}
