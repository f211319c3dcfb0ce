"""The background regions of a question: which can serve, on which trials, and which are quiet."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from itertools import compress

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.config.options import ALL_REGIONS, NO_BACKGROUND
from cma_neuro.errors import UsageError, counted, listing, suggest
from cma_neuro.group.notice import Notice
from cma_neuro.group.trials.labels import normalise_name
from cma_neuro.group.trials.layout import TrialLayout
from cma_neuro.group.trials.usable import UsableTrials
from cma_neuro.io.columns import match_name, try_numbers
from cma_neuro.io.tables import plain_name
from cma_neuro.mediation.adjustment import (
    batches,
    centre_within_runs,
    mark_varying_runs,
    run_starts,
)
from cma_neuro.mediation.background import MIN_CONTROLS, MIN_SERVING, average_participants
from cma_neuro.mediation.inference import CRITICAL_Z, z_from_t
from cma_neuro.regions.geometry import Geometry
from cma_neuro.settings import MediationSettings

#: A region must have this share of the best covered one's trials, and a trial this share of the
#: regions. Smaller gaps leave next to no confounding in the scores.
_MIN_SHARE = 0.8
#: A column that correlates so highly with a mediator or the outcome is another version of it.
_COPY = 0.98
#: Numeric columns of a trial table that describe the trial, and are no regions.
_BOOKKEEPING = {"trial", "row", "column1", "onset", "duration"}
_BOOKKEEPING |= {"trial_observed", "trial_vif", "trial_fd"}
#: A column with no more distinct values than this is a code or a rating, not a region's betas.
_MOST_CODES = 12
#: Words in the names of what is not recorded from the brain.
_BEHAVIOUR = re.compile(
    r"rating|pleasant|intensity|confidence|accuracy|latency|reaction|response_?time|arousal"
    r"|valence|pupil|onset|duration|(^|_)(rt|vas|error|age|iti|isi|scr|fd|dvars|vif)\d*(_|$)"
)
_RT, _MOST_RESPONSE_TIMES = re.compile(r"(?<![^_])rt(?![^_])"), 8
#: Behaviour follows the outcome more closely than regions do: by so many of their standard
#: deviations, and by at least this much correlation.
_APART_DEVIATIONS, _APART_CORRELATION = 6, 0.2


@dataclass(frozen=True)
class Background:
    """The regions that serve as a question's background, and the trials that have them."""

    #: The question's layout, in which a trial needs the background too, and with nc's summaries.
    layout: TrialLayout
    names: list[str]
    response: Array  #: of each region: the z statistic of the treatment's effect on it
    geometry: Geometry | None
    notices: list[Notice]
    #: The named mediators that are regions too. Each can be a look-alike of the others.
    region_mediators: Sequence[str] = ()
    n_left_out: int = 0  #: the regions that were given and cannot serve

    @classmethod
    def from_regions(
        cls,
        layout: TrialLayout,
        names: list[str],
        mediators: Sequence[str],
        has_mediator: Array,
        geometry: Geometry | None,
    ) -> "Background":
        """Leave out the regions that cannot serve, and then the trials that lack the rest."""
        asked = [*mediators, layout.columns["outcome"]]
        counts = layout.complete & has_mediator
        recorded = np.vstack([_mark_recorded(layout, names[x]) for x in batches(len(names))])
        coverage = np.count_nonzero(recorded & counts, axis=1)
        meets = {y: [bool(geometry and geometry.overlap(x, y)) for x in names] for y in asked}
        overlaps = np.array(list(meets.values())).any(axis=0)
        patchy = ~(coverage > _MIN_SHARE * coverage.max())
        problems = {
            f"they overlap {listing(y for y in asked if any(meets[y]))}": overlaps,
            "they are missing or constant in many trials": patchy & ~overlaps,
        }
        usable = ~(overlaps | patchy)
        present = recorded[usable].sum(axis=0) >= _MIN_SHARE * usable.sum()
        if not usable.any() or not np.any(counts & present):
            problems["no trial has most of them"] = usable
            return cls(layout, [], np.empty(0), geometry, _warn_of_left_out(names, problems))

        layout = layout.require("the background", present)
        data = UsableTrials.from_stand_in(replace(layout, ordered=False), has_mediator, center=True)
        of_question = np.nan_to_num(data.trials.adjust(layout.numbers(asked, data.complete)))
        copies, response = np.zeros(len(names), bool), np.zeros(len(names))
        pattern, sums = np.zeros(len(names)), np.zeros((2, of_question.shape[1]))
        for part in batches(len(names)):
            values = layout.numbers(names[part], data.complete)
            gaps = ~data.select_complete(recorded[part])
            values[gaps] = np.nan
            data.trials.adjust(values, in_place=True)[gaps] = 0
            copies[part] = usable[part] & _mark_copies(values, of_question)
            if layout.is_pooled:
                response[part] = _test_pooled_responses(data, values)
            else:
                serving = usable[part] & ~copies[part]
                response[part], pattern[part], own = _measure_responses(data, values, gaps, serving)
                sums += own
        problems["they all but repeat a mediator, the outcome or a covariate"] = copies
        usable, notices = usable & ~copies, _warn_of_left_out(names, problems)
        if lacking := int(np.sum(counts & ~present)):
            message = (
                f"Left out {counted(lacking, layout.row)} on which over {1 - _MIN_SHARE:.0%} of "
                "the background regions are missing or constant. To keep them, name only regions "
                "that they have as the background (--background), or none."
            )
            notices.append(Notice(None, "background_missing", message))
        if usable.any() and not layout.is_pooled:
            layout = _add_summaries(layout, data.complete, sums / len(names), pattern[usable])
        kept, n_left_out = list(compress(names, usable)), int(np.sum(~usable))
        return cls(layout, kept, response[usable], geometry, notices, n_left_out=n_left_out)

    @property
    def methods(self) -> set[str]:
        """The methods that it has enough regions for."""
        if len(self.names) >= MIN_CONTROLS:
            return {"quiet", "bg"}
        were_enough = len(self.names) + self.n_left_out >= MIN_CONTROLS
        return {"bg"} if were_enough and len(self.names) >= MIN_SERVING else set()

    @property
    def is_quiet(self) -> Array:
        """The half that the treatment moves least. The mediator cannot be driving those."""
        ranks = np.argsort(abs(self.response), kind="stable").argsort()
        return ranks < (len(ranks) + 1) // 2

    @property
    def responds(self) -> Array:
        """The regions that the treatment clearly moves."""
        return abs(self.response) > CRITICAL_Z

    def regions_for(self, method: str) -> list[str]:
        """List the regions that make the scores of bg or of quiet, and serve as its controls."""
        return list(compress(self.names, self.is_quiet)) if method == "quiet" else self.names


