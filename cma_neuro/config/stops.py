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
    "timing": Stop(
        "the responses did not come when the events say",
        "The [timing check](timing.md) finds a lag, other units, or no response",
    ),
    "wrong_events": Stop(
        "some trials seem to have another's events or values",
        "A run follows another's events or slips against its own, or a column of the question was "
        "filled from a neighbouring trial",
    ),
    "not_betas": Stop(
        "some images are no trial's beta by their own headers",
        "SPM's or AFNI's header calls a [beta image](betas.md#what-is-read) a statistic, a "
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
