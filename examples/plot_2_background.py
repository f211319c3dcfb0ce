"""
A study that cannot identify δ
==============================

Most real studies cannot estimate the confounding, δ, from their runs. Two things remain: the
sensitivity curve, and the method ``bg``, which measures the confounding in other regions.
"""

# %%
# Simulate 30 participants, with an atlas of 60 further regions. The true indirect effect is
# 0.5 × 0.3 = 0.15. Path a is the same in every run: the first of the variances between
# participants (``psi2``) and between runs (``lambda2``) is 0.
import cma_neuro
from cma_neuro.simulate import Population, simulate_trials

truth = Population(A=0.5, B=0.3, delta=0.45, psi2=(0, 0.02, 0.02), lambda2=(0, 0.02, 0.03))
trials = simulate_trials(truth, n_participants=30, n_background=60)

# %%
# The mediator and the outcome alone
# ----------------------------------
# Runs tell about δ only if path a differs between them, so the verdict is ``none``.
alone = cma_neuro.fit(trials, methods=["nc", "kkb"])
print(alone.identification.verdict)
print(alone.claim)

# %%
# The sensitivity curve shows the indirect effect at each δ that you might assume. Ordinary
# mediation (``kkb``) is its point at δ = 0, which here is over twice the truth.
alone.plot("sensitivity")

# %%
# With the rest of the atlas
# --------------------------
# The activity that confounds the two regions shows in the other regions too. ``bg`` adjusts for
# it, and so finds the point on the curve where the study lies.
result = cma_neuro.fit(trials, background="region*", methods=["bg", "nc", "kkb"])
result.plot("sensitivity")

# %%
# To learn how large an error to expect, ``bg`` puts each background region in the mediator's
# place. The mediator's path b lies far outside theirs.
result.plot("background")

# %%
print(result.claim)
