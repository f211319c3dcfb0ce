"""The few numbers that a run's trials reduce to, and the least-squares fits made from them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from cma_neuro.arrays import Array

#: The columns that all run moments start with, by the paper's letters.
Z, M, R = "treatment", "mediator", "outcome"
#: δ is sought within this distance of 0, as in the paper.
DELTA_EDGE = 0.9
#: The treatment's autocorrelation above which trials count as blocked. Pairs of trials give 0.5.
_BLOCKED = 0.25
#: The designs in which all rows get one fit; see `pooled`.
POOLED_DESIGNS = ("conditions", "people")
#: A run needs this many residual degrees of freedom in the outcome's regression.
MIN_RESIDUAL_DF = 3
#: Why a run cannot be used, by the code that `run_problems` returns.
RUN_PROBLEMS = (
    "",
    "too few usable {row}s",
    "the treatment does not vary",
    "the mediator is constant or fixed by the treatment",
    "the outcome is constant or fixed by the treatment and the mediator",
    "a mediator is constant or fixed by the treatment and the other mediators",
)
FIXED_TREATMENT, FIXED_MEDIATOR, FIXED_OUTCOME, FIXED_BY_OTHERS = range(2, 6)


def tau_from_delta(delta: Array | float) -> Array:
    """Return τ = δ / sqrt(1 − δ²), the bias of B per unit of the residual scale ratio."""
    return np.asarray(delta / np.sqrt(1 - np.square(delta)))


def delta_from_tau(tau: Array | float) -> Array:
    """Invert `tau_from_delta`."""
    return np.asarray(tau / np.sqrt(1 + np.square(tau)))


def is_on_edge(delta: Array | float) -> Array:
    """Say whether δ is at an end of the range in which it is sought."""
    return np.abs(delta) > DELTA_EDGE - 1e-3


@dataclass(frozen=True)
class RunMoments:
    """The cross-products of named columns in each run. An absent run is all zeros."""

    columns: tuple[str, ...]
    n: Array
    absorbed: Array  #: degrees of freedom spent on centring and covariates
    products: Array  #: (column, column, ..., run, participant)
    #: The part of the products that lies along `AdjustedTrials.shams`, and the number of those.
    sham_products: Array
    n_shams: Array
    treatment_lag: Array  #: Z's autocorrelation times its squares; 0 if the order is not known
    label: Array  #: runs that come at the same point of the study share a number above 0
    #: (covariate, ..., run, participant): those that are constant within runs; NaN if missing.
    covariates: Array
    #: Where the treatment varies: between "trials", "runs", "conditions" or "people".
    design: str = field(default="trials", kw_only=True)

    @classmethod
    def stack(cls, many: Sequence["RunMoments"]) -> "RunMoments":
        """Put data sets on a new first axis."""
        arrays = zip(*(each.arrays for each in many), strict=True)
        return many[0]._with_arrays(np.stack(parts, axis=-3) for parts in arrays)

    def _with_arrays(self, arrays: Iterable[Array]) -> "RunMoments":
        return RunMoments(self.columns, *arrays, design=self.design)

    @property
    def is_pooled(self) -> bool:
        """Whether each "run" is only one participant's share of a single fit."""
        return self.design in POOLED_DESIGNS

    @property
    def arrays(self) -> list[Array]:
        return [getattr(self, each.name) for each in fields(self)[1:-1]]

    def repeated(self, count: int) -> "RunMoments":
        """Put `count` copies on a new first axis."""
        return self.map(lambda values: np.repeat(values[..., None, :, :], count, axis=-3))

    @property
    def n_participants(self) -> Array:
        """How many have a run, in each data set."""
        return self.n.any(axis=-2).sum(axis=-1)

    @property
    def lacks_covariate(self) -> Array:
        """The runs that nc cannot compare with the others. No other method needs these values."""
        return np.isnan(self.covariates.sum(axis=0))

    @cached_property
    def blocked(self) -> bool:
        """Whether like trials follow each other far more often than in a random order."""
        runs = self.n > 0
        if not self.treatment_lag.any():
            return False
        return bool(np.mean(self.treatment_lag[runs] / self.product(Z, Z)[runs]) > _BLOCKED)

    def product(self, first: str, second: str) -> Array:
        """Return two columns' cross-product in each run."""
        return self.products[self.columns.index(first), self.columns.index(second)]

    def slopes(self) -> tuple[Array, Array, Array]:
        """Return each column's slope on Z, their sampling covariance, and its degrees of freedom.

        Z's own column is left out. The covariance comes from the shams in a run that has any.
        """
        zz = self.product(Z, Z) + (self.n == 0)
        along = self.products[0, 1:]
        residual = self.products[1:, 1:] - along * along[:, None] / zz
        has_shams = self.n_shams > 0
        df = np.where(has_shams, self.n_shams, np.maximum(self.n - self.absorbed - 1, 1))
        return along / zz, np.where(has_shams, self.sham_products[1:, 1:], residual) / (df * zz), df

    def map(self, function: Callable[[Array], Array]) -> "RunMoments":
        """Apply `function` to each array. It must count axes from the last, as some have more."""
        return self._with_arrays(map(function, self.arrays))

    def __getitem__(self, data_sets: slice | Array | int) -> "RunMoments":
        return self.map(lambda values: values[..., data_sets, :, :])

    def __setitem__(self, data_sets: slice | int, moments: "RunMoments") -> None:
        for target, values in zip(self.arrays, moments.arrays, strict=True):
            target[..., data_sets, :, :] = values

    def drop_runs(self, excluded: Array) -> "RunMoments":
        """Return the same, with the `excluded` runs absent."""
        return self.map(lambda values: np.where(excluded, 0.0, values)) if excluded.any() else self

    def select_participants(self, chosen: Array) -> "RunMoments":
        return self if chosen.all() else self.map(partial(np.compress, chosen, axis=-1))

    def pooled(self, weights: Array) -> "RunMoments":
        """Pool all trials into one run, for each row of `weights`."""
        return self.map(lambda values: values.sum(axis=-2) @ weights.T)

    def as_one_run(self) -> "RunMoments":
        """Pool all trials into a study of one run."""
        return self.map(lambda values: values.sum(axis=(-2, -1), keepdims=True))

    def hold_others(self, count: int) -> "RunMoments":
        """Stack each of a joint model's `count` mediators, with the others' errors held fixed."""
        along = self.products[0] * self.products[0][:, None] / self.products[0, 0]
        mediators, each = [1, *range(3, count + 2)], []
        for own in mediators:
            errors = self.products - along
            for other in {*mediators} - {own}:
                errors = errors - errors[other] * errors[other][:, None] / errors[other, other]
            each.append((along + errors)[np.ix_([0, own, 2], [0, own, 2])])
        n, products = np.stack([self.n] * count), np.stack(each, axis=2)
        return replace(self, columns=(Z, M, R), n=n, products=products)


