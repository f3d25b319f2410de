"""The noise of the pilot ensemble that estimates the time step's error.

It has a seed of its own, so the chosen steps do not depend on the user's. Every point of a sweep
therefore takes the same noise. It is kept, since drawing it costs more than the pilot's steps.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from cmm.solvers.random_streams import PILOT_STREAM, random_stream

_KEPT_NUMBERS = 1 << 19  # the longest record that is kept; a longer one is drawn as it is needed


def pilot_innovations(
    size: int, bins: int, channels: int, kind: str
) -> np.ndarray | Callable[[int], np.ndarray]:
    """The innovations (trajectory, bin, channel), or a function that gives their next bins.

    All kinds are the same noise: `halves` gives it in half steps, `swapped` with the two halves of
    each step exchanged, and `whole` summed over each step.
    """
    rounded = 1 << (bins - 1).bit_length()  # a power of two, so that few records serve all points
    if size * rounded * channels > _KEPT_NUMBERS:
        return _drawn(size, channels, kind)
    return _kept(size, rounded, channels, kind)[:, :bins]


@lru_cache(maxsize=12)
def _kept(size: int, bins: int, channels: int, kind: str) -> np.ndarray:
    return _drawn(size, channels, kind)(bins)


def _drawn(size: int, channels: int, kind: str) -> Callable[[int], np.ndarray]:
    generator = random_stream(0, PILOT_STREAM, 0)

    def next_bins(bins: int) -> np.ndarray:
        steps = bins if kind == "whole" else bins // 2
        pairs = generator.standard_normal((steps, 2, size, channels))
        if kind == "whole":
            noise = pairs.sum(axis=1) / np.sqrt(2)
        else:
            noise = (pairs[:, ::-1] if kind == "swapped" else pairs).reshape(bins, size, channels)
        # In memory the bins stay first, since a step reads one bin of all trajectories.
        return noise.transpose(1, 0, 2)

    return next_bins
