"""The same jobs by other tools: nilearn, statsmodels, pingouin, and macc where it is installed.

As a command, it is nilearn's way from BOLD to LSS betas, in the folder of `write_bids_study`.
"""

import shutil
import subprocess
import warnings
from pathlib import Path

import pandas as pd

#: The replicates of a bootstrap, as in our default.
N_BOOT = 1000
_MACC_FIT = """
suppressMessages(library(macc))
trials <- read.delim("bare.tsv")
centred <- function(x) x - mean(x)
as_run <- function(x)
  data.frame(Z = centred(x$treatment), M = centred(x$mediator), R = centred(x$outcome))
nested <- lapply(split(trials, trials$participant), function(x) lapply(split(x, x$run), as_run))
cat(system.time(macc(nested, model.type = "multilevel", method = "HL"))[["elapsed"]])
"""


def time_macc():
    """The seconds of one h fit of bare.tsv, without R's start-up; None if macc is not installed."""
    if shutil.which("Rscript") is None:
        return None
    if subprocess.run(["Rscript", "-e", "library(macc)"], capture_output=True).returncode:
        return None
    Path("fit.R").write_text(_MACC_FIT)
    return float(subprocess.run(["Rscript", "fit.R"], capture_output=True, check=True).stdout)


def fit_mixed_models(trials, treatment="treatment", mediators=("mediator",), moderator=None):
    """Fit each mediator's equation and the outcome's once, with random slopes where rows allow."""
    from statsmodels.formula.api import mixedlm

    equations = dict.fromkeys(mediators, treatment)
    equations["outcome"] = " + ".join([treatment, *mediators])
    has_slopes = trials["participant"].value_counts().min() > 5
    for response, terms in equations.items():
        fixed = f"({terms}) * {moderator}" if moderator else terms
        random = terms if has_slopes else "1"
        with warnings.catch_warnings(action="ignore"):
            mixedlm(f"{response} ~ {fixed}", trials, groups="participant", re_formula=random).fit()


def bootstrap_with_pingouin(people):
    from pingouin import mediation_analysis

    mediation_analysis(people, x="age", m="mediator", y="outcome", n_boot=N_BOOT, seed=0)


def fit_lss_with_nilearn(series, events, motion):
    """A model for each trial, of the regions' series: far quicker than of the image's voxels."""
    from nilearn.glm.first_level import make_first_level_design_matrix, run_glm

    times = 1 + 2.0 * pd.RangeIndex(len(series)).to_numpy()
    for trial in events.index:
        own = events.assign(trial_type=events["trial_type"].mask(events.index == trial, "own"))
        design = make_first_level_design_matrix(
            times, own, "spm + derivative", high_pass=1 / 128, add_regs=motion
        )
        run_glm(series, design.to_numpy(), "ar1")


if __name__ == "__main__":
    from nilearn.maskers import NiftiLabelsMasker

    _, events, motion = pd.read_pickle("series.pkl")
    series = NiftiLabelsMasker("atlas.nii.gz").fit_transform("bold.nii.gz")
    fit_lss_with_nilearn(series, events, motion)
