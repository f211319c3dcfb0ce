"""Every estimator, in one entry each. This module is light, so that --help can list them."""

from typing import Literal, NamedTuple

from cma_neuro.config import colours
from cma_neuro.migration import RETIRED_METHODS

_INDEPENDENT = "δ is the same in all runs, and the coefficients vary independently of each other"
_UNCONFOUNDED = "nothing but the treatment drives both the mediator and the outcome"


class Method(NamedTuple):
    """An estimator: where its code is, how it is described and drawn, and what it can do."""

    #: As "module:function" in `cma_neuro.mediation`. It takes a `Sample` and returns `Estimates`.
    estimator: str
    sentence: str  #: completes "Effects were estimated by"
    colour: str
    #: Its δ is estimated from how runs differ, given by the user, 0, or from background regions.
    delta: Literal["estimated", "given", "zero", "background"] = "estimated"
    assumes: str = _INDEPENDENT  #: its main assumption, for the report
    citation: str = ""  #: a key of the report's references
    dashes: str = "-"  #: so that its line stands apart in print too
    pooled: bool = False  #: treats all trials as one sample
    maps_voxels: bool = False  #: quick enough for a whole brain
    moderates: bool = False  #: gives the effects for each level of a moderator
    overconfident: bool = False  #: takes noisy estimates of A at face value
    joint: bool = False  #: fits several mediators in one model
    bootstrapped: bool = False  #: its δ jumps between peaks, which a jackknife would not show
    advice: str = ""  #: how it works and when to use it, for `help(cma_neuro.fit)`

    @property
    def description(self) -> str:
        """What the method is and when to use it, in whole sentences."""
        cited = f" ({self.citation})" if self.citation else ""
        return f"Estimates the effects by {self.sentence}{cited}. {self.advice}".rstrip()

    def assumed_delta(self, given: float | None) -> float | None:
        """The δ that this method works at when the user gave `given`; None if it finds its own."""
        return {"zero": 0.0, "background": None}.get(self.delta, given)

    def compares_runs(self, given: float | None) -> bool:
        """Whether the method takes δ from how runs differ, and so needs a strong verdict."""
        return self.delta == "estimated" and given is None

    def caveat(self, verdict: str, given: float | None) -> str:
        """The warning shown beside the method's numbers; empty if they need none."""
        if verdict == "strong" or not self.compares_runs(given):
            return ""
        if self.overconfident:
            return "not to be trusted"
        return "δ poorly identified" if verdict == "weak" else "δ not identified"


class _Methods(dict[str, Method]):
    """The methods on offer. A retired one can still be looked up, to describe a stored result."""

    def __missing__(self, name: str) -> Method:
        return Method(estimator="", **RETIRED_METHODS[name])


_OFFERED = {
    "nc": Method(
        "methods:estimate_nc",
        "cma-neuro's own noise-corrected moment estimator",
        colours.BLUE,
        moderates=True,
        maps_voxels=True,
        joint=True,
        advice="It finds δ from how the direct effect moves with A between runs and "
        "participants, and allows for the noise in both. Use it where the verdict is "
        '"strong".',
    ),
    "quiet": Method(
        "methods:estimate_quiet",
        "cma-neuro's own adjustment for the noise in the regions that the treatment moves least",
        colours.PURPLE,
        delta="background",
        assumes="the regions that the treatment moves least record the confounding",
        citation="after Kay et al., 2013",
        maps_voxels=True,
        moderates=True,
        joint=True,
        advice="It is bg with only the half of the background that the treatment moves least. The "
        "mediator cannot be driving those, so it keeps pathways that bg adjusts away. It cannot "
        "tell the mediator from a cause that the regions of its system share.",
    ),
    "bg": Method(
        "methods:estimate_bg",
        "cma-neuro's own adjustment for background activity, calibrated by negative controls",
        colours.GREEN,
        delta="background",
        assumes="the background regions record the confounding, and the mediator is like them",
        citation="Schuemie et al., 2018",
        moderates=True,
        joint=True,
        advice="It takes out the activity that 40 or more background regions share, and takes "
        "its interval from the effects that those regions show in the mediator's place. "
        "It works whatever the verdict. It misses a mediator that drives many of those regions.",
    ),
    "h": Method(
        "paper:hierarchical",
        "the hierarchical likelihood",
        colours.VERMILION,
        overconfident=True,
        bootstrapped=True,
        advice="This is Zhao and Luo's estimator, which fits δ and every run's coefficients "
        "together. Use it to compare with published results. Unless the verdict is "
        '"strong", its interval can be narrow around a wrong δ.',
    ),
    "m": Method(
        "paper:marginal",
        "the marginal likelihood",
        colours.ORANGE,
        dashes="--",
        overconfident=True,
        bootstrapped=True,
        advice="It is like h, but integrates the participants' deviations out of the likelihood.",
    ),
    "ts": Method(
        "methods:estimate_two_stage",
        "the two-stage estimator",
        colours.PINK,
        dashes=":",
        overconfident=True,
        bootstrapped=True,
        advice="It fits each run alone, then picks the δ under which a mixed model fits the "
        "runs' coefficients best. Of Zhao and Luo's estimators, it shrinks δ toward 0 the "
        "most.",
    ),
    "h-ts": Method(
        "paper:two_stage_at_h",
        "the two-stage estimator at the hierarchical likelihood's δ",
        colours.VERMILION,
        dashes="-.",
        overconfident=True,
        bootstrapped=True,
        advice="That is, δ comes from h, and all else from ts.",
    ),
    "delta": Method(
        "methods:estimate_pooled",
        "all trials pooled",
        colours.SKY,
        delta="given",
        assumes="the δ given is right, and all runs have the same coefficients",
        pooled=True,
        advice="It works at the δ that you give as `delta`, and is meant for a single run.",
    ),
    "kkb": Method(
        "methods:estimate_two_stage",
        "multilevel mediation with δ = 0",
        colours.GREY,
        delta="zero",
        assumes=_UNCONFOUNDED,
        citation="Kenny et al., 2003",
        moderates=True,
        maps_voxels=True,
        joint=True,
        advice="This is ordinary mediation, which ignores the confounding. Use it to show what "
        "most other software would say.",
    ),
    "bk": Method(
        "methods:estimate_pooled",
        "pooled regression with δ = 0",
        colours.GREY,
        delta="zero",
        assumes=_UNCONFOUNDED,
        citation="Baron and Kenny, 1986",
        pooled=True,
        advice="It ignores both the confounding and the differences between participants.",
    ),
}
METHODS = _Methods(_OFFERED)

#: What every analysis runs unless methods are named. Enough background regions add the next two.
DEFAULT_METHODS = ("nc", "kkb")
BACKGROUND_METHODS = ("quiet", "bg")  #: the stricter last
#: Among the methods, this word stands for the estimators that Zhao and Luo's paper compares.
PAPER = "paper"
PAPER_METHODS = ("h", "m", "ts", "h-ts", "kkb", "bk")
MODERATING_METHODS = tuple(name for name, method in METHODS.items() if method.moderates)
#: The methods that fit several mediators in one model.
JOINT_METHODS = tuple(name for name, method in METHODS.items() if method.joint)
