"""A moderated analysis and its tables, for named mediators or for all candidates of a search."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.special import ndtri

from cma_neuro.arrays import Array
from cma_neuro.config.methods import BACKGROUND_METHODS, MODERATING_METHODS
from cma_neuro.errors import DataError
from cma_neuro.group.checks.moderation import moderation_warnings
from cma_neuro.group.fit.moderated import ModeratedControls, ModeratedFit, Term
from cma_neuro.group.fit.named import MediatorFit
from cma_neuro.group.notice import Notice
from cma_neuro.group.tables.rows import corrected_p, effect_rows
from cma_neuro.group.trials.candidates import Candidates, gather_candidates
from cma_neuro.group.trials.moderator_column import DIFFERENCE, SLOPE, Moderator
from cma_neuro.group.trials.usable import UsableTrials
from cma_neuro.mediation.background.calibration import TAIL_DF
from cma_neuro.mediation.background.moderated import ModeratedSlopes
from cma_neuro.mediation.core.draws import Draws
from cma_neuro.mediation.core.estimates import EFFECTS, UNCONFOUNDED
from cma_neuro.mediation.core.inference import CRITICAL_Z, LEVEL, infer, z_statistics
from cma_neuro.mediation.core.moments import RunMoments
from cma_neuro.mediation.core.multiplicity import z_from_t
from cma_neuro.mediation.estimators.moderated_delta import SEPARATE_P
from cma_neuro.mediation.estimators.moderated_paths import Grouping

#: A search needs standard errors for its tests, so it draws this many replicates if told none.
_SEARCH_REPLICATES = 200
#: A numeric moderator's curve has so many points from the mean to either end, which lies so far
#: inside the range of its values.
_CURVE_POINTS, _CURVE_TAIL = 5, 0.05


class Moderation:
    """`fits` are the named mediators', or that of the top one among a search's `candidates`."""

    def __init__(
        self, moderator: Moderator, fits: list[MediatorFit], candidates: Sequence[str] = ()
    ) -> None:
        self.first, self.settings, self.candidates = fits[0], fits[0].settings, list(candidates)
        self.source = moderator.layout.source
        # By default kkb is there too, so that there is an answer where δ is not identified.
        offered = self.settings.methods or dict.fromkeys([*self.first.methods, "kkb"])
        self.methods = [name for name in offered if name in MODERATING_METHODS]
        self.notices: list[Notice] = []
        if self.first.levels == 1:
            raise DataError(
                f"{self.source}: a moderator needs several participants or runs, and there is one "
                "run. If the table has more, name their columns (--participant, --run)."
            )

        moderated = (self._named(moderator, fit) for fit in fits)
        rows: dict[str, list[pd.DataFrame]] = {}
        with np.errstate(all="ignore"):
            for rank, fit in enumerate(self._searched(moderator) if candidates else moderated):
                for name, table in self._tables_of(fit).items():
                    rows.setdefault(name, []).append(table)
                if rank == 0 or not candidates:
                    self._warn(fit)
        self.tables = {name: pd.concat(parts, ignore_index=True) for name, parts in rows.items()}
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

    def _named(self, moderator: Moderator, fit: MediatorFit) -> ModeratedFit:
        moderator, data = _on_trials_of(moderator, fit.data), fit.data

        @cache
        def parts() -> UsableTrials:
            return _in_parts(moderator, data)

        @cache
        def controls() -> ModeratedControls:
            background, cells = fit.controls.background, moderator.part_cells(data.cells)
            return ModeratedControls(background, parts(), [data.name], cells, searched=False)

        return ModeratedFit(
            moderator,
            data.name,
            self.settings,
            data.cells,
            fit.moments.n > 0,
            self.settings.n_boot,
            lambda: parts().moments,
            lambda method, grouping: controls().slopes(data.name, method, grouping),
        )

    def _searched(self, moderator: Moderator) -> Iterator[ModeratedFit]:
        """All candidates lie on one grid, so that they share their background slopes."""
        background = self.first.controls.background
        everywhere = np.ones(len(background.layout.cell), bool)
        whole = UsableTrials.of_stand_in(background.layout, everywhere, center=True)
        moderator = _on_trials_of(moderator, whole)

        @cache
        def gathered() -> tuple[Candidates, ModeratedControls]:
            layout = moderator.in_parts(moderator.layout)
            with _fitting_parts(moderator):
                found = gather_candidates(layout, self.candidates, center=True)
            cells = moderator.part_cells(whole.cells)
            controls = ModeratedControls(
                background, found.shared, found.names, cells, searched=True
            )
            return found, controls

        def parts(name: str) -> RunMoments:
            found, _ = gathered()
            if name in found.refusals:
                raise DataError(found.refusals[name])
            return found.moments.map(lambda grid: grid[..., found.names.index(name), :, :])

        def slopes(name: str, method: str, grouping: Grouping) -> tuple[ModeratedSlopes, int]:
            return gathered()[1].slopes(name, method, grouping)

        refusals = []
        for name in self.candidates:
            fit = ModeratedFit(
                moderator,
                name,
                self.settings,
                whole.cells,
                whole.by_unit(whole.moments.n) > 0,
                self.settings.n_boot or _SEARCH_REPLICATES,
                partial(parts, name),
                partial(slopes, name),
            )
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
        warnings = moderation_warnings(fit, self.methods, changes)
        self.notices += [Notice(fit.mediator, *warning) for warning in warnings]

    def _tables_of(self, fit: ModeratedFit) -> dict[str, pd.DataFrame]:
        tables = {}
        for name, each in _terms(fit).items():
            label = "value" if name == "moderation_curve" else "term"
            rows = (self._rows(fit, method, label, each) for method in self.methods)
            tables[name] = pd.concat(rows)
        return tables | {"moderator_levels": self._levels(fit)}

    def _rows(self, fit: ModeratedFit, method: str, label: str, terms: list[Term]) -> pd.DataFrame:
        draws = Draws.stack([fit.draws(method, term) for term in terms])
        labels = {"mediator": fit.mediator, "method": method, label: [x.label for x in terms]}
        if self.candidates:
            z = _search_z(draws, method)
            return effect_rows(labels, draws, infer(draws, z) | {"z": z})
        if not np.isfinite(draws.estimates).all():
            raise DataError(
                f"{self.source}: the method {method} has no finite answer for {fit.mediator!r} "
                f"along the moderator {fit.moderator.name!r}. Check that it varies among the "
                "usable trials, and that each level has enough of them."
            )
        return effect_rows(labels, draws)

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
        p_same = fit.confounding.p_same
        choice = "separate" if p_same < SEPARATE_P else "shared"
        return table.assign(nc_delta=choice, p_same_delta=p_same)


def _on_trials_of(moderator: Moderator, data: UsableTrials) -> Moderator:
    """A trial that does not count must not move the moderator's mean or its halves."""
    values = np.where(data.complete, moderator.values, np.nan)
    return replace(moderator, layout=data.layout, values=values)


