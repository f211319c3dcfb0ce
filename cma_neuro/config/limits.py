"""Sizes far above real use, past which an input is refused before it can exhaust the machine."""

from cma_neuro.errors import DataError

MAX_TRIALS_PER_RUN = 3_000
MAX_EVENTS_PER_RUN = 50_000
MAX_VOLUMES = 10_000
MAX_REGIONS = 5_000
MAX_VOXELS = 100_000_000
MAX_TABLE_BYTES = 2_000_000_000
MAX_TABLE_COLUMNS = 20_000
MAX_REPLICATES = 100_000
MAX_PLANNED_RUNS = 40_000
#: The most mediators in one model. Each costs every run a degree of freedom, and nc an equation.
MAX_JOINT_MEDIATORS = 12


def check_limit(source: object, what: str, size: int, limit: int, remedy: str) -> None:
    if size > limit:
        raise DataError(f"{source}: {size:,} {what} are more than the limit of {limit:,}. {remedy}")
