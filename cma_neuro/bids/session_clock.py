"""Onsets that count on through a session's runs, as SPM's concatenated designs have them."""

from collections import defaultdict
from pathlib import Path

import nibabel as nib
import numpy as np

from cma_neuro.bids.companions import UNREADABLE, Companions
from cma_neuro.bids.events import read_events
from cma_neuro.bids.names import BidsName, Key
from cma_neuro.bids.timing import EARLIER_RUNS
from cma_neuro.errors import CmaError
from cma_neuro.files.columns import numbers

#: Events that start sooner than this many seconds cannot be counting an earlier run.
_SHORTEST_RUN = 60
#: The runs' first events must agree to this many seconds; far less than one volume.
_TOLERANCE = 0.1


class SessionClock:
    """Finds where a run starts on its events' clock, and only if the files prove it.

    The proof is that its first event comes as long after the end of the earlier runs as the first
    run's does after 0. A pause between runs, or a volume cut from one, breaks that.
    """

    def __init__(self, companions: Companions, series: list[BidsName]) -> None:
        self._companions = companions
        self._sessions: dict[Key, dict[int, BidsName]] = defaultdict(dict)
        self._starts: dict[Key, dict[int, float]] = {}
        for name in series:
            if name.entities.get("run", "").isdecimal():
                self._sessions[name.key({"run"})][int(name.entities["run"])] = name

    def timing(self, bold: BidsName) -> dict[str, float]:
        """Give the timing keys that place a run on its session's clock, if its onsets need that."""
        session = bold.key({"run"})
        if session not in self._starts:
            self._starts[session] = self._find_starts(self._sessions[session])
        starts = self._starts[session]
        start = starts.get(int(bold.entities["run"])) if starts else None
        return {EARLIER_RUNS: start} if start else {}

    def _find_starts(self, runs: dict[int, BidsName]) -> dict[int, float]:
        starts: dict[int, float] = {}
        try:
            if len(runs) < 2 or self._read_first_onset(runs[max(runs)]) < _SHORTEST_RUN:
                return starts
            elapsed, lead_in = 0.0, self._read_first_onset(runs[min(runs)])
            for number, bold in sorted(runs.items()):
                if abs(self._read_first_onset(bold) - elapsed - lead_in) < _TOLERANCE:
                    starts[number] = round(elapsed, 6)
                elapsed += (
                    _count_volumes(bold.path) * self._companions.timing(bold)["RepetitionTime"]
                )
        except (CmaError, KeyError, TypeError, *UNREADABLE):
            pass  # that run is refused, with its cause, when its own turn comes
        return starts

    def _read_first_onset(self, bold: BidsName) -> float:
        path = self._companions.events(bold)
        return float(np.fmin.reduce(numbers(read_events(path)["onset"], path)))


def _count_volumes(path: Path) -> int:
    image = nib.load(path)
    return int(image.shape[0 if isinstance(image, nib.Cifti2Image) else -1])  # type: ignore[attr-defined]
