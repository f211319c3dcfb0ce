"""Many candidate mediators in one pass, each in a model of its own."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.config.methods import BACKGROUND_METHODS, METHODS
from cma_neuro.errors import counted, listing
from cma_neuro.formatting import FDR_LEVEL
from cma_neuro.group.checks.diagnostics import identification_row, is_many, unidentified_row
from cma_neuro.group.fit.named import Controls, ModelFit
from cma_neuro.group.fit.rows import correct_for_fdr, effect_rows, measure_spreads, sort_by_mediator
from cma_neuro.group.notice import Notice
from cma_neuro.group.trials.usable import Candidates
from cma_neuro.mediation.background import BackgroundSlopes
from cma_neuro.mediation.items import ItemErrors
from cma_neuro.mediation.methods import Sample
from cma_neuro.mediation.moments import RunMoments
from cma_neuro.mediation.noise_corrected import RunEvidence
from cma_neuro.settings import MediationSettings

#: Mediators times replicates in one batch; more would fall out of the processor's cache.
_BATCH_SIZE = 16_000


class Search(NamedTuple):
    """The rows of every candidate, with the strongest evidence by the first method first."""

    estimates: pd.DataFrame
    verdicts: pd.DataFrame
    notices: list[Notice]
    spreads: dict[str, Array]  #: by candidate; see `measure_spreads`


def search(
    candidates: Candidates,
    controls: Controls,
    settings: MediationSettings,
    methods: Sequence[str],
    n_jobs: int,
) -> Search:
    """Fit each candidate alone, with the `controls` that they share."""
    names, background = candidates.names, controls.background
    moments = candidates.moments.select_participants(candidates.shared.participants)
    notices = [
        Notice(name, "not_searched", f"{name} was not searched: {why}")
        for name, why in candidates.refusals.items()
    ]
    n_trials = moments.n.sum(axis=(1, 2))
    fewer = list(compress(names, n_trials < n_trials.max()))
    if fewer:
        message = f"Spikes or missing values leave some candidates fewer trials: {listing(fewer)}."
        notices.append(Notice(None, "excluded", message))

    slopes = {
        method: controls.compare(method).calibrated(searched=True)
        for method in BACKGROUND_METHODS
        if method in methods
    }
    found = screen(names, moments, settings, methods, slopes, candidates.item_errors, n_jobs)
    if "quiet" in methods:
        unmoved = compress(background.names, background.is_quiet & ~background.responds)
        _spare_quiet_regions(found.estimates, list(unmoved))
    notices += _warn_of_crowds(found.estimates, methods, settings.delta)
    return found._replace(notices=notices + found.notices)


def screen(
    names: list[str],
    moments: RunMoments,
    settings: MediationSettings,
    methods: Sequence[str],
    slopes: Mapping[str, BackgroundSlopes],
    item_errors: ItemErrors | None = None,
    n_jobs: int = 1,
) -> Search:
    """Fit and rank the mediators on the first axis."""
    rows, failed = defaultdict(list), dict.fromkeys(methods, 0)
    verdicts: list[dict[str, object]] = []
    n_replicates = settings.n_boot if any(map(settings.bootstraps, methods)) else 0
    for part in split_into_batches(len(names), max(n_replicates, moments.n.shape[-1])):
        background = {method: each[part] for method, each in slopes.items()}
        whole = Sample(moments[part], settings.delta, settings.macc_compatible, n_jobs, background)
        model = ModelFit(whole, settings, item_errors and item_errors.select(part))
        for method in methods:
            labels = {"mediator": names[part], "method": method}
            draws = model.draws(method)
            rows[method].append(effect_rows(labels, draws, with_z=True, with_proportion=True))
            failed[method] += draws.n_failed
        if model.run_evidence:
            evidence, counts = map(RunEvidence, *model.run_evidence), whole.moments.n_participants
            verdicts += map(identification_row, evidence, model.sign_change_delta, counts)
        else:
            verdicts += (unidentified_row(x, moments.design) for x in model.sign_change_delta)

    tables = [
        _correct(pd.concat(rows[method], ignore_index=True), len(names)) for method in methods
    ]
    lost = "{} could not be fitted for {}; intervals come from the rest."
    notices = [
        Notice(None, "failed_replicates", lost.format(counted(count, "replicate"), method))
        for method, count in failed.items()
        if count
    ]
    indirect = tables[0][tables[0]["parameter"] == "AB_product"]
    ranking = list(indirect.sort_values("z", key=lambda z: -z.abs(), kind="stable")["mediator"])
    identified = pd.DataFrame(verdicts, pd.Index(names, name="mediator")).reset_index()
    estimates, identified = (sort_by_mediator(x, ranking) for x in (pd.concat(tables), identified))
    spreads = dict(zip(names, measure_spreads(moments), strict=True))
    return Search(estimates, identified, notices, spreads)


def split_into_batches(n_mediators: int, n_replicates: int) -> list[slice]:
    """Split mediators into batches that are quick to fit, and take little memory."""
    size = max(_BATCH_SIZE // n_replicates, 1)
    return [slice(first, first + size) for first in range(0, n_mediators, size)]


def _correct(rows: pd.DataFrame, n_candidates: int) -> pd.DataFrame:
    """Add p-values that are corrected over all candidates to one method's rows."""
    bonferroni = np.minimum(rows["p_value"] * n_candidates, 1)
    return rows.assign(p_fdr=correct_for_fdr(rows, "parameter"), p_fwe=bonferroni)


def _warn_of_crowds(
    estimates: pd.DataFrame, methods: Sequence[str], given_delta: float | None
) -> Iterator[Notice]:
    """Warn if too many candidates pass: they are each other's negative controls."""
    passed = estimates[estimates["p_fdr"] <= FDR_LEVEL].value_counts(["method", "parameter"])
    for method in (name for name in methods if METHODS[name].compares_runs(given_delta)):
        passing, responding = (passed.get((method, name), 0) for name in ("AB_product", "A"))
        if is_many(passing, responding):
            message = (
                f"Of the {counted(responding, 'candidate')} that respond to the treatment, "
                f"{passing} pass as mediators by {method}. Something that they share, and not "
                "mediation, may be the cause."
            )
            yield Notice(None, "background_passes", message)


def _spare_quiet_regions(estimates: pd.DataFrame, quiet: list[str]) -> None:
    """Leave the `quiet` regions out of quiet's correction, since none can be a mediator."""
    own = (estimates["method"] == "quiet") & estimates["parameter"].isin(["B", "AB_product"])
    tested = own & ~estimates["mediator"].isin(quiet)
    estimates.loc[own & ~tested, ["p_fdr", "p_fwe"]] = 1.0
    estimates.loc[tested, "p_fdr"] = correct_for_fdr(estimates[tested], "parameter")
