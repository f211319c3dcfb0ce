"""macc, run as a black box where it is installed."""

import shutil
import subprocess

_FIT = """
suppressMessages(library(macc))
trials <- read.delim(commandArgs(TRUE)[1])
centred <- function(x) x - mean(x)
as_run <- function(x)
  data.frame(Z = centred(x$treatment), M = centred(x$mediator), R = centred(x$outcome))
nested <- lapply(split(trials, trials$participant), function(x) lapply(split(x, x$run), as_run))
cat(system.time(macc(nested, model.type = "multilevel", method = "HL"))[["elapsed"]])
"""


def macc_seconds(trials, folder):
    """The time of one h fit, without R's start-up and reading; None if macc is not installed."""
    if shutil.which("Rscript") is None:
        return None
    if subprocess.run(["Rscript", "-e", "library(macc)"], capture_output=True).returncode:
        return None
    trials.to_csv(folder / "trials.tsv", sep="\t", index=False)
    (folder / "fit.R").write_text(_FIT)
    done = subprocess.run(
        ["Rscript", folder / "fit.R", folder / "trials.tsv"],
        capture_output=True,
        text=True,
        check=True,
    )
    return float(done.stdout)
