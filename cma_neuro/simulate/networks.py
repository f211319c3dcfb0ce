"""The errors of background regions: activity that the whole brain shares, and networks."""

from collections.abc import Callable, Sequence

import numpy as np

from cma_neuro.arrays import Array

N_NETWORKS = 7
#: Of the variance that is not brain-wide, the share that a region has from its network.
_NETWORK_SHARE = 0.3
#: Real regions share at least so much of their variance with the whole brain.
_LEAST_SHARED = 0.2
#: Of the variance that is a region's own, the share that attention gives it if it is attended.
_ATTENTION_SHARE = 0.6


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
