"""Trial tables and whole BIDS studies with known truth."""

from cma_neuro.simulate.trials import FMRI_LIKE, PAPER, Population, simulate_trials

__all__ = ["FMRI_LIKE", "PAPER", "Population", "simulate_trials"]
