"""Trial tables and whole BIDS studies with a known truth.

`simulate_trials` draws a table for `cma_neuro.fit`, and `simulate_study` writes images and events
for the command `cma-neuro`. Both draw from a `Population`, to which `Nuisances` can add what the
model leaves out. A `Scanner` turns trials into time series. Three populations are ready to use:

`FMRI_LIKE`
    Effects and noise of the size seen in single-trial betas of a stop-signal task.
`PAPER`
    The first setting of Table 1 in Zhao and Luo (arXiv:1410.7217), with strong effects.
`STOP_SIGNAL`
    Like `FMRI_LIKE`, but with less noise and an A that varies enough for 40 participants to
    identify δ.
"""

from cma_neuro.simulate.bids_study import STOP_SIGNAL, simulate_study
from cma_neuro.simulate.scanner import Scanner
from cma_neuro.simulate.trial_tables import FMRI_LIKE, PAPER, Nuisances, Population, simulate_trials

__all__ = [
    "FMRI_LIKE",
    "PAPER",
    "STOP_SIGNAL",
    "Nuisances",
    "Population",
    "Scanner",
    "simulate_study",
    "simulate_trials",
]
