"""The checks that stop an analysis, because what they found would change its answer.

`accept` goes on after a stop. The check's message is then a warning, and its clause joins the
claim. This module is light, so that the options can list the codes.
"""

from collections.abc import Collection, Iterable
from typing import Literal, NamedTuple

from cma_neuro.errors import DataError


class Stop(NamedTuple):
    clause: str  #: follows "But" in the claim, once the stop is accepted
    manual: str  #: says when it is raised
    scope: Literal["study", "mediator"] = "study"  #: whether it can concern one mediator alone


STOPS = {
    "trial_model": Stop(
        "the trial model could not measure the treatment's effect",
        "The betas were fitted without the question's treatment and cannot be fitted again, or "
        "the confounds follow the treatment",
    ),
    "wrong_confounds": Stop(
        "some runs seem to have another's confounds",
        "In `trial_betas`, a run's series follow another run's confounds far better than their own",
    ),
    "repeated_trials": Stop(
        "some trials seem to be in the table more than once",
        "Rows of one run [share a trial label](inputs.md#one-row-is-one-trial) or are copies, a "
        "run has another's values, or one scan has two names",
    ),
    "pooled_runs": Stop(
        "several runs may have been fitted as one",
        "A column such as `day`, or `block` where there is no run column, divides the trials into "
        "parts whose means differ",
    ),
    "mixed_runs": Stop(
        "some runs may hold the trials of two people or scans",
        "A covariate or treatment that describes whole runs, such as age, changes within a few",
    ),
    "split_participant": Stop(
        "a participant may have been counted twice",
        "Two participants' labels differ only in case, spaces or padding, as `sub-01` and `1` do",
    ),
    "mixed_codes": Stop(
        "the conditions do not seem to be coded alike throughout",
        "Runs code the two conditions by different numbers, or a level that was not named looks "
        "misspelt or missing",
    ),
    "odd_values": Stop(
        "some values may be codes for missing data, and were fitted as they stand",
        "Values [stand apart](inputs.md#missing-values) from the rest of their column",
        "mediator",
    ),
    "lost_level": Stop(
        "one of the conditions had no usable trial, so only the others were compared",
        "The outcome, the mediator or a covariate is missing for a whole level of the treatment, "
        "of 10 trials or more",
        "mediator",
    ),
    "constant_level": Stop(
        "a variable has a single value in one condition",
        "The mediator or the outcome has one value on every trial of a condition",
        "mediator",
    ),
    "duration": Stop(
        "a variable follows the events' duration, which alone produces an effect",
        "The mediator or the outcome follows the events' duration (rank correlation over 0.5)",
        "mediator",
    ),
    "overlap": Stop(
        "the two regions overlap",
        "Some voxels are in both the mediator and the outcome. A search leaves such candidates out",
        "mediator",
    ),
    "timing": Stop(
        "the responses did not come when the events say",
        "The [timing check](trial-model.md#timing) finds a lag, or runs whose responses are not "
        "where their events say",
    ),
    "wrong_events": Stop(
        "some trials seem to have another's events or values",
        "A column of the question was filled from a neighbouring trial's rows",
    ),
    "not_betas": Stop(
        "some images are no trial's beta by their own headers",
        "Its name or header calls a [beta image](betas.md#what-is-read) a statistic, a "
        "nuisance regressor, a derivative or a modulator",
    ),
    "row_order": Stop(
        "some trials may have another's image",
        "Rows that take the volumes of one 4D file are not in the order of their runs and trials",
    ),
    "spaces": Stop(
        "the regions may lie elsewhere in some participants",
        "The same regions serve beta images in the participants' own spaces, or on unrelated grids",
    ),
    "orientation": Stop(
        "the regions may be misplaced",
        "A region's qform and sform are mirror images, or an affine is the identity",
    ),
    "atlas_labels": Stop(
        "the regions may have the wrong names",
        "An atlas's [table of labels](regions.md#names-of-labels) does not fit its values, or "
        "these look like percentages",
    ),
}


def stop_unless_accepted(findings: Iterable[tuple[str, str]], accept: Collection[str]) -> None:
    """Raise one error for all of the (code, message) pairs that are stops and were not accepted."""
    stops = {message: code for code, message in findings if code in STOPS and code not in accept}
    if not stops:
        return
    codes = list(dict.fromkeys(stops.values()))
    way_on = f"To go on regardless, give --accept {' '.join(codes)} (in Python, accept={codes})."
    raise DataError("\n".join([*stops, way_on]))