def _in_parts(moderator: Moderator, data: UsableTrials) -> UsableTrials:
    """`data` with each part of a run as a run of its own."""
    layout = moderator.in_parts(moderator.layout)
    if layout is data.layout:
        return data
    with _fitting_parts(moderator):
        return UsableTrials.of_mediator(layout, data.name, layout.column(data.name), center=True)


@contextmanager
def _fitting_parts(moderator: Moderator) -> Iterator[None]:
    """The whole runs could be fitted, so a refusal of their parts is the moderator's doing."""
    try:
        yield
    except DataError:
        raise DataError(
            f"{moderator.layout.source}: the moderator {moderator.name!r} leaves no part of a run "
            "that can be fitted. Within a run each level, or each half of a number's range, needs "
            "six trials with the treatment varying among them."
        ) from None


def _search_z(draws: Draws, method: str) -> Array:
    """Each effect over its standard error, unless its replicates are too skewed for that."""
    z = z_statistics(draws)
    if method in BACKGROUND_METHODS:  # the controls' errors have heavier tails
        calibrated = z_from_t(draws.estimates / draws.spread(draws.replicates), TAIL_DF)
        z = np.where(np.isin(EFFECTS, UNCONFOUNDED), z, calibrated)
    counted = infer(draws)["p_value"]
    is_skewed = (counted >= LEVEL) & (abs(z) > CRITICAL_Z)
    return np.where(is_skewed, -np.sign(z) * ndtri(counted / 2), z)


def _terms(fit: ModeratedFit) -> dict[str, list[Term]]:
    """The rows of each table."""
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
