"""
Where ordinary mediation fails
==============================

Two regions respond to a task and share background activity, and neither acts on the other.
Ordinary mediation finds an indirect effect all the same. Estimating the confounding removes it.
"""

# %%
# Simulate a large study. The mediator has no effect on the outcome (path b is 0), but the two
# are confounded: their trial-to-trial errors correlate at δ = 0.45.
import cma_neuro
from cma_neuro.simulate import Population, simulate_trials

trials = simulate_trials(Population(A=0.35, B=0, delta=0.45), n_participants=96)
print(trials.head())

# %%
# Fit two methods. ``kkb`` is ordinary multilevel mediation, which assumes that δ is 0. ``nc``
# estimates δ from how the runs and the participants differ.
roles = {"treatment": "treatment", "mediator": "mediator", "outcome": "outcome"}
result = cma_neuro.fit(trials, **roles, methods=["nc", "kkb"])
result.plot("forest")

# %%
# ``kkb`` takes the shared activity for an effect of the mediator, and so reports an indirect
# effect. ``nc`` finds the confounding, and its interval includes the true 0.
#
# Trust ``nc`` only where the data hold enough information about δ, that is, where the verdict
# is ``strong``.
print(result.identification.verdict)
print(result.identification.reason)

# %%
# The path diagram shows the method that the claim quotes, unless you choose another.
result.plot("paths", method="nc")
# sphinx_gallery_thumbnail_number = 2

# %%
# The claim is the sentence that the data allow you to write.
print(result.claim)
