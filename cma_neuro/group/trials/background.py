"""The background regions of a question: which can serve, on which trials, and which are quiet."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from itertools import compress
from typing import NamedTuple

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.config.options import ALL_REGIONS, NO_BACKGROUND
from cma_neuro.errors import UsageError, counted, listing, suggest
from cma_neuro.group.notice import Notice
from cma_neuro.group.trials.columns import normalise_name
from cma_neuro.group.trials.layout import REGIONS_AT_ONCE, TrialLayout, centre_within_runs
from cma_neuro.group.trials.usable import UsableTrials, mark_complete_trials
from cma_neuro.io.columns import match_name, try_numbers
from cma_neuro.io.tables import plain_name
from cma_neuro.mediation.adjustment import find_far_out, run_starts
from cma_neuro.mediation.background import MIN_CONTROLS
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
    #: The question's layout, in which a trial needs the background too, and with nc's summaries.
    layout: TrialLayout
    names: list[str]
    response: Array  #: of each region: the z statistic of the treatment's effect on it
    geometry: Geometry | None
    notices: list[Notice]
    #: The named mediators that are regions too. Each can be a look-alike of the others.
    region_mediators: Sequence[str] = ()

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
        parts = [slice(at, at + REGIONS_AT_ONCE) for at in range(0, len(names), REGIONS_AT_ONCE)]
        counts = mark_complete_trials(layout) & has_mediator
        run = layout.cell * (not layout.is_pooled)
        recorded = np.vstack([_mark_recorded(layout.numbers(names[x]), run) for x in parts])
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

        layout = replace(layout, covariates=layout.covariates.require("the background", present))
        data = UsableTrials.from_stand_in(layout, has_mediator, center=True)
        of_question = data.trials.adjust(data.select_complete(layout.numbers(asked)))
        copies, found = np.zeros(len(names), bool), []
        for part in parts:
            values = layout.numbers(names[part])
            values[~recorded[part]] = np.nan
            values = data.trials.adjust(data.select_complete(values), in_place=True)
            copies[part] = usable[part] & _mark_copies(values, of_question)
            measure = _measure_pooled_responses if layout.is_pooled else _measure_responses
            found.append(measure(data, values, usable[part] & ~copies[part]))
        problems["they all but repeat a mediator, the outcome or a covariate"] = copies
        usable, notices = usable & ~copies, _warn_of_left_out(names, problems)
        if lacking := int(np.sum(counts & ~present)):
            message = (
                f"Left out {counted(lacking, 'trial')} on which over {1 - _MIN_SHARE:.0%} of the "
                "background regions are missing or constant. To keep them, name only regions that "
                "they have as the background (--background), or none."
            )
            notices.append(Notice(None, "background_missing", message))
        response = np.concatenate([each.deviate for each in found])
        has_summaries = usable.any() and not layout.is_pooled
        summaries = _summarise_regions(data, found, usable) if has_summaries else {}
        if summaries and layout.design.peers is not None:
            mean = np.where(data.complete, summaries["background mean"], np.nan)
            layout = layout.leave_out(find_far_out(mean[None], *layout.design.peers)[0])
        kept = list(compress(names, usable))
        return cls(replace(layout, summaries=summaries), kept, response[usable], geometry, notices)

    @property
    def is_quiet(self) -> Array:
        """The half that the treatment moves least. The mediator cannot be driving those."""
        ranks = np.argsort(abs(self.response), kind="stable").argsort()
        return ranks < (len(ranks) + 1) // 2

    @property
    def responds(self) -> Array:
        return abs(self.response) > CRITICAL_Z

    def regions_for(self, method: str) -> list[str]:
        """List the regions that make the scores of bg or of quiet, and serve as its controls."""
        return list(compress(self.names, self.is_quiet)) if method == "quiet" else self.names


def _mark_recorded(values: Array, cell: Array) -> Array:
    """Mark where each region has a value. One that never changes in a run has none there."""
    starts, finite = run_starts(cell), np.isfinite(values)
    varies = np.fmax.reduceat(values, starts, axis=1) > np.fmin.reduceat(values, starts, axis=1)
    return finite & varies.repeat(np.diff(starts, append=len(cell)), axis=1)


def _mark_copies(regions: Array, asked: Array) -> Array:
    """Mark the adjusted `regions` that all but equal an `asked` column, or have nothing left."""
    asked, repeats = np.nan_to_num(asked), []
    directions = asked / np.maximum(np.linalg.norm(asked, axis=1, keepdims=True), 1e-300)
    for region in (np.where(np.isfinite(x), x, 0) for x in regions):
        repeats.append(abs(directions @ region).max() >= _COPY * np.linalg.norm(region))
    return np.array(repeats)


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


class _Responses(NamedTuple):
    deviate: Array  #: of each region: the z statistic of the treatment's effect on it
    pattern: Array  #: the group's mean effect on each, standardised; 0 unless it is usable
    sums: Array  #: (2, trial): of the standardised usable regions, and weighted by their pattern


def _measure_responses(data: UsableTrials, regions: Array, usable: Array) -> _Responses:
    """Measure how adjusted `regions` respond, overwriting them. A gap gets the mean response."""
    trials, known = data.trials, np.isfinite(regions)
    z = trials.values[0]
    regions[~known] = 0
    # Sums over each run's trials, shaped (region, run).
    zx, zz, xx, n = np.stack(
        [
            trials.run_sums(np.stack([x * z, has * z * z, x * x, has]))
            for x, has in zip(regions, known, strict=True)
        ],
        axis=1,
    )
    with np.errstate(all="ignore"):
        in_unit = np.equal.outer(data.units.ravel()[trials.cells], range(data.cells.shape[1]))
        in_unit &= data.moments.n.ravel()[trials.cells, None] > 0
        slopes = (zx @ in_unit) / (zz @ in_unit)
        slopes /= np.sqrt((xx @ in_unit - slopes * (zx @ in_unit)) / (n @ in_unit))
        count = np.isfinite(slopes).sum(axis=1)
        mean = np.nansum(slopes, axis=1) / count
        variance = np.nansum((slopes - mean[:, None]) ** 2, axis=1) / (count * (count - 1))
        deviate = np.nan_to_num(z_from_t(mean / np.sqrt(variance), np.maximum(count - 1, 1)))
        response = np.where(usable, np.nan_to_num(zx.sum(axis=1) / zz.sum(axis=1)), 0)
        spread = np.where(usable, np.sqrt(xx.sum(axis=1) / n.sum(axis=1)), np.inf)
    region, trial = np.divmod(np.flatnonzero(~known), len(z))  # much quicker than np.nonzero
    regions[region, trial] = response[region] * z[trial]
    pattern = response / spread
    return _Responses(deviate, pattern, np.stack([1 / spread, pattern / spread]) @ regions)


def _measure_pooled_responses(data: UsableTrials, regions: Array, usable: Array) -> _Responses:
    """Test how adjusted `regions` respond in one fit of all rows. nc needs no summaries."""
    z, regions = data.trials.values[0], np.nan_to_num(regions)
    df = np.sum(data.moments.n - data.moments.absorbed) - 1
    with np.errstate(all="ignore"):
        r = regions @ z / (np.linalg.norm(regions, axis=1) * np.linalg.norm(z))
        deviate = np.nan_to_num(z_from_t(r * np.sqrt(df / (1 - r**2)), df))
    return _Responses(deviate, np.empty(0), np.empty(0))


def _summarise_regions(
    data: UsableTrials, parts: list[_Responses], usable: Array
) -> dict[str, Array]:
    """Give nc the `usable` regions' mean, and their projection on the group's mean response."""
    pattern = np.concatenate([part.pattern for part in parts])
    plain, weighted = np.sum([part.sums for part in parts], axis=0) / len(pattern)
    columns = np.zeros((2, len(data.complete)))
    columns[:, data.complete] = plain, weighted - pattern[usable].mean() * plain
    return dict(zip(("background mean", "background pattern"), columns, strict=True))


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
    varied = [x for x in names if np.isfinite(np.unique(layout.column(x))).sum() > _MOST_CODES]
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
    is_whole, is_of_runs, correlations = [], [], []
    for values in map(layout.column, names):
        finite, deviations = values[np.isfinite(values)], centre_within_runs(values, starts)
        is_whole.append(np.array_equal(finite, finite.round()))
        is_of_runs.append(abs(deviations).max() <= 1e-9 * abs(finite).max())
        scale = np.linalg.norm(deviations) * np.linalg.norm(outcome)
        correlations.append(float(abs(deviations @ outcome) / scale) if scale else 0.0)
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
