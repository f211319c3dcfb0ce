"""Trials drawn from the three-level model, with background regions and nuisances."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from inspect import Parameter, Signature
from typing import Any

import numpy as np
import pandas as pd

from cma_neuro.arrays import Array
from cma_neuro.config.docstrings import fill_doc
from cma_neuro.config.simulation import NuisanceOptions
from cma_neuro.errors import UsageError
from cma_neuro.settings import Settings

#: A bad run has this many times the noise.
_BAD_RUN = 5
N_NETWORKS = 7
#: Of the variance that is not brain-wide, the share that a region has from its network.
_NETWORK_SHARE = 0.3
#: Real regions share at least so much of their variance with the whole brain.
_LEAST_SHARED = 0.2
#: Of the variance that is a region's own, the share that attention gives it if it is attended.
_ATTENTION_SHARE = 0.6
#: The share of the mediator's activity that each region which it drives receives.
_DRIVE = 0.5

Triple = tuple[float, float, float]


class PositionalSettings(Settings):
    """Settings that also take their values by position, as a `Population` does."""

    def __init__(self, /, *ordered: Any, **named: Any) -> None:
        super().__init__(**self.__signature__.bind(*ordered).arguments, **named)

    @classmethod
    def __pydantic_init_subclass__(cls, **keywords: Any) -> None:
        cls.__signature__ = Signature([
            Parameter(name, Parameter.POSITIONAL_OR_KEYWORD, default=field.default)
            for name, field in cls.model_fields.items()
        ])  # fmt: skip


@fill_doc(NuisanceOptions)
class Nuisances(NuisanceOptions, PositionalSettings):
    """Departures from the model, for `simulate_trials` and `simulate_study`.

    Use them to see whether a method holds up on data like real ones. All are off by default, and
    none changes the population's mean effects. `group_difference` adds the column `group` to the
    table, and `block_length` or `autocorrelation` the column `trial`.

    Parameters
    ----------
    {options}

    Examples
    --------
    >>> from cma_neuro.simulate import Nuisances, simulate_trials
    >>> nuisances = Nuisances(gain=(0.3, 0.1), group_difference=0.2)
    >>> trials = simulate_trials(n_participants=4, nuisances=nuisances)
    >>> trials.groupby("participant")["group"].first().tolist()
    ['control', 'patient', 'control', 'patient']
    """


@dataclass(frozen=True)
class Population:
    """The true effects, variances and noise that simulated trials are drawn from.

    In each run, with the treatment Z, the mediator M and the outcome R::

        M = A Z + E₁        R = C Z + B M + E₂        corr(E₁, E₂) = δ

    A run's A, B and C are the population's, plus a normal deviation for the participant and one
    for the run. The object is frozen: `dataclasses.replace` gives a changed copy.

    Parameters
    ----------
    A : float, default 0.35
        The treatment's effect on the mediator.
    B : float, default 0.8
        The mediator's effect on the outcome.
    C : float, default -0.18
        The treatment's direct effect on the outcome.
    delta : float, default -0.45
        The confounding δ: the correlation of the mediator's and the outcome's errors.
    psi2 : (float, float, float), default (0.08, 0.02, 0.02)
        The variances of A, B and C between participants.
    lambda2 : (float, float, float), default (0.1, 0.02, 0.03)
        The variances of A, B and C between a participant's runs.
    sigma : (float, float), default (1.8, 1.8)
        The standard deviations of the mediator's and the outcome's errors.
    treated_share : float, default 0.25
        The chance that a trial is treated.
    error_df : float, optional
        Give the errors heavy tails: Student's t with this many degrees of freedom, more than 2,
        scaled to keep `sigma`. By default they are normal.
    a_c_correlation : (float, float), default (0, 0)
        The correlation of A with C between participants, and between runs. The methods that
        estimate δ from runs assume that both are 0.

    Raises
    ------
    UsageError
        If `delta` is not between −1 and 1, or A, B or C is not finite.

    Examples
    --------
    >>> from cma_neuro.simulate import Population
    >>> Population(A=0.5, B=0.4).truth["AB_product"]
    0.2
    """

    A: float = 0.35
    B: float = 0.8
    C: float = -0.18
    delta: float = -0.45
    psi2: Triple = (0.08, 0.02, 0.02)
    lambda2: Triple = (0.1, 0.02, 0.03)
    sigma: tuple[float, float] = (1.8, 1.8)
    treated_share: float = 0.25
    error_df: float | None = None
    a_c_correlation: tuple[float, float] = (0.0, 0.0)

    def __post_init__(self) -> None:
        if not (abs(self.delta) < 1 and np.isfinite([self.A, self.B, self.C]).all()):
            raise UsageError("δ must lie between −1 and 1, and A, B and C must be numbers.")

    @property
    def truth(self) -> dict[str, float]:
        """The true δ and effects, as a dict by the parameter names of a result's `estimates`."""
        indirect = self.A * self.B
        return {
            "delta": self.delta,
            "A": self.A,
            "B": self.B,
            "C": self.C,
            "C_total": self.C + indirect,
            "AB_product": indirect,
            "AB_difference": indirect,
        }


