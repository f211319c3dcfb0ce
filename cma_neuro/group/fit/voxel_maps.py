"""The second half of mapping voxels: estimates for chunks of them, then the maps."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.bids.derivatives import GroupOutputs, sidecar_path, stamp
from cma_neuro.errors import DataError, counted
from cma_neuro.group.checks.diagnostics import CheckedFit
from cma_neuro.group.checks.doubts import check_doubts
from cma_neuro.group.description import Description
from cma_neuro.group.findings import Findings
from cma_neuro.group.fit.named import Controls, ModelFit, fit_mediators
from cma_neuro.group.fit.rows import sort_by_mediator
from cma_neuro.group.fit.search import screen
from cma_neuro.group.fit.voxel_clusters import ClusterFinder, name_voxels
from cma_neuro.group.fit.voxel_images import find_voxel_trials
from cma_neuro.group.fit.voxel_moments import Reduced, VoxelPlan, open_reduced
from cma_neuro.group.fitted import notices_table
from cma_neuro.group.job import GroupJob
from cma_neuro.group.notice import Notice, Warnings
from cma_neuro.group.result import MediationResult, build_graded_result
from cma_neuro.group.what_was_read import describe_trials
from cma_neuro.io.files import Content, write_file
from cma_neuro.mediation.inference import false_discovery_p, p_from_z, path_z
from cma_neuro.mediation.methods import Sample
from cma_neuro.mediation.noise_corrected import MIN_PARTICIPANTS, VERDICTS
from cma_neuro.regions.images import volume_bytes
from cma_neuro.settings import MediationSettings

#: Voxels times participants in one batch; more would fall out of the processor's cache.
_BATCH_SIZE = 12_000
#: Of each method, so many of the strongest peaks get all estimates, with their intervals.
_MOST_PEAKS = 20
#: The parameter behind each map of estimates.
_MAPPED = {"A": "A", "B": "B", "C": "C", "AB": "AB_product", "delta": "delta"}
#: The parameter behind each map of z statistics.
_TESTED = {"zA": "A", "zB": "B", "z": "AB_product"}
_MEANINGS = {
    "A": "The treatment's effect on the voxel.",
    "B": "The voxel's effect on the outcome.",
    "C": "The direct effect.",
    "AB": "The indirect effect, A times B.",
    "delta": "The correlation of the voxel's errors with the outcome's.",
    "zA": "The z statistic of A.",
    "zB": "The z statistic of B.",
    "zthresh": "The z statistic of AB in the clusters that pass the false discovery rate, else 0.",
    "z": "The weaker of A's and B's z statistics, with the sign of AB.",
    "pfdr": "The p-value of z, adjusted for the false discovery rate over all voxels tested.",
    "verdict": "How well δ is identified: 0 not tested, 1 none, 2 weak, 3 strong.",
}
#: The content of each map, by its statistic and its method.
_Images = dict[tuple[str, str | None], bytes]


def fit_chunk(
    plan: VoxelPlan,
    product_files: list[Path],
    chunk: range,
    settings: MediationSettings,
    path: Path,
) -> Path:
    """Write the statistics of a range of candidates: each method's, then the verdict."""
    size = max(_BATCH_SIZE // plan.shared.n.shape[-1], 1)
    reduced = open_reduced(product_files)
    batches = (slice(first, min(first + size, chunk.stop)) for first in chunk[::size])
    statistics = np.hstack([_fit_batch(plan, reduced, batch, settings) for batch in batches])
    return write_file(path, lambda stream: np.save(stream, statistics))


def _fit_batch(
    plan: VoxelPlan, reduced: list[Reduced], voxels: slice, settings: MediationSettings
) -> Array:
    """Fit some voxels. One that under half of the participants have, or under three, is NaN."""
    moments, slopes = plan.evidence(reduced, voxels)
    methods, item_errors = settings.methods or plan.methods, plan.measure_items(moments, voxels)
    n = moments.n_participants
    testable = (n >= MIN_PARTICIPANTS) & (2 * n >= moments.n.shape[-1])
    statistics = np.full((len(methods) * len(_MAPPED | _TESTED) + 1, len(n)), np.nan)
    if testable.any():
        tested, rows = moments if testable.all() else moments[testable], []
        background = {method: each[testable] for method, each in slopes.items()}
        sample = Sample(tested, settings.delta, background=background, effects_only=True)
        model = ModelFit(
            sample, settings.replace(n_boot=0), item_errors and item_errors.select(testable)
        )
        for method in methods:
            draws = model.draws(method)
            rows += list(draws.only(list(_MAPPED.values())).estimates)
            rows += map(path_z(draws).__getitem__, _TESTED.values())
        verdict = model.run_evidence.verdict if model.run_evidence else np.zeros(testable.sum())
        statistics[:, testable] = [*rows, verdict]
    return statistics


def write_maps(
    job: GroupJob, plan: VoxelPlan, product_files: list[Path], chunk_files: list[Path]
) -> Path:
    """Join the chunks, correct for the search, and write the maps and their peaks."""
    *rows, verdicts = np.hstack([np.load(path) for path in chunk_files])
    tested = np.isfinite(verdicts)
    if not tested.any():
        raise DataError(
            f"{job.source}: no voxel varies from trial to trial in enough runs. "
            "Check the beta series."
        )
    methods, grid = job.settings.methods or plan.methods, plan.reader.grid
    maps = {
        method: dict(zip(_MAPPED | _TESTED, values, strict=True))
        for method, values in zip(methods, np.split(np.array(rows), len(methods)), strict=True)
    }
    clusters = ClusterFinder(grid, plan.voxels, maps, job.settings.min_cluster)
    for method, statistics in maps.items():
        statistics["pfdr"] = false_discovery_p(p_from_z(statistics["z"]))
        statistics["zthresh"] = np.where(clusters.label_discoveries(method), statistics["z"], 0)
    regions = name_voxels(job.regions.tables[0], plan.voxels)
    peaks = clusters.tabulate(verdicts == VERDICTS.index("strong"), job.settings.delta, regions)

    def to_image(values: Array, background: float, dtype: type) -> bytes:
        volume = np.full(grid.size, background)
        volume[plan.voxels[tested]] = values[tested]
        return volume_bytes(grid, volume, dtype)

    images: _Images = {
        (name, method): to_image(values, 1.0 if name == "pfdr" else 0.0, np.float32)
        for method, statistics in maps.items()
        for name, values in statistics.items()
    }
    images["verdict", None] = to_image(verdicts + 1, 0, np.uint8)
    result = _describe_peaks(job, plan, open_reduced(product_files), maps, verdicts, peaks)
    return job.save(result, partial(_name_images, images))


def _name_images(images: _Images, outputs: GroupOutputs) -> dict[Path, Content]:
    """Give each map its path among the outputs, and a sidecar."""
    files: dict[Path, Content] = {}
    source = f"bids::group/{outputs.table('estimates').name}"
    for (name, method), content in images.items():
        path = outputs.image(name, method)
        files[path] = content
        files[sidecar_path(path)] = stamp({"Description": _MEANINGS[name], "Sources": [source]})
    return files


def _describe_peaks(
    job: GroupJob,
    plan: VoxelPlan,
    reduced: list[Reduced],
    maps: dict[str, dict[str, Array]],
    verdicts: Array,
    peaks: pd.DataFrame,
) -> MediationResult:
    """Make the result of a map: its counts, its clusters, and the estimates at the strongest."""
    trials, data, _ = find_voxel_trials(job)
    methods, settings = tuple(maps), job.settings.replace(n_boot=0)
    strongest = peaks.groupby("method").head(_MOST_PEAKS).drop_duplicates("mediator")
    names, voxels = list(strongest["mediator"]), strongest.index.to_numpy()
    moments, slopes = plan.evidence(reduced, voxels)
    item_errors = plan.measure_items(moments, voxels)
    with np.errstate(all="ignore"):
        found = screen(names, moments, settings, methods, slopes, item_errors)

    # The corrections are over the whole map, not over these few.
    estimates = found.estimates.drop(columns="p_fwe").assign(p_fdr=np.nan, in_cluster=np.nan)
    estimates.insert(1, "outcome", data.layout.columns["outcome"])
    for method, statistics in maps.items():
        rows = (estimates["method"] == method) & (estimates["parameter"] == "AB_product")
        own = voxels[[names.index(name) for name in estimates.loc[rows, "mediator"]]]
        estimates.loc[rows, "p_fdr"] = statistics["pfdr"][own]
        estimates.loc[rows, "in_cluster"] = abs(np.sign(statistics["zthresh"][own]))

    counts = {name: int(np.sum(verdicts == code)) for code, name in enumerate(VERDICTS)}
    [stand_in] = fit_mediators(data, settings, methods, Controls(trials.background(), data, []))
    warnings = [
        *check_doubts(CheckedFit(stand_in), study_only=True),
        *_warn_of_voxels(verdicts, reduced, "nc" in methods and settings.delta is None),
        *(("excluded", sentence) for sentence in data.exclusion_summary()),
    ]
    notices = [Notice(None, *warning) for warning in warnings] + plan.notices
    discoveries = {method: int(np.count_nonzero(maps[method]["zthresh"])) for method in methods}
    description = Description.from_fits([stand_in], job.units, list(found.verdicts["mediator"]))
    if any(each.n_far_out for each in reduced):
        description.adjustments.append("far_out_betas")
    description = replace(
        description,
        detailed=[],
        voxels={"tested": sum(counts.values())} | counts | discoveries,
    )
    tables = {
        "estimates": estimates,
        "verdicts": found.verdicts,
        "peaks": peaks,
        "exclusions": data.exclusions().assign(mediator="voxels"),
        "notices": notices_table(notices),
        "inputs": describe_trials(trials, data.exclusions()),
    }
    makers = {name: partial(table.reset_index, drop=True) for name, table in tables.items()}
    ranking = Findings(MediationResult(job.settings, description, makers)).ranking
    for name in ("estimates", "verdicts"):
        makers[name] = partial(sort_by_mediator, tables[name], ranking)
    return build_graded_result(job.settings, replace(description, mediators=ranking), makers)


def _warn_of_voxels(verdicts: Array, reduced: list[Reduced], compares_runs: bool) -> Warnings:
    """Warn of the voxels without a strong verdict or without a test, and of far-out betas."""
    n_weak, n_untested = np.sum(verdicts < VERDICTS.index("strong")), np.isnan(verdicts).sum()
    n_far_out = sum(each.n_far_out for each in reduced)
    if compares_runs and n_weak:
        among = f"{n_weak:,} of {counted(len(verdicts) - n_untested, 'voxel')}"
        message = f"δ is weakly identified or not at all in {among}."
        advice = "Trust nc's maps only where the image stat-verdict is 3 (strong)."
        yield "identification_weak", f"{message} {advice}"
    if n_untested:
        voxels = counted(n_untested, "voxel")
        yield "not_searched", f"Left out {voxels} with usable data in too few participants."
    if n_far_out:
        betas = counted(n_far_out, "far-out beta")
        yield "excluded", f"Replaced {betas} of single voxels by what their runs predict."
