"""The options of simulated and of planned studies, which their functions and commands share."""

from typing import Annotated

from annotated_types import Ge, Gt, Le
from pydantic import Field

from cma_neuro.config.declaration import ONE_OR_MANY, Flags, Options, require_length
from cma_neuro.config.limits import MAX_REPLICATES, MAX_TRIALS_PER_RUN

_Spreads = tuple[Annotated[float, Ge(0)], ...]
_TwoSpreads = Annotated[_Spreads, ONE_OR_MANY, require_length(2)]
_ThreeSpreads = Annotated[_Spreads, ONE_OR_MANY, require_length(3)]
_NoiseLevels = Annotated[tuple[Annotated[float, Gt(0)], ...], ONE_OR_MANY, require_length(2)]
_ParticipantCounts = Annotated[tuple[Annotated[int, Ge(3)], ...], ONE_OR_MANY]
_RunCounts = Annotated[tuple[Annotated[int, Ge(1), Le(50)], ...], ONE_OR_MANY]
_TrialCounts = Annotated[tuple[Annotated[int, Ge(6), Le(MAX_TRIALS_PER_RUN)], ...], ONE_OR_MANY]
_Seed = Annotated[int, Ge(0), Flags("--random-seed", "--seed")]


class SizeOptions(Options):
    n_participants: Annotated[int, Flags("--participants")] = Field(
        40, ge=1, description="the participants"
    )
    n_runs: Annotated[int, Flags("--runs")] = Field(4, ge=1, description="the runs of each")
    n_trials: Annotated[int, Flags("--trials")] = Field(60, ge=1, description="each run's trials")
    n_bystanders: Annotated[int, Flags("--bystanders")] = Field(
        2, ge=0, description="regions that respond like preSMA, but do not affect M1"
    )
    n_background: Annotated[int, Flags("--background-regions")] = Field(
        0,
        ge=0,
        description="regions with shared activity, in two hemispheres and seven networks, which "
        "voxels of 6 mm show well",
    )
    seed: _Seed = Field(0, description="the seed, by default 0")


class TruthOptions(Options):
    A: Annotated[float, Flags("--a")] = Field(0.5, description="stopping's effect on preSMA")
    B: Annotated[float, Flags("--b")] = Field(0.8, description="the effect of preSMA on M1")
    C: Annotated[float, Flags("--c")] = Field(-0.2, description="stopping's direct effect on M1")
    delta: float = Field(-0.45, description="the correlation of their errors")


class NuisanceOptions(Options):
    gain: _TwoSpreads = Field(
        (0.0, 0.0),
        description="the SDs of a log gain on all responses, between participants and runs",
    )
    gain_on_noise: Annotated[bool, Flags()] = Field(
        False, description="the gain multiplies the errors too"
    )
    shared_response: _TwoSpreads = Field(
        (0.0, 0.0),
        description="the SDs of a response added to all regions, between participants and runs",
    )
    fading: float = Field(
        0.0, lt=1, description="the share by which responses fall from run to run"
    )
    group_difference: float = Field(
        0.0, description="how much higher A and C are in patients, every other participant"
    )
    block_length: int = Field(1, ge=1, description="the trials in a block")
    autocorrelation: Annotated[float, Flags()] = Field(
        0.0, gt=-1, lt=1, description="the correlation of each error from a trial to the next"
    )
    noise_spread: float = Field(0.0, ge=0, description="the SD of the participants' log noise")
    bad_runs: float = Field(0.0, ge=0, le=1, description="the share of runs with fivefold noise")
    driven_regions: int = Field(
        0, ge=0, description="the first so many background regions get half of preSMA's activity"
    )
    unmoved_regions: int = Field(0, ge=0, description="the next so many do not respond on average")
    attended_regions: int = Field(
        0,
        ge=0,
        description="the last so many share attention with the outcome, and look like mediators",
    )


class ScannerOptions(Options):
    repetition_time: float = Field(2.0, ge=0.1, description="the TR in seconds")
    slice_time_ref: float = Field(0.5, ge=0, le=1, description="when in the TR a volume is taken")
    noise: float = Field(0.2, ge=0, description="the noise's SD in percent")
    autocorrelation: float = Field(
        0.3, gt=-1, lt=1, description="the noise's correlation between volumes"
    )
    motion: float = Field(
        0.1,
        ge=0,
        description="head motion in mm after a treated trial, which passes for a response",
    )
    voxel_size: float = Field(12.0, ge=2, description="the voxels' edge in mm")


class DesignOptions(Options):
    n_participants: Annotated[_ParticipantCounts, Flags("--participants")] = Field(
        (15, 20, 30, 50, 80, 120), description="the sample sizes"
    )
    n_runs: Annotated[_RunCounts, Flags("--runs")] = Field(
        (), description="runs per participant; by default the pilot's, or 4"
    )
    n_trials: Annotated[_TrialCounts, Flags("--trials")] = Field(
        (), description="trials per run; by default the pilot's, or 90"
    )
    n_background: Annotated[int | None, Flags("--background-regions")] = Field(
        None,
        ge=0,
        le=1000,
        description="simulated regions for bg: 40 or more, or 0; by default the pilot's, or 100",
    )
    mediator: str | None = Field(None, description="the pilot's mediator, by default its first")
    n_studies: Annotated[int, Flags("--studies")] = Field(
        1000, ge=10, le=MAX_REPLICATES, description="simulated studies of each size"
    )
    seed: _Seed = Field(0, description="the seed, by default 0")


class StatedOptions(Options):
    """Values for a plan to assume, each in place of the pilot's value of that name."""

    A: Annotated[float | None, Flags("--a")] = Field(None, description="the path to the mediator")
    B: Annotated[float | None, Flags("--b")] = Field(None, description="the path from the mediator")
    C: Annotated[float | None, Flags("--c")] = Field(None, description="the direct effect")
    delta: float | None = Field(None, gt=-1, lt=1, description="the confounding δ")
    psi2: _ThreeSpreads | None = Field(
        None, description="the variances of A, B and C between participants"
    )
    lambda2: _ThreeSpreads | None = Field(
        None, description="the variances of A, B and C between runs"
    )
    sigma: _NoiseLevels | None = Field(
        None, description="the SDs of the mediator's and the outcome's errors"
    )
    treated_share: float | None = Field(None, gt=0, lt=1, description="the share of treated trials")


class PlanOptions(StatedOptions, DesignOptions):
    """All that `plan` takes."""
