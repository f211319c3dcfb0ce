"""
Searching an atlas for the mediator
===================================

With ``mediator="all"``, every region is tried as the mediator, one at a time, and the p-values
are corrected for their number.
"""

# %%
# Simulate 61 regions, of which only the one named ``mediator`` acts on the outcome. Most of the
# others respond to the treatment too, and all share background activity with the outcome.
import cma_neuro
from cma_neuro.simulate import Population, simulate_trials

truth = Population(A=0.5, B=0.3, delta=0.45)
trials = simulate_trials(truth, n_participants=30, n_background=60)
search = cma_neuro.fit(trials, mediator="all", background="region*")

# %%
# Count each method's discoveries at a false discovery rate of 5%. Ordinary mediation (``kkb``)
# reports nearly every region that responds. ``bg``, which adjusts for what the regions share,
# reports one. ``nc`` would need many more participants to find any.
indirect = search.estimates.query("parameter == 'AB_product'")
print((indirect["p_fdr"] <= 0.05).groupby(indirect["method"]).sum())

# %%
# The candidates are ranked by their grade of evidence.
search.plot("ranking")

# %%
# The top region was picked for its large estimate, so its interval is too hopeful. Judge a
# search by ``p_fdr`` or ``p_fwe``, as the claim does.
print(search.claim)
