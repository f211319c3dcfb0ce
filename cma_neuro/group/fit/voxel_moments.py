"""The first half of mapping voxels: each run's beta images reduced to their moments.

A plan says which voxels are candidates and what to project each run's betas on. Any number of
jobs then share the runs between them, and read each image once. Only runs so short
that they share slopes on the design's terms are read a second time, for the plan.
"""

import pickle
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import joblib
import numpy as np
from scipy.special import ndtr, stdtrit

from cma_neuro.arrays import Array
from cma_neuro.errors import DataError
from cma_neuro.group.fit.named import Comparison, Controls, choose_methods, explain_too_few_controls
from cma_neuro.group.fit.voxel_images import Volume, VoxelReader, find_voxel_trials
from cma_neuro.group.job import GroupJob
from cma_neuro.group.notice import Notice, raise_for_stops
from cma_neuro.io.files import write_file
from cma_neuro.mediation.adjustment import FAR, RunDirections, residuals
from cma_neuro.mediation.background import (
    BackgroundSlopes,
    RegionSlopes,
    TooFewControlsError,
    calibrate,
    n_scores,
    search_controls,
)
from cma_neuro.mediation.items import ItemErrors, ItemModel
from cma_neuro.mediation.moments import M, RunMoments, Z, keep_usable_runs, put_mediators
from cma_neuro.mediation.pooled import PooledTrials

#: So many betas are held at a time, and so many of their voxels fit in the processor's cache.
_VOLUMES_AT_ONCE, _VOXELS_AT_ONCE = 128, 2048
#: The most voxels times runs for one job to reduce, and to fit: a few seconds of work.
_REDUCE_SIZE, _FIT_SIZE = 1_000_000, 1_500_000
#: So many betas of one voxel may be replaced among those that are held at a time.
_MOST_SPIKES = 5

#: Some voxels' moments, and their slopes beyond the background, by method.
Evidence = tuple[RunMoments, dict[str, BackgroundSlopes]]


@dataclass(frozen=True)
class QuietVoxels:
    """The method quiet for voxels, which the quiet regions judge as they do a search's candidates.

    A voxel's slope beyond a participant's scores needs only its products with an orthonormal basis
    of those scores and with what they leave of the outcome. So each image is still read once.
    """

    #: For each participant, over their trials: what the scores leave of the standardised outcome,
    #: and then the basis. It has no rows if the participant has too few trials for a slope.
    directions: list[Array]
    outcome_spread: Array  #: of each participant
    regions: Comparison  #: the controls
    distance: Array | None  #: of each voxel from the outcome or its mirror image

    @classmethod
    def from_controls(cls, controls: Controls, millimetres: Array) -> "QuietVoxels":
        """Prepare the method for the voxels at the positions `millimetres`."""
        scores, directions = controls.scores("quiet"), []
        for block, own, df in zip(
            scores.regions.blocks, scores.of_trials, scores.regions.df, strict=True
        ):
            if (count := n_scores(df, len(own))) is None:
                directions.append(block[:0])
                continue
            _, sizes, basis = np.linalg.svd(own[:count], full_matrices=False)
            basis = basis[sizes > 1e-8]
            directions.append(np.vstack([block[-1] - basis @ block[-1] @ basis, basis]))
        every = controls.compare("quiet")
        regions = every.select(
            np.flatnonzero(search_controls(every.found, every.is_control, every.distance))
        )
        geometry, outcome = controls.background.geometry, controls.data.layout.columns["outcome"]
        distance = geometry.distances_of(millimetres, outcome) if geometry else None
        return cls(directions, scores.regions.spreads[-1], regions, distance)

    @staticmethod
    def reduce(sums: Array) -> Array:
        """Reduce the voxels' products with a participant's directions to the two of a slope."""
        if not len(sums):
            return np.full((2, sums.shape[1]), np.nan)
        return np.stack([sums[0], np.square(sums[1:]).sum(axis=0)])

    def judge(
        self, reduced: Array, moments: RunMoments, n_trials: Array, voxels: slice | Array
    ) -> BackgroundSlopes:
        """Judge some `voxels` by their `reduced` products, shaped (2, voxel, participant).

        A voxel has no slope for a participant unless it has all of their `n_trials`.
        """
        with_outcome, in_scores = reduced
        with np.errstate(all="ignore"):
            by_treatment = moments.product(Z, M) ** 2 / moments.product(Z, Z)
            squares = np.where(moments.n > 0, moments.product(M, M) - by_treatment, 0).sum(axis=1)
            squares[moments.n.sum(axis=1) < n_trials] = np.nan
            slopes = with_outcome * np.sqrt(squares) / (squares - in_scores)
            units = self.outcome_spread / np.sqrt(squares / n_trials)
            own = RegionSlopes(slopes, units, np.zeros(len(slopes)))
            found = RegionSlopes(*map(np.concatenate, zip(own, self.regions.found, strict=True)))
            is_control = np.arange(len(found.likeness)) >= len(slopes)
            distance = None
            if self.distance is not None and self.regions.distance is not None:
                distance = np.append(self.distance[voxels], self.regions.distance)
            return calibrate(found, is_control, distance)[: len(slopes)]