#: Effects and noise of the size seen in single-trial betas of a stop-signal task.
FMRI_LIKE = Population()
#: The first setting of the paper's Table 1, which has 50 participants, 4 runs and about 100 trials.
PAPER = Population(0.5, -1.0, 0.5, 0.5, (0.5, 0.5, 0.5), (0.5, 0.5, 0.5), (1.0, 2.0), 0.5)


def simulate_trials(
    population: Population = FMRI_LIKE,
    n_participants: int = 96,
    n_runs: int | tuple[int, int] = 4,
    n_trials: int = 90,
    *,
    n_bystanders: int = 0,
    vary_trials: bool = False,
    seed: int | np.random.Generator = 0,
    n_background: int = 0,
    networks: Sequence[int] = (),
    nuisances: Nuisances | None = None,
) -> pd.DataFrame:
    """Draw a trial table that `cma_neuro.fit` takes as it is.

    Parameters
    ----------
    population : Population, default FMRI_LIKE
        The true effects, variances and noise.
    n_participants, n_runs, n_trials : int
        The participants, the runs of each and the trials in each run. `n_runs` may be a pair: the
        fewest and the most to draw it from.
    n_bystanders : int, default 0
        Further regions, ``bystander1`` and so on, that respond to the treatment as the mediator
        does and share background activity with the outcome, but do not affect it.
    vary_trials : bool, default False
        Draw each run's number of trials from a Poisson distribution with the mean `n_trials`.
    seed : int or numpy.random.Generator, default 0
        The same seed gives the same table.
    n_background : int, default 0
        Further regions, ``region1`` and so on, as an atlas would give them. They respond to the
        treatment in differing measure, lie in seven networks, and share the brain-wide activity
        that confounds the mediator and the outcome. Adding them changes no other column.
    networks : sequence of int, optional
        The network of each of those regions, from 0 to 6; the mediator's is 0 and the outcome's 1.
        By default the regions are dealt to the networks in turn.
    nuisances : Nuisances, optional
        Departures from the model, such as vascular gain; by default none.

    Returns
    -------
    pandas.DataFrame
        One row per trial. The columns are `participant` and `run` (from 1), `treatment` (0 or 1),
        `mediator`, `outcome`, and the further regions. Some nuisances add `trial` or `group`.

    Raises
    ------
    UsageError
        If `networks` does not give each background region a number from 0 to 6, or the nuisances
        ask for more of those regions than there are.

    Examples
    --------
    >>> from cma_neuro.simulate import simulate_trials
    >>> trials = simulate_trials(n_participants=10, n_runs=2, n_trials=30, n_bystanders=1)
    >>> len(trials), list(trials.columns)
    (600, ['participant', 'run', 'treatment', 'mediator', 'outcome', 'bystander1'])
    """
    if len(networks) not in (0, n_background) or not set(networks) <= set(range(N_NETWORKS)):
        raise UsageError(f"Give each background region a network from 0 to {N_NETWORKS - 1}.")
    rng = np.random.default_rng(seed)
    fewest, most = (n_runs, n_runs) if isinstance(n_runs, int) else n_runs
    runs_each = rng.integers(fewest, most + 1, n_participants)
    owner = np.repeat(np.arange(n_participants), runs_each)
    sizes = rng.poisson(n_trials, len(owner)) if vary_trials else np.full(len(owner), n_trials)
    run = np.repeat(np.arange(len(owner)), sizes)

    number = np.arange(len(owner)) - np.searchsorted(owner, owner)
    # Nuisances and background regions have their own random stream, so they change no other draw.
    nuisances, (optional,) = nuisances or Nuisances(), rng.spawn(1)
    driven, unmoved, attended = _place_special_regions(nuisances, n_background)
    gain, shared, noise = _draw_run_nuisances(nuisances, owner, number, optional)
    group = owner % 2

    def draw_errors(source: np.random.Generator, *shape: int) -> Array:
        draws = source.standard_normal((*shape, len(run)))
        if not nuisances.autocorrelation:
            return draws
        from scipy.signal import lfilter  # slow to import

        memory = nuisances.autocorrelation
        return lfilter([np.sqrt(1 - memory**2)], [1, -memory], draws)

    def draw_deviations(variances: Triple, correlation: float, count: int) -> Array:
        draws = rng.standard_normal((3, count))
        draws[2] = correlation * draws[0] + np.sqrt(1 - correlation**2) * draws[2]
        return draws * np.sqrt(variances)[:, None]

    def draw_coefficients() -> Array:
        of_people = draw_deviations(population.psi2, population.a_c_correlation[0], n_participants)
        of_runs = draw_deviations(population.lambda2, population.a_c_correlation[1], len(owner))
        means = np.array([population.A, population.B, population.C])
        return means[:, None] + of_people[:, owner] + of_runs

    def response(of_runs: Array) -> Array:
        return (of_runs * gain + shared)[..., run] * treatment

    scale = noise[run]
    if df := population.error_df:  # one scale for all of a trial's errors keeps their correlation
        scale = scale * np.sqrt((df - 2) / rng.chisquare(df, len(run)))
    outcome_error = draw_errors(rng)

    def draw_region_error() -> Array:
        own = draw_errors(rng)
        return population.delta * outcome_error + np.sqrt(1 - population.delta**2) * own

    treatment = (rng.random(len(run)) < population.treated_share).astype(int)
    if nuisances.block_length > 1:
        treatment = draw_blocks(sizes, nuisances.block_length, population.treated_share, optional)
    a, b, c = draw_coefficients()
    by_group = nuisances.group_difference * (group - 0.5)
    mediator_error, region_scale = draw_region_error(), population.sigma[0] * scale
    mediator = response(a + by_group) + region_scale * mediator_error
    outcome = (
        response(c + by_group) + b[run] * mediator + population.sigma[1] * scale * outcome_error
    )

    columns = {"participant": owner[run] + 1, "run": number[run] + 1}
    if nuisances.block_length > 1 or nuisances.autocorrelation:
        columns["trial"] = np.arange(len(run)) - np.searchsorted(run, run) + 1
    if nuisances.group_difference:
        columns["group"] = np.array(["control", "patient"])[group[run]]
    columns |= {"treatment": treatment, "mediator": mediator, "outcome": outcome}
    for index in range(1, n_bystanders + 1):
        columns[f"bystander{index}"] = (
            response(draw_coefficients()[0]) + region_scale * draw_region_error()
        )
    if n_background:
        errors = background_errors(
            np.stack([mediator_error, outcome_error]),
            population.delta,
            n_background,
            optional,
            lambda count: draw_errors(optional, count),
            networks,
            nuisances.attended_regions,
        )
        means = population.A * optional.normal(0.6, 0.6, (n_background, 1))
        means[unmoved], means[attended] = 0, population.A
        people = optional.normal(0, population.psi2[0] ** 0.5, (n_background, n_participants))
        runs = optional.normal(0, population.lambda2[0] ** 0.5, (n_background, len(owner)))
        regions = response(means + people[:, owner] + runs) + region_scale * errors
        regions[driven] += _DRIVE * mediator
        columns |= {f"region{index}": values for index, values in enumerate(regions, start=1)}
    return pd.DataFrame(columns)


