"""Planted amplitudes through a simulated scanner and the trial model."""

import numpy as np

from cma_neuro.bids.confounds import MOTION
from cma_neuro.glm.betas import BetaEstimator
from cma_neuro.glm.design import Events, build_design, code_effects, cosine_drift
from cma_neuro.settings import TrialModel
from cma_neuro.simulate.scanner import TRIAL_DURATION


def scanned_betas(amplitudes, treated, scanner, rng, glm="lsa"):
    """The betas of one run's `amplitudes`, shaped (trial, series), by the default trial model."""
    scan, model = scanner.record(amplitudes, treated, rng), TrialModel()
    durations = np.full(len(treated), TRIAL_DURATION)
    events = Events(scan.onsets, durations, np.where(treated, "stop", "go"))
    confounds = dict(zip(MOTION, scan.motion.T, strict=True))
    confounds |= cosine_drift(len(scan.times), scanner.repetition_time, model.high_pass)
    kept = np.ones(len(scan.times), bool)
    design = build_design(scan.times, events, events.subset([]), confounds, kept)
    effects = code_effects(design.trials.types, design.trials.types)
    estimator = BetaEstimator(design, effects, glm=glm, ridge=model.ridge, ar_order=model.ar_order)
    return estimator.betas(scan.series, estimator.partial_autocorrelations(scan.series))