def _mark_recorded(layout: TrialLayout, names: Sequence[str]) -> Array:
    """Mark where each region has a value. One that never changes in a run has none there."""
    values, starts = layout.numbers(names), layout.starts[:1] if layout.is_pooled else layout.starts
    return np.isfinite(values) & mark_varying_runs(values, starts)


def _mark_copies(regions: Array, asked: Array) -> Array:
    """Mark the adjusted `regions` that all but equal an `asked` column, or have nothing left."""
    directions = asked / np.maximum(np.linalg.norm(asked, axis=1, keepdims=True), 1e-300)
    sizes = np.sqrt(np.einsum("rt,rt->r", regions, regions))
    return abs(regions @ directions.T).max(axis=1) >= _COPY * sizes


def _warn_of_left_out(names: list[str], problems: dict[str, Array]) -> list[Notice]:
    return [
        Notice(
            None,
            "background_left_out",
            f"Left {counted(int(chosen.sum()), 'region')} out of the background, since {reason}: "
            f"{listing(compress(names, chosen))}.",
        )
        for reason, chosen in problems.items()
        if chosen.any()
    ]


@np.errstate(all="ignore")
def _measure_responses(
    data: UsableTrials, regions: Array, gaps: Array, usable: Array
) -> tuple[Array, Array, Array]:
    """Measure how the treatment moves the adjusted `regions`, which are 0 in their `gaps`.

    Returns
    -------
    response : (region,) array
        The z statistic over participants.
    pattern : (region,) array
        The group's mean effect, standardised; 0 unless the region is `usable`.
    sums : (2, trial) array
        Of the standardised usable regions, and weighted by their pattern. A gap counts with the
        region's mean effect.
    """
    trials, z = data.trials, data.trials.values[0]
    zz, by_run = z * z, np.empty((4, len(regions), len(trials.starts)))
    for index, (x, known) in enumerate(zip(regions, ~gaps, strict=True)):
        by_run[:, index] = [trials.run_sums(term) for term in (x * z, known * zz, x * x, known)]
    zx, zz, xx, n = data.by_unit(trials.on_grid(by_run) * (data.moments.n > 0)).sum(axis=-2)
    slopes = zx / zz
    mean, variance, count = average_participants(slopes / np.sqrt((xx - slopes * zx) / n))
    deviate = z_from_t(mean / np.sqrt(variance), np.maximum(count - 1, 1))
    response = np.where(count > 1, np.nan_to_num(deviate), 0)

    zx, zz, xx, n = by_run.sum(axis=-1)
    effect = np.where(usable, np.nan_to_num(zx / zz), 0)
    spread = np.where(usable, np.sqrt(xx / n), np.inf)
    weights = np.stack([1 / spread, effect / spread**2])
    return response, effect / spread, weights @ regions + weights * effect @ gaps * z


