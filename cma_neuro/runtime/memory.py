"""Sparing the allocator needless work."""

import numpy as np

#: Just under the largest block that glibc's allocator will adapt to.
_BLOCK_BYTES = 30_000_000


def reuse_freed_memory() -> None:
    """Let the C library keep some freed memory for the next arrays.

    glibc gives free memory back to the system once it exceeds twice the largest block freed so
    far (see M_MMAP_THRESHOLD in mallopt(3)). With only small arrays, that took a third of the time
    of h and m. This block is never written to, so it costs nothing.
    """
    np.empty(_BLOCK_BYTES, np.uint8)