class Run(NamedTuple):
    """The trials of one run that the question uses."""

    person: int
    volumes: list[Volume]
    directions: RunDirections


class Reduced(NamedTuple):
    """What one job makes of some participants' images. Voxels are the arrays' last axis."""

    products: Array  #: `RunDirections.products` of each run; for one fit of all rows, their betas
    with_scores: Array  #: `QuietVoxels.reduce` of each participant
    n_far_out: int = 0  #: the betas that were replaced


def open_reduced(paths: list[Path]) -> list[Reduced]:
    """Open the files that `VoxelPlan.reduce` wrote. Only the voxels asked for will be read."""
    return [joblib.load(path, mmap_mode="r") for path in paths]


@dataclass(frozen=True)
class VoxelPlan:
    """The voxels to test, and all that reducing their betas to moments needs."""

    reader: VoxelReader
    shared: RunMoments  #: what does not depend on the mediator
    cells: Array  #: of each run, one participant's after another's
    runs: list[Run]
    binary: bool  #: the outcome has two values
    replaces_far_out: bool
    methods: tuple[str, ...]
    quiet: QuietVoxels | None  #: if that is among the methods
    notices: list[Notice]  #: of the checks that need no fit
    #: (direction, voxel): the slopes on the design's terms that short runs share, if any do.
    shared_slopes: Array | None = None
    items: ItemModel | None = None  #: if the stimuli are a sample. Their effects are shared slopes

    @classmethod
    def make(cls, job: GroupJob) -> "VoxelPlan":
        """Check the question, and plan its map."""
        trials, data, volumes = find_voxel_trials(job)
        notices = [*job.notices(), *trials.notices()]
        raise_for_stops(notices, job.settings.accept)
        reader = VoxelReader.from_job(job, data.layout.columns["outcome"])
        methods, _ = choose_methods(trials, [trials.background()])
        quiet = None
        if "quiet" in methods:
            controls = Controls(trials.background(), data, [])
            try:
                quiet = QuietVoxels.from_controls(controls, reader.grid.millimetres(reader.voxels))
            except TooFewControlsError:
                failure = explain_too_few_controls(job.source, "quiet")
                if job.settings.methods:
                    raise DataError(str(failure)) from None
                methods = tuple(name for name in methods if name != "quiet")
                notices.append(failure.notice)

        cells = np.flatnonzero(data.moments.n)
        cells = cells[np.argsort(data.units.flat[cells], kind="stable")]
        runs = []
        for cell in cells.tolist():
            own = [volumes[trial] for trial in data.trials.rows_of(cell)]
            runs.append(Run(int(data.units.flat[cell]), own, data.trials.of_run(cell)))
        binary, has_peers = bool(data.layout.binary), data.layout.design.peers is not None
        plan = cls(reader, data.moments, cells, runs, binary, has_peers, methods, quiet, notices)
        if isinstance(data.trials, PooledTrials):
            return PooledVoxelPlan(**vars(plan), rows=data.trials)
        short = [run for run in runs if run.directions.shared.any()]
        if not short:
            return plan
        slopes = sum(plan._project(run, run.directions.shared)[0] for run in short)
        return replace(plan, shared_slopes=np.asarray(slopes), items=data.trials.items)

    @property
    def voxels(self) -> Array:
        """The flat indices of the candidates."""
        return self.reader.voxels

    @property
    def run_spans(self) -> list[tuple[int, int]]:
        """The (start, stop) range of runs for each job of `reduce`. None splits a participant's."""
        counts = np.bincount([run.person for run in self.runs])
        edges = [0, *counts.cumsum().tolist()]
        people = _split(len(counts), _REDUCE_SIZE // len(self.voxels) // counts.max())
        return [(edges[first], edges[last]) for first, last in people]

    @property
    def voxel_spans(self) -> list[tuple[int, int]]:
        """The (start, stop) range of candidates for each job that fits them."""
        return _split(len(self.voxels), _FIT_SIZE // len(self.runs))

    def save(self, path: Path) -> Path:
        """Write a scratch file for the nodes of one workflow, like Nipype's own pickles."""
        return write_file(path, pickle.dumps(self))

    @classmethod
    def load(cls, path: Path) -> "VoxelPlan":
        """Read what `save` wrote."""
        return pickle.loads(path.read_bytes())

    def reduce(self, runs: list[int], path: Path) -> Path:
        """Read the images of the runs with these numbers, and write what the fit needs of them."""
        reduced = self._reduce([self.runs[number] for number in runs])
        return write_file(path, partial(joblib.dump, reduced))

    def _reduce(self, runs: list[Run]) -> Reduced:
        products, with_scores, n_far_out = [], [], 0
        for person, group in groupby(runs, key=lambda run: run.person):
            own = list(group)
            ends = np.cumsum([len(run.volumes) for run in own])
            scores = self.quiet.directions[person] if self.quiet else np.zeros((0, ends[-1]))
            totals = np.zeros((len(scores), len(self.voxels)))
            for run, part in zip(own, np.split(scores, ends[:-1], axis=1), strict=True):
                directions = run.directions
                part = residuals(part * np.sqrt(directions.weights), directions.basis)
                stacked = np.vstack([part, directions.stacked])
                sums, squares, n_replaced = self._project(run, stacked)
                products.append(directions.products(sums[len(part) :], squares))
                totals += sums[: len(part)]
                n_far_out += n_replaced
            with_scores.append(QuietVoxels.reduce(totals))
        return Reduced(np.array(products), np.array(with_scores), n_far_out)

    @np.errstate(all="ignore")
    def _project(self, run: Run, directions: Array) -> tuple[Array, Array, int]:
        """Return the voxels' products with `directions` in one run, and their sums of squares.

        Also returns the number of betas that were far out.
        """
        own, n_far_out = run.directions, 0
        sums, squares = np.zeros((len(directions), len(self.voxels))), np.zeros(len(self.voxels))
        for trials, betas in self._read_blocks(run):
            if self.replaces_far_out:
                n_far_out += replace_far_out(betas, own.basis[:, trials])
            for start in range(0, len(self.voxels), _VOXELS_AT_ONCE):
                part = slice(start, start + _VOXELS_AT_ONCE)
                values = betas[:, part].astype(float)
                if self.shared_slopes is not None:
                    varies = np.ptp(values, axis=0) > 0
                    values -= own.shared[:, trials].T @ self.shared_slopes[:, part] * varies
                sums[:, part] += directions[:, trials] @ values
                squares[part] += own.weights[trials] @ np.square(values)
        no_data = ~np.isfinite(squares)  # in some trial; as a constant, the run passes it over
        sums[:, no_data], squares[no_data] = 0, 0
        return sums, squares, n_far_out

    def _read_blocks(self, run: Run) -> Iterator[tuple[list[int], Array]]:
        """Yield some of the run's trials at a time with their betas, in the order of the files."""
        order = sorted(range(len(run.volumes)), key=run.volumes.__getitem__)
        images = self.reader.read(sorted(run.volumes))
        image_type = np.dtype((np.float32, (len(self.voxels),)))
        for start, stop in _split(len(order), _VOLUMES_AT_ONCE):
            yield order[start:stop], np.fromiter(images, image_type, stop - start)
        next(images, None)  # reading to the end verifies the file's checksum

    def evidence(self, reduced: list[Reduced], voxels: slice | Array) -> Evidence:
        """Return some candidates' moments, and their slopes by quiet."""
        products = _join([each.products for each in reduced], voxels)
        moments = self._keep_usable(put_mediators(self.shared, self.cells, products))
        if not self.quiet:
            return moments, {}
        with_scores = _join([each.with_scores for each in reduced], voxels)
        n_trials = self.shared.n.sum(axis=0)
        slopes = self.quiet.judge(with_scores, moments, n_trials[n_trials > 0], voxels)
        return moments, {"quiet": slopes}

    def _keep_usable(self, moments: RunMoments) -> RunMoments:
        moments = keep_usable_runs(moments, binary=self.binary)
        return moments.select_participants(self.shared.n.sum(axis=0) > 0)

    def measure_items(self, moments: RunMoments, voxels: slice | Array) -> ItemErrors | None:
        """Return what the sample of stimuli adds to some candidates' errors, if there is one."""
        if self.items is None or self.shared_slopes is None:
            return None
        return self.items.measure_candidates(moments, self.shared_slopes[:, voxels].T)


@dataclass(frozen=True, kw_only=True)
class PooledVoxelPlan(VoxelPlan):
    """The plan where all rows get one fit, so that a voxel's betas must first come together."""

    rows: PooledTrials

    def _reduce(self, runs: list[Run]) -> Reduced:
        volumes = [volume for run in runs for volume in run.volumes]
        betas = np.empty((len(volumes), len(self.voxels)), np.float32)
        order = sorted(range(len(volumes)), key=volumes.__getitem__)
        for row, image in zip(order, self.reader.read(sorted(volumes)), strict=True):
            betas[row] = image
        return Reduced(betas, np.empty(0))

    def evidence(self, reduced: list[Reduced], voxels: slice | Array) -> Evidence:
        """Return some candidates' moments, and their slopes by quiet."""
        betas = _join([each.products for each in reduced], voxels).astype(float)
        betas[betas == 0] = np.nan  # outside that image's mask
        moments = self._keep_usable(self.rows.moments_with(betas))
        if not self.quiet:
            return moments, {}
        with_scores = self.quiet.reduce(self.quiet.directions[0] @ self.rows.adjust(betas).T)
        whole, n_rows = moments.as_one_run(), self.shared.n.sum(axis=1)
        return moments, {"quiet": self.quiet.judge(with_scores[..., None], whole, n_rows, voxels)}


def replace_far_out(betas: Array, directions: Array) -> int:
    """Replace far-out (trial, voxel) `betas` by what the other trials predict, and count them.

    The voxel's paths a and b are then those without that trial, but the run's `directions` still
    serve all voxels. A beta is far out if its externally studentised residual is as rare as `FAR`
    standard deviations are in normal noise.
    """
    _, sizes, axes = np.linalg.svd(directions, full_matrices=False)
    basis = axes[sizes > 1e-8]
    freedom = np.maximum(1 - np.square(basis).sum(axis=0), 1e-8)  # one minus the leverage
    df = len(betas) - len(basis) - 1
    # Without a far-out trial, the residual sum of squares falls by more than this share.
    limit = 1 / (1 + df / stdtrit(df, ndtr(-FAR)) ** 2)

    # Single precision is twice as quick, and enough to find the few voxels to look at.
    rough_basis, rough_freedom = basis.astype(np.float32), freedom.astype(np.float32)
    is_suspect = np.zeros(betas.shape[1], bool)
    for start, stop in _split(len(is_suspect), _VOXELS_AT_ONCE):
        squares = rough_basis.T @ (rough_basis @ betas[:, start:stop])
        squares -= betas[:, start:stop]
        total = np.square(squares, out=squares).sum(axis=0)
        squares /= rough_freedom[:, None]
        is_suspect[start:stop] = squares.max(axis=0) > limit * total

    voxels, count = np.flatnonzero(is_suspect), 0
    for _ in range(_MOST_SPIKES):  # a spike may hide a smaller one
        values = betas[:, voxels].T.astype(float)
        errors = values - values @ basis.T @ basis
        gains, total = errors**2 / freedom, np.square(errors).sum(axis=1)
        largest, trials = gains.max(axis=1), gains.argmax(axis=1)
        # A voxel that is constant in the other trials has no noise to judge one by.
        has_noise = total - largest > 1e-13 * (largest + values[:, 0] ** 2)
        is_far = has_noise & (largest > limit * total)
        voxels, trials = voxels[is_far], trials[is_far]
        betas[trials, voxels] -= errors[is_far, trials] / freedom[trials]
        count += len(voxels)
    return count


def _split(count: int, most: int) -> list[tuple[int, int]]:
    """Split `count` items into near-equal (start, stop) ranges of at most `most` items."""
    parts = -(-count // max(most, 1))
    return [(part * count // parts, (part + 1) * count // parts) for part in range(parts)]


def _join(parts: list[Array], voxels: slice | Array) -> Array:
    """Join the jobs' arrays at some voxels, and move the axis that they split to the end."""
    return np.moveaxis(np.concatenate([part[..., voxels] for part in parts]), 0, -1)