@np.errstate(all="ignore")
def _test_pooled_responses(data: UsableTrials, regions: Array) -> Array:
    """Give the z statistic of the treatment's effect on each region, in one fit of all rows."""
    z, df = data.trials.values[0], np.sum(data.moments.n - data.moments.absorbed) - 1
    r = regions @ z / (np.linalg.norm(regions, axis=1) * np.linalg.norm(z))
    return np.nan_to_num(z_from_t(r * np.sqrt(df / (1 - r**2)), df))


def _add_summaries(layout: TrialLayout, trials: Array, sums: Array, pattern: Array) -> TrialLayout:
    """Give nc the regions' mean, and their projection on the group's mean response.

    The `trials` on which that mean is far out no longer count.
    """
    mean, weighted = np.zeros((2, len(trials)))
    mean[trials], weighted[trials] = sums
    summaries = {"background mean": mean, "background pattern": weighted - pattern.mean() * mean}
    if layout.design.peers:
        in_table = np.full(len(trials), np.nan)
        in_table[layout.order[trials]] = mean[trials]
        layout = layout.leave_out(layout.design.peers.find_far_out(in_table)[layout.order])
    return replace(layout, summaries=summaries)


def find_free_columns(layout: TrialLayout, regions: Sequence[str] | None) -> list[str]:
    """List the `regions`, or else all numeric columns, that have no role in the question."""
    if regions is None:
        regions = [
            name
            for name, column in layout.table.items()
            if plain_name(str(name)) not in _BOOKKEEPING and try_numbers(column) is not None
        ]
    return [name for name in regions if name not in layout.columns.values()]


def choose_background(
    layout: TrialLayout,
    settings: MediationSettings,
    regions: Sequence[str] | None,
    mediators: Sequence[str],
) -> list[str]:
    """List the background's columns in the table's order, without those that have another role.

    `regions` are the columns that the participant level extracted; None for any other table.
    There, the layout gets a warning that names what "all" has left out.
    """
    asked = settings.background
    if asked == (NO_BACKGROUND,) or not (asked or regions):
        return []
    free = [name for name in find_free_columns(layout, regions) if name not in mediators]
    if not asked:
        return free if len(free) >= MIN_CONTROLS and settings.bootstrap != "wild" else []
    chosen: set[str] = set()
    for entry in asked:
        if entry == ALL_REGIONS:
            chosen.update(free if regions else _drop_behaviour(layout, free, named=asked))
        elif (found := match_name(entry, layout.table.columns)) is not None:
            chosen.add(found)
        else:
            known = [*free, *mediators, layout.columns["outcome"]]
            matches = _match_pattern(entry, known)
            # The user may have added columns of their own, such as standardised regions.
            matches = matches or _match_pattern(entry, find_free_columns(layout, None))
            if not matches:
                raise UsageError(
                    f"{layout.source}: no numeric column matches the background {entry!r}. "
                    f"{suggest(entry, free)}"
                )
            chosen.update(matches)
    chosen -= {*mediators, *layout.columns.values()}
    return [name for name in layout.table.columns if name in chosen]