@dataclass(frozen=True)
class RunFits:
    """Ordinary least squares in each run. An absent run has coefficients of 0 and scales of 1."""

    present: Array  #: 1 or 0
    n: Array
    df: Array  #: residual degrees of freedom of the mediator
    zz: Array
    a: Array  #: slope of M on Z
    b: Array  #: slope of R on M given Z, which is B only at δ = 0
    total: Array  #: slope of R on Z
    rss_m: Array
    rss_r: Array

    @classmethod
    def from_moments(cls, moments: RunMoments) -> "RunFits":
        present = moments.n > 0
        absent = ~present
        zz, zm, zr = moments.product(Z, Z) + absent, moments.product(Z, M), moments.product(Z, R)
        a, total = zm / zz, zr / zz
        rss_m = moments.product(M, M) - a * zm + absent
        shared = moments.product(M, R) - a * zr
        b = shared / rss_m
        rss_r = moments.product(R, R) - total * zr - b * shared + absent
        df = np.maximum(moments.n - moments.absorbed - 1, 1)
        return cls(present.astype(float), moments.n + absent, df, zz, a, b, total, rss_m, rss_r)

    def map(self, function: Callable[[Array], Array]) -> "RunFits":
        return RunFits(*(function(getattr(self, each.name)) for each in fields(self)))

    def drop_runs(self, excluded: Array) -> "RunFits":
        """The same, with the `excluded` runs absent."""
        absent = RunFits(*np.array([0, 1, 1, 1, 0, 0, 0, 1, 1]))
        names = [each.name for each in fields(self)]
        return RunFits(*(np.where(excluded, getattr(absent, x), getattr(self, x)) for x in names))

    def __getitem__(self, index: Any) -> "RunFits":
        return self.map(lambda values: values[index])

    @cached_property
    def c(self) -> Array:
        """Slope of R on Z given M, which is C only at δ = 0."""
        return self.total - self.a * self.b

    @cached_property
    def scale_ratio(self) -> Array:
        """The outcome's residual scale over the mediator's; 0 in an absent run."""
        return np.sqrt(self.rss_r / self.rss_m) * self.present

    @cached_property
    def a_noise(self) -> Array:
        """Sampling variance of `a`; 0 in an absent run."""
        return self.rss_m / (self.df * self.zz) * self.present

    def coefficients(self, tau: Array | float) -> Array:
        """Return A, B and C of each run at a given confounding, stacked (Theorems 1 and 2)."""
        bias = tau * self.scale_ratio
        return np.stack(np.broadcast_arrays(self.a, self.b - bias, self.c + bias * self.a))


