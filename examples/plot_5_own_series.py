"""
Trial betas from your own series
================================

If you extract region series yourself, here with nilearn, ``cma_neuro.trial_betas`` turns them
into the table with one row per trial that ``cma_neuro.fit`` takes.
"""

# %%
# Simulate one participant's run, in the layout of fMRIPrep's output.
import tempfile

import matplotlib.pyplot as plt
import pandas as pd
from nilearn.maskers import NiftiLabelsMasker

import cma_neuro
from cma_neuro.simulate import simulate_study

folder = tempfile.TemporaryDirectory()
study = simulate_study(folder.name, n_participants=1, n_runs=1, n_bystanders=0)


def read(pattern):
    return pd.read_csv(next(study.rglob(pattern)), sep="\t")


# %%
# Extract each region's raw mean. Leave the filtering and the confounds to the trial model, which
# fits them together with the trials.
masker = NiftiLabelsMasker(study / "sourcedata/atlas_dseg.nii.gz", standardize=None)
means = masker.fit_transform(next(study.rglob("*_desc-preproc_bold.nii.gz")))
series = pd.DataFrame(means, columns=read("atlas_dseg.tsv")["name"])

# %%
# Estimate each region's response to each trial, in percent signal change.
betas = cma_neuro.trial_betas(
    series,
    read("*_events.tsv"),
    repetition_time=2.0,
    confounds=read("*_desc-confounds_timeseries.tsv"),
    slice_time_ref=0.5,
)
print(betas[["trial", "onset", "trial_type", "preSMA", "M1"]].head())

# %%
# The betas follow the amplitudes that the simulator planted.
planted = read("planted.tsv")
folder.cleanup()

_, axes = plt.subplots(figsize=(4.6, 3.8), layout="constrained")
axes.axline((0, 0), slope=1, color="grey", linewidth=1)
axes.scatter(planted["preSMA"], betas["preSMA"], s=16)
axes.set(xlabel="planted amplitude in preSMA (%)", ylabel="estimated beta (%)")
plt.show()

# %%
# For a whole study, call ``trial_betas`` once for each participant, with lists of their runs. Add
# a ``participant`` column to each table, and give ``pd.concat`` of the tables to ``fit``.