def find_region_mediators(
    mediators: Sequence[str], settings: MediationSettings, regions: Sequence[str] | None
) -> list[str]:
    """List the named mediators that would be in the background, had they not been named."""
    asked = settings.background or (ALL_REGIONS,)
    chosen = {name for entry in asked for name in _match_pattern(entry, mediators)}
    if ALL_REGIONS in asked:
        chosen.update(regions or compress(mediators, ~_named_as_behaviour(mediators)))
    return [name for name in mediators if name in chosen]


def _match_pattern(pattern: str, names: Sequence[str]) -> list[str]:
    """Match names in the pattern's own letter case if any has it, and else in any case."""
    exact = [name for name in names if fnmatchcase(str(name), pattern)]
    return exact or [name for name in names if fnmatchcase(str(name).lower(), pattern.lower())]


def _drop_behaviour(layout: TrialLayout, names: list[str], named: Sequence[str]) -> list[str]:
    """Keep those of a table's numeric columns that are not behaviour, or that the user `named`."""
    varied = [name for name in names if _is_measured(layout, name)]
    behaviour = [
        name
        for name in _find_behaviour(layout, varied)
        if not any(_match_pattern(x, [name]) for x in named)
    ]
    if behaviour:
        message = (
            f"Left {counted(len(behaviour), 'column')} out of the background, as behaviour and not "
            f"regions: {listing(behaviour)}. To keep one, name it too: --background all "
            f"{behaviour[0]}."
        )
        layout.notices.append(Notice(None, "background_left_out", message))
    return [name for name in varied if name not in behaviour]


def _is_measured(layout: TrialLayout, name: str) -> bool:
    """Say whether a column has too many values to be a code. Its first trials mostly settle it."""
    samples = (layout.numbers([name], slice(stop)) for stop in (100, None))
    return any(np.isfinite(np.unique(values)).sum() > _MOST_CODES for values in samples)


def _named_as_behaviour(names: Sequence[str]) -> Array:
    """Mark the names of behaviour. Rt means right beside an Lt, or in a crowd of such names."""
    words = list(map(normalise_name, names))
    with_rt = {name for name in words if _RT.search(name)}
    of_sides = {name for name in with_rt if _RT.sub("lt", name) in words}
    if not of_sides and len(with_rt) > _MOST_RESPONSE_TIMES:
        of_sides = with_rt - {"rt"}
    sideless = (_RT.sub("", name) if name in of_sides else name for name in words)
    return np.array([bool(_BEHAVIOUR.search(name)) for name in sideless], bool)


def _find_behaviour(layout: TrialLayout, names: list[str]) -> list[str]:
    """Find the columns with a sign of being behaviour. A sign that half of them show is none."""
    if not names:
        return []
    starts = run_starts(layout.cell * (layout.level != "people"))
    outcome = centre_within_runs(layout.outcome, starts)
    outcome /= max(np.linalg.norm(outcome), 1e-300)
    is_whole, is_of_runs, correlations = [], [], []
    for values in map(layout.column, names):
        deviations = centre_within_runs(values, starts)
        size, finite = np.linalg.norm(deviations), values[np.isfinite(values)]
        is_whole.append(np.array_equal(finite, np.rint(finite)))
        is_of_runs.append(size <= 1e-9 * np.linalg.norm(finite))
        correlations.append(float(abs(deviations @ outcome) / size) if size else 0.0)
    excess = np.array(correlations) - np.median(correlations)
    limit = max(_APART_DEVIATIONS * 1.48 * np.median(abs(excess)), _APART_CORRELATION)
    # A region beside the outcome's follows it closely too, but is named like others of its atlas.
    families = Counter(map(_get_first_word, names))
    follows_outcome = (excess > limit) & [families[_get_first_word(name)] == 1 for name in names]
    is_named = _named_as_behaviour(names)
    signs = np.array([is_named, is_whole, is_of_runs, follows_outcome])
    return list(compress(names, signs[signs.mean(axis=1) < 0.5].any(axis=0)))


def _get_first_word(name: str) -> str:
    """Give the first word of a name, such as lh of LH_Vis_1 and parcel of parcel12."""
    return re.split(r"[\d_]", normalise_name(name))[0]
