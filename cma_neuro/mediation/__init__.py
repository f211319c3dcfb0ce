"""Estimators, inference and diagnostics of correlated-error mediation: arrays in, arrays out.

Theorems and equations are those of Zhao and Luo, arXiv:1410.7217. Z is the treatment, M the
mediator and R the outcome::

    M = A Z + E1,    R = C Z + B M + E2,    corr(E1, E2) = δ

Arrays over runs have the shape ``(..., run, participant)``; the leading axes are free, and hold
mediators or simulated data sets. Estimators also take ``weights`` of the shape
``(replicate, participant)``, which say how often each participant counts, and return arrays of the
shape ``(..., replicate)``. A point estimate, a bootstrap and a jackknife differ in weights alone.
"""
