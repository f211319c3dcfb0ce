"""The methods text's sentences on a moderator."""

from collections.abc import Iterator

from cma_neuro.config.methods import BACKGROUND_METHODS
from cma_neuro.errors import listing
from cma_neuro.group.description import Analysis
from cma_neuro.group.trials.moderator_column import SLOPE
from cma_neuro.mediation.estimators.moderated_delta import SEPARATE_P


def moderation_sentences(result: Analysis) -> Iterator[str]:
    if "moderation" not in result.table_names:
        return
    levels, methods = result.table("moderator_levels"), {*result.table("moderation")["method"]}
    name, between = levels["moderator"].iloc[0], levels["varies_between"].iloc[0]
    numeric, terms = levels["term"].iloc[0] == SLOPE, list(levels["term"].unique())
    if not numeric:
        how = (
            f"The effects were estimated for each of its levels ({listing(terms, most=len(terms))})"
        )
        if between == "trials":
            how += ", each with its own means and error variances in every run"
    elif between == "trials":
        how = "It entered each run's regressions with its products with treatment and mediator"
    else:
        how = "The runs' coefficients were regressed on it, with a random participant intercept"
    yield f"{name}, which varied between {between}, was examined as a moderator. {how}."
    if between == "trials":
        yield "The overall estimates were adjusted for it within runs."
    if numeric:
        yield "The slope of the indirect effect is that at the moderator's mean."
    if levels["nc_delta"].notna().any():
        apart = list(levels.loc[levels["nc_delta"] == "separate", "mediator"].unique())
        compared = "its lower and upper half" if numeric else "levels"
        yield (
            f"The noise-corrected estimator shared δ unless it differed between {compared} at "
            f"p < {SEPARATE_P}, which it did {f'for {listing(apart)}' if apart else 'not'}."
        )
    if methods & set(BACKGROUND_METHODS):
        change = "slope" if numeric else "difference"
        yield (
            f"Beyond background activity, the interval of a {change} in B was calibrated by the "
            f"same {change} in the background regions."
        )
    if result.settings.searches_regions:
        yield ("Each candidate's moderation was tested with control of the false discovery rate.")
