"""
Comparing two groups
====================

A moderator is a column, such as the group, along which the mediation may differ. Confounding
can fake such a difference too.
"""

# %%
# Simulate 30 controls and 30 patients with the same effects and the same confounding. Only the
# noise differs: the errors of the patients' outcome are twice as large.
import pandas as pd

import cma_neuro
from cma_neuro.simulate import Population, simulate_trials

groups = []
for seed, (group, outcome_noise) in enumerate([("control", 1.5), ("patient", 3.0)]):
    truth = Population(A=0.8, B=0.5, delta=0.4, sigma=(1.5, outcome_noise))
    table = simulate_trials(truth, n_participants=30, n_background=60, seed=seed)
    groups.append(table.assign(group=group, participant=group + table["participant"].astype(str)))
trials = pd.concat(groups, ignore_index=True)

# %%
# Name the moderator to get the effects in each group, and their difference.
result = cma_neuro.fit(trials, moderator="group", background="region*", methods=["bg", "kkb"])
result.plot("moderation")

# %%
# Confounding inflates path b in proportion to the outcome's noise. So ordinary mediation (``kkb``)
# finds a larger path b in the patients, while ``bg``, which adjusts for background activity,
# finds no clear difference.
difference = result.moderation.query("term == 'difference' and parameter == 'B'")
print(difference[["method", "estimate", "ci_lower", "ci_upper"]].round(2).to_string(index=False))

# %%
# cma-neuro warns of this trap.
print(result.notices.set_index("code").loc["unequal_noise", "message"])
