"""The options of a simulated study, which `cma_neuro.simulate` and its command share."""

from dataclasses import dataclass

from cma_neuro.config.declaration import declared, option
from cma_neuro.errors import UsageError


class SizeOptions:
    n_participants: int = option(40, "the participants", flags=["--participants"], at_least=1)
    n_runs: int = option(4, "the runs of each participant", flags=["--runs"], at_least=1)
    n_trials: int = option(60, "the trials in each run", flags=["--trials"], at_least=1)
    n_bystanders: int = option(
        2,
        "further regions that respond as preSMA does, but do not affect M1",
        flags=["--bystanders"],
        at_least=0,
    )
    n_background: int = option(
        0,
        "further regions with shared background activity, of which bg needs 40. With any, the "
        "brain is no plain ellipsoid, but has two hemispheres with mirrored regions in seven "
        "networks, which voxels of 6 mm show well",
        flags=["--background-regions"],
        at_least=0,
    )
    seed: int = option(
        0, "the same seed gives the same study", flags=["--random-seed", "--seed"], at_least=0
    )


class TruthOptions:
    A: float = option(0.5, "effect of stopping on preSMA", flags=["--a"])
    B: float = option(0.8, "effect of preSMA on M1", flags=["--b"])
    C: float = option(-0.2, "direct effect of stopping on M1", flags=["--c"])
    delta: float = option(-0.45, "correlation of the errors of preSMA and M1")


class _WithinLimits:
    """Makes a dataclass of options refuse the values that its declarations do not allow."""

    def __post_init__(self) -> None:
        group: type = type(self)
        for name, each in declared(group).items():
            value = getattr(self, name)
            if each.is_pair and len(value) != 2:
                raise UsageError(f"{name} takes two numbers: between participants, and runs.")
            each.check_named(value)


@dataclass(frozen=True)
class NuisanceOptions(_WithinLimits):
    gain: tuple[float, float] = option(
        (0.0, 0.0),
        "vascular gain, which multiplies every region's response: the standard deviation of its "
        "logarithm between participants, and between runs",
        "SD",
        at_least=0,
    )
    gain_on_noise: bool = option(False, "the gain multiplies the regions' errors too", flags=[])
    shared_response: tuple[float, float] = option(
        (0.0, 0.0),
        "a response that is added to all regions: its standard deviation between participants, "
        "and between runs",
        "SD",
        at_least=0,
    )
    fading: float = option(0.0, "how much responses fall from a run to the next", "SHARE", below=1)
    group_difference: float = option(
        0.0, "how far A and C are higher in every other participant, whose group is patient"
    )
    block_length: int = option(1, "the trials in a block of one condition", at_least=1)
    autocorrelation: float = option(
        0.0, "the correlation of each error from a trial to the next", flags=[], above=-1, below=1
    )
    noise_spread: float = option(
        0.0, "the standard deviation of the participants' log noise levels", "SD", at_least=0
    )
    bad_runs: float = option(
        0.0, "the share of runs that have five times the noise", "SHARE", at_least=0, at_most=1
    )
    driven_regions: int = option(
        0,
        "so many background regions, from the first, get half the mediator's activity",
        at_least=0,
    )
    unmoved_regions: int = option(0, "so many of the next do not respond on average", at_least=0)
    attended_regions: int = option(
        0,
        "attention scales the responses of the outcome and of so many background regions, from the "
        "last, which then look like mediators though none acts on the outcome",
        at_least=0,
    )


@dataclass(frozen=True)
class ScannerOptions(_WithinLimits):
    repetition_time: float = option(2.0, "the seconds between volumes", "SECONDS", at_least=0.1)
    slice_time_ref: float = option(
        0.5, "where in the TR the volumes are sampled", "SHARE", at_least=0, at_most=1
    )
    noise: float = option(
        0.2, "the standard deviation of each region's noise, in percent", "PERCENT", at_least=0
    )
    autocorrelation: float = option(
        0.3, "the correlation of the noise from one volume to the next", above=-1, below=1
    )
    motion: float = option(
        0.1,
        "how many mm the head moves after a treated trial, which passes for a response unless the "
        "model has the motion confounds",
        "MM",
        at_least=0,
    )
    voxel_size: float = option(12.0, "the edge of the images' voxels in mm", "MM", at_least=2)
