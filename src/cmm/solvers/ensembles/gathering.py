"""Gather the results of chunks of trajectories into whole arrays."""

import threading

import numpy as np

from cmm.solvers.trajectories.engine import Results


class Gathering:
    """Arrays over all trajectories, which each thread fills with its own chunks.

    Copying into fresh memory takes a tenth of a short run, so it is not left to the main thread.
    A copy on a remote worker has no arrays. It hands each chunk back, to be put in on arrival.
    """

    def __init__(self, trajectories: int = 0) -> None:
        self.arrays: Results = {}
        self._trajectories, self._lock = trajectories, threading.Lock()

    def put(self, first: int, chunk: Results) -> Results:
        """Store the chunk that starts at this trajectory. Returns what could not be stored here."""
        if not self._trajectories:
            return chunk
        for name, values in chunk.items():
            with self._lock:
                if name not in self.arrays:
                    self.arrays[name] = np.empty((self._trajectories, *values.shape[1:]))
            self.arrays[name][first : first + len(values)] = values
        return {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Gathering, ()