def equalise_noise(moments: RunMoments) -> RunMoments:
    """Give all runs of each data set the same residual variance of the outcome.

    This is for an outcome with two values. A run in which nearly everyone is right has little
    noise, and the mediator can change little in it. To leave such runs out would overstate B, and
    to trust them most would understate it. The study's mean noise changes no run's slopes.
    """
    if moments.is_pooled:
        return moments
    with np.errstate(all="ignore"):
        fits = RunFits.from_moments(moments)
    fitted = np.isfinite(fits.rss_r) & (moments.n > 0)
    own, df = np.where(fitted, fits.rss_r, 0), fitted * (fits.df - 1)
    squares, all_df = (x.sum(axis=(-2, -1), keepdims=True) for x in (own, df))
    products, outcome = moments.products.copy(), moments.columns.index(R)
    products[outcome, outcome] += df * squares / np.maximum(all_df, 1) - own
    return replace(moments, products=products)


def put_mediators(shared: RunMoments, cells: Array, products: Array) -> RunMoments:
    """Repeat `shared` with each candidate in M's place.

    `products` holds `RunDirections.products` of the runs at `cells`, along its last axis.
    """
    moments = shared.repeated(products.shape[2])
    placed = np.zeros((*products.shape[:-1], shared.n.size))
    placed[..., cells] = products
    for matrix, row in zip((moments.products, moments.sham_products), placed, strict=True):
        matrix[1] = matrix[:, 1] = row.reshape(-1, *moments.n.shape)
    return moments


def keep_usable_runs(moments: RunMoments, *, binary: bool) -> RunMoments:
    """Leave out the runs that cannot be fitted. `binary` says that the outcome has two values."""
    if binary:
        moments = equalise_noise(moments)
    return moments.drop_runs(run_problems(moments) > 0)


def run_problems(moments: RunMoments) -> Array:
    """Return an index into `RUN_PROBLEMS` for each run; 0 if it can be used."""
    present, moments = moments.n > 0, moments.as_one_run() if moments.is_pooled else moments
    with np.errstate(all="ignore"):
        fits = RunFits.from_moments(moments)
    failures = [
        ~present | (moments.n - moments.absorbed - 2 < MIN_RESIDUAL_DF),
        ~(moments.product(Z, Z) > 0),
        ~(fits.rss_m > 1e-10 * moments.product(M, M)),
        ~(fits.rss_r > 1e-10 * moments.product(R, R)),
    ]
    return np.select(failures, [1, 2, 3, 4], 0)