def _place_special_regions(nuisances: Nuisances, n_background: int) -> tuple[slice, slice, slice]:
    """Place the driven, the unmoved and the attended regions in the background."""
    counts = nuisances.driven_regions, nuisances.unmoved_regions, nuisances.attended_regions
    driven, unmoved, attended = counts
    if sum(counts) > n_background:
        raise UsageError(
            f"{driven} driven, {unmoved} unmoved and {attended} attended regions do not fit in a "
            f"background of {n_background}. Ask for more background regions, or fewer of those."
        )
    return slice(driven), slice(driven, driven + unmoved), slice(n_background - attended, None)


def _draw_run_nuisances(
    nuisances: Nuisances, owner: Array, number: Array, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Draw each run's gain, shared response and factor on the noise.

    `owner` numbers each run's participant, and `number` its place among their runs, both from 0.
    """

    def draw_variation(between_people: float, between_runs: float = 0.0) -> Array:
        people = between_people * rng.standard_normal(owner.max() + 1)
        return people[owner] + between_runs * rng.standard_normal(len(owner))

    gain = np.exp(draw_variation(*nuisances.gain) - np.square(nuisances.gain).sum() / 2)
    faded = (1 - nuisances.fading) ** number
    noise = np.exp(draw_variation(nuisances.noise_spread)) * (
        gain if nuisances.gain_on_noise else 1
    )
    noise *= np.where(rng.random(len(owner)) < nuisances.bad_runs, _BAD_RUN, 1)
    return gain * faded / faded.mean(), draw_variation(*nuisances.shared_response), noise


def draw_blocks(sizes: Array, length: int, share: float, rng: np.random.Generator) -> Array:
    """Draw a treatment in shuffled blocks, for runs of these sizes. Each has a treated block."""
    runs = []
    for size in sizes:
        count = -(-size // length)
        blocks = rng.permutation(count) < max(round(share * count), 1)
        runs.append(np.repeat(blocks, length)[:size])
    return np.concatenate(runs).astype(int)


def background_errors(
    errors: Array,
    delta: float,
    n_regions: int,
    rng: np.random.Generator,
    draw: Callable[[int], Array],
    networks: Sequence[int] = (),
    n_attended: int = 0,
) -> Array:
    """Draw standardised errors, (region, trial), to go with the mediator's and the outcome's.

    Those two lie in the first two networks, and owe their correlation δ to the brain-wide activity.
    Region i lies in network i modulo `N_NETWORKS`. For a negative δ every other region falls when
    that activity rises, as the mediator does. If `networks` gives each region's network, it is
    every other network that falls. ``draw(n)`` must return n rows of standard normal noise.
    The last `n_attended` regions share a factor with what is the outcome's own.
    """

    def make_loadings(shared: Array, sign: Array, network: Array) -> tuple[Array, Array]:
        local = np.sqrt(_NETWORK_SHARE * (1 - shared))[:, None] * np.eye(N_NETWORKS)[network]
        own = np.sqrt((1 - _NETWORK_SHARE) * (1 - shared))
        return np.column_stack([sign * np.sqrt(shared), local]), own[:, None]

    sign = -1 if delta < 0 else 1
    pair, own = make_loadings(np.full(2, abs(delta)), np.array([sign, 1]), np.arange(2))
    # The activity given the two errors: draw all anew, then correct by the regression on them.
    activity = draw(1 + N_NETWORKS)
    miss = errors - pair @ activity - own * draw(2)
    activity += np.linalg.solve([[1, delta], [delta, 1]], pair).T @ miss
    of_outcome = (errors[1] - pair[1] @ activity) / own[1]

    index = np.array(networks) if len(networks) else np.arange(n_regions)
    signs = sign ** (index + bool(len(networks)))
    shared = np.minimum(max(abs(delta), _LEAST_SHARED) * rng.uniform(0.5, 1.5, n_regions), 0.9)
    regions, own = make_loadings(shared, signs, index % N_NETWORKS)
    private = draw(n_regions)
    if n_attended:
        shared_part, rest = np.sqrt([_ATTENTION_SHARE, 1 - _ATTENTION_SHARE])
        attention = shared_part * of_outcome + rest * draw(1)
        private[-n_attended:] = shared_part * attention + rest * private[-n_attended:]
    return regions @ activity + own * private
