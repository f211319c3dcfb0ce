"""A moderated analysis and its tables, for named mediators or for all candidates of a search."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from cma_neuro.config.methods import MODERATING_METHODS
from cma_neuro.errors import DataError
from cma_neuro.group.checks.moderation import check_moderation
from cma_neuro.group.fit.choice import MethodError
from cma_neuro.group.fit.moderated import ModeratedFit, ModeratedTrials, Term
from cma_neuro.group.fit.named import MediatorFit
from cma_neuro.group.notice import Notice
from cma_neuro.group.tables.rows import corrected_p, effect_rows
from cma_neuro.group.trials.moderator_column import DIFFERENCE, SLOPE, Moderator
from cma_neuro.group.trials.usable import UsableTrials
from cma_neuro.mediation.core.draws import Draws
from cma_neuro.mediation.estimators.moderated_delta import SEPARATE_P

#: A numeric moderator's curve has so many points from the mean to either end, which lies so far
#: inside the range of its values.
_CURVE_POINTS, _CURVE_TAIL = 5, 0.05


class _Row(NamedTuple):
    mediator: str
    method: str
    term: Term
    draws: Draws


class Moderation:
    """`fits` are the named mediators', or that of the top one among a search's `candidates`."""

    def __init__(
        self, moderator: Moderator, fits: list[MediatorFit], candidates: Sequence[str] = ()
    ) -> None:
        self.first, self.settings, self.candidates = fits[0], fits[0].settings, list(candidates)
        self.source = moderator.layout.source
        self.methods = [name for name in self.first.methods if name in MODERATING_METHODS]
        self.notices: list[Notice] = []
        if self.first.levels == 1:
            raise DataError(
                f"{self.source}: a moderator needs several participants or runs, and there is one "
                "run. If the table has more, name their columns (--participant, --run)."
            )

        moderated = self._fit_candidates(moderator) if candidates else _fit_named(moderator, fits)
        drawn: dict[str, list[_Row]] = defaultdict(list)
        levels = []
        with np.errstate(all="ignore"):
            for rank, fit in enumerate(moderated):
                for name, terms in _terms(fit).items():
                    drawn[name] += (
                        self._draw(fit, x, term) for x in self.methods for term in terms
                    )
                levels.append(self._levels(fit))
                if rank == 0 or not candidates:
                    self._warn(fit)
        self.tables = {name: self._tabulate(name, rows) for name, rows in drawn.items()}
        self.tables["moderator_levels"] = pd.concat(levels, ignore_index=True)
        if candidates:
            for name in {"moderation", "moderation_pairs"} & set(self.tables):
                self.tables[name]["p_fdr"] = corrected_p(
                    self.tables[name], "method", "term", "parameter"
                )

    @property
    def top(self) -> list[str]:
        """In a search, the candidate whose indirect effect differs most clearly, by each method."""
        if not self.candidates:
            return []
        rows = self.tables.get("moderation_pairs")
        if rows is None:
            rows = self.tables["moderation"].loc[lambda x: x["term"].isin([DIFFERENCE, SLOPE])]
        rows = rows[rows["parameter"] == "AB_product"].sort_values("z", key=lambda z: -z.abs())
        return list(rows.groupby("method")["mediator"].first().unique())

    def _fit_candidates(self, moderator: Moderator) -> Iterator[ModeratedFit]:
        """Yield each candidate that can be fitted. They share one grid and their background."""
        background = self.first.controls.background
        everywhere = np.ones(len(background.layout.cell), bool)
        whole = UsableTrials.from_stand_in(background.layout, everywhere, center=True)
        trials, refusals = ModeratedTrials(moderator, whole, background, self.candidates), []
        for name in self.candidates:
            fit = ModeratedFit(trials, name, self.settings)
            try:
                _ = fit.paths
            except DataError as error:
                refusals.append(error)
                why = str(error).removeprefix(f"{self.source}: ")
                message = f"{name} was not searched for a moderated effect: {why}"
                self.notices.append(Notice(name, "not_searched", message))
            else:
                yield fit
        if len(refusals) == len(self.candidates):
            raise refusals[0]

    def _warn(self, fit: ModeratedFit) -> None:
        terms = _terms(fit)
        changes = terms.get("moderation_pairs", terms["moderation"][-1:])
        warnings = check_moderation(fit, self.methods, changes)
        self.notices += [Notice(fit.mediator, *warning) for warning in warnings]

    def _draw(self, fit: ModeratedFit, method: str, term: Term) -> _Row:
        draws = fit.draws(method, term)
        if not (self.candidates or np.isfinite(draws.estimates).all()):
            raise MethodError(
                self.source,
                method,
                f"has no finite answer for {fit.mediator!r} along the moderator "
                f"{fit.moderator.name!r}. Check that it varies among the usable trials, and that "
                "each level has enough of them.",
            )
        return _Row(fit.mediator, method, term, draws)

    def _tabulate(self, name: str, rows: list[_Row]) -> pd.DataFrame:
        """Test all rows that were drawn alike in one pass, and keep the order of the rows."""
        alike = defaultdict(list)
        for place, row in enumerate(rows):
            alike[row.method, row.term.is_change].append(place)
        parts = []
        for (method, _), places in alike.items():
            mediators, _, terms, draws = zip(*(rows[place] for place in places), strict=True)
            label = "value" if name == "moderation_curve" else "term"
            labels = {"mediator": mediators, "method": method, label: [x.label for x in terms]}
            table = effect_rows(labels, Draws.concatenate(draws), with_z=bool(self.candidates))
            parts.append(table.set_axis(np.repeat(places, len(table) // len(places))))
        return pd.concat(parts).sort_index(kind="stable", ignore_index=True)

    def _levels(self, fit: ModeratedFit) -> pd.DataFrame:
        moderator = fit.moderator
        table = pd.DataFrame(
            {
                "mediator": fit.mediator,
                "moderator": moderator.name,
                "varies_between": moderator.varies_between,
                "term": moderator.levels or [SLOPE],
                "n_participants": fit.n_units if self.first.data.n_participants > 1 else 1,
                "mean": np.nan if moderator.levels else moderator.mean(fit.cells[fit.in_analysis]),
                "noise_ratio": fit.paths.k[: len(fit.n_units), 0],
            }
        )
        if "nc" not in self.methods or self.settings.delta is not None:
            return table.assign(nc_delta=None, p_same_delta=np.nan)
        p_same = fit.tau.p_same
        choice = "separate" if p_same < SEPARATE_P else "shared"
        return table.assign(nc_delta=choice, p_same_delta=p_same)


def _fit_named(moderator: Moderator, fits: list[MediatorFit]) -> Iterator[ModeratedFit]:
    for fit in fits:
        trials = ModeratedTrials(moderator, fit.data, fit.controls.background)
        yield ModeratedFit(trials, fit.name, fit.settings)


def _terms(fit: ModeratedFit) -> dict[str, list[Term]]:
    """List the terms of each table."""
    moderator = fit.moderator
    if levels := moderator.levels:
        points = np.eye(len(levels))
        each = [Term(level, point[None]) for level, point in zip(levels, points, strict=True)]
        if len(levels) == 2:
            return {"moderation": [*each, Term(DIFFERENCE, points)]}
        pairs = [
            Term(f"{levels[second]} - {levels[first]}", points[[first, second]])
            for first, second in combinations(range(len(levels)), 2)
        ]
        return {"moderation": each, "moderation_pairs": pairs}
    # A × B is quadratic, so its change over a step around the mean is its slope there exactly.
    step, mean = float(np.nanstd(moderator.values)), moderator.mean(fit.cells[fit.in_analysis])
    slope = Term(SLOPE, np.array([[1, -step / 2], [1, step / 2]]), step)
    low, high = np.nanquantile(moderator.values, [_CURVE_TAIL, 1 - _CURVE_TAIL])
    ends = min(low, mean - step / 2), max(high, mean + step / 2)
    values = np.unique([np.linspace(mean, end, _CURVE_POINTS) for end in ends])
    curve = [Term(value, np.array([[1, value - mean]])) for value in values]
    return {"moderation": [slope], "moderation_curve": curve}
