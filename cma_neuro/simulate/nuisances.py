"""What real brains add to the model, which can make an estimator see mediation where none is."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cma_neuro.arrays import Array
from cma_neuro.errors import UsageError

#: A bad run has this many times the noise.
_BAD_RUN = 5


class RunNuisances(NamedTuple):
    """The nuisances that were drawn, with one value for each run."""

    gain: Array  #: multiplies every region's response; its mean is 1
    shared: Array  #: is added to every region's response
    group: Array  #: 0 or 1
    noise: Array  #: multiplies every region's errors


@dataclass(frozen=True)
class Nuisances:
    """Departures from the model, for `simulate_trials` and `simulate_study`.

    Use them to see whether a method holds up on data like real ones. All are off by default, and
    none changes the population's mean effects.

    Parameters
    ----------
    gain : (float, float), default (0, 0)
        Vascular gain, which multiplies every region's response to the treatment: the standard
        deviation of its logarithm between participants, and between a participant's runs.
    gain_on_noise : bool, default False
        The gain multiplies the regions' errors too.
    shared_response : (float, float), default (0, 0)
        A response to the treatment that is added to all regions: its standard deviation between
        participants, and between a participant's runs.
    fading : float, default 0
        The share by which every response falls from one run to the next.
    group_difference : float, default 0
        Every other participant is a patient, whose A and C exceed the controls' by this much. The
        table gets a column `group`.
    block_length : int, default 1
        Trials come in blocks of this many of one condition. The table gets a column `trial`.
    autocorrelation : float, default 0
        The correlation of each error from one trial to the next. The table gets a column `trial`.
    noise_spread : float, default 0
        The standard deviation, between participants, of the logarithm of their noise.
    bad_runs : float, default 0
        The share of runs that have five times the noise.
    driven_regions : int, default 0
        The mediator drives so many of the background regions, from the first: each gets half of
        its activity. They do not act on the outcome.
    unmoved_regions : int, default 0
        So many of the next background regions do not respond to the treatment on average.
    attended_regions : int, default 0
        Attention scales, from trial to trial, the responses of the outcome and of so many of the
        background regions, from the last. They respond to the treatment as the mediator does, and
        look like mediators beyond brain-wide activity, though none acts on the outcome.

    Raises
    ------
    UsageError
        If `gain` or `shared_response` is not a pair, or `autocorrelation`, `fading` or
        `block_length` is out of range.

    Examples
    --------
    >>> from cma_neuro.simulate import Nuisances, simulate_trials
    >>> nuisances = Nuisances(gain=(0.3, 0.1), group_difference=0.2)
    >>> trials = simulate_trials(n_participants=4, nuisances=nuisances)
    >>> trials.groupby("participant")["group"].first().tolist()
    ['control', 'patient', 'control', 'patient']
    """

    gain: tuple[float, float] = (0.0, 0.0)
    gain_on_noise: bool = False
    shared_response: tuple[float, float] = (0.0, 0.0)
    fading: float = 0.0
    group_difference: float = 0.0
    block_length: int = 1
    autocorrelation: float = 0.0
    noise_spread: float = 0.0
    bad_runs: float = 0.0
    driven_regions: int = 0
    unmoved_regions: int = 0
    attended_regions: int = 0

    def __post_init__(self) -> None:
        if len(self.gain) != 2 or len(self.shared_response) != 2:
            raise UsageError(
                "The gain and the shared response take two numbers each: how much they vary "
                "between participants, and between runs."
            )
        if not (abs(self.autocorrelation) < 1 and self.fading < 1 and self.block_length >= 1):
            raise UsageError(
                "The autocorrelation must lie between −1 and 1, the fading must be below 1, and a "
                "block must have at least one trial."
            )

    @property
    def orders_trials(self) -> bool:
        """Whether the order of the trials matters, so that the table needs a column `trial`."""
        return self.block_length > 1 or self.autocorrelation != 0

    def of_runs(self, owner: Array, number: Array, rng: np.random.Generator) -> RunNuisances:
        """Draw each run's gain, shared response, group and noise level.

        Parameters
        ----------
        owner : array of int
            Each run's participant, numbered from 0.
        number : array of int
            Each run's place among its participant's runs, from 0.
        rng : numpy.random.Generator
            The source of the draws.

        Returns
        -------
        RunNuisances
            A named tuple of arrays with a value for each run: the `gain` (with the fading), the
            `shared` response, the `group` (0 or 1), and the factor on the `noise`.
        """

        def draw_variation(between_people: float, between_runs: float = 0.0) -> Array:
            people = between_people * rng.standard_normal(owner.max() + 1)
            return people[owner] + between_runs * rng.standard_normal(len(owner))

        gain = np.exp(draw_variation(*self.gain) - np.square(self.gain).sum() / 2)
        faded = (1 - self.fading) ** number
        noise = np.exp(draw_variation(self.noise_spread)) * (gain if self.gain_on_noise else 1)
        noise *= np.where(rng.random(len(owner)) < self.bad_runs, _BAD_RUN, 1)
        return RunNuisances(
            gain * faded / faded.mean(), draw_variation(*self.shared_response), owner % 2, noise
        )

    def blocked(self, sizes: Array, share: float, rng: np.random.Generator) -> Array:
        """Draw a treatment that comes in blocks of `block_length`, shuffled anew for each run.

        Parameters
        ----------
        sizes : array of int
            The number of trials in each run.
        share : float
            The share of each run's blocks that are treated. At least one is.
        rng : numpy.random.Generator
            The source of the blocks' order.

        Returns
        -------
        array of int
            1 for each treated trial and 0 for each other, with the runs end to end.
        """
        runs = []
        for size in sizes:
            count = -(-size // self.block_length)
            blocks = rng.permutation(count) < max(round(share * count), 1)
            runs.append(np.repeat(blocks, self.block_length)[:size])
        return np.concatenate(runs).astype(int)

    def correlated(self, draws: Array) -> Array:
        """Give independent errors the `autocorrelation`.

        Parameters
        ----------
        draws : array
            Independent standard normal values, with the trials on the last axis.

        Returns
        -------
        array
            A first-order autoregressive series of the same shape, whose variance settles at 1.
        """
        if not self.autocorrelation:
            return draws
        from scipy.signal import lfilter  # slow to import

        return lfilter([np.sqrt(1 - self.autocorrelation**2)], [1, -self.autocorrelation], draws)
