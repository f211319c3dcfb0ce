"""The runs of an outcome with two values, whose noise follows from its rate.

A run in which nearly everyone is right has little noise, and the mediator can change little in it.
To leave such runs out would overstate B, and to trust them most would understate it. So all get
the study's mean noise, which changes no run's slopes.
"""

from dataclasses import replace

import numpy as np

from cma_neuro.mediation.core.moments import R, RunFits, RunMoments


def equalise_noise(moments: RunMoments) -> RunMoments:
    """Give all runs of each data set the same residual variance of the outcome."""
    with np.errstate(all="ignore"):
        fits = RunFits.from_moments(moments)
    fitted = np.isfinite(fits.rss_r) & (moments.n > 0)
    own, df = np.where(fitted, fits.rss_r, 0), fitted * (fits.df - 1)
    squares, all_df = (x.sum(axis=(-2, -1), keepdims=True) for x in (own, df))
    products, outcome = moments.products.copy(), moments.columns.index(R)
    products[outcome, outcome] += df * squares / np.maximum(all_df, 1) - own
    return replace(moments, products=products)
