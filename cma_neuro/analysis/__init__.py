"""From a table of trials to a result: names, checks and tables around `cma_neuro.mediation`."""
