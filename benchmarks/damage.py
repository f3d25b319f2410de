"""How often sound records are taken for damaged ones, and how often damage is found.

python benchmarks/damage.py [RECORDS]
"""

import sys
from itertools import product

import numpy as np
from measure import Targets
from scipy.signal import butter, lfilter

from cmm.detector.damage import clipped, held

SHAPES = [(1, 20), (1, 100), (1, 3000), (40, 100)]  # (shots, samples)
# The size of the noise in steps of the digitiser. None leaves the values unrounded.
LEVELS = [0.25, 0.5, 1, 2, 5, 30, None]
BANDWIDTHS = [None, 0.3, 0.05]  # of a second-order low-pass, over the Nyquist frequency


def record(rng, shape, level, bandwidth):
    """Simulated shot noise, with a decaying signal of random size and an offset."""
    noise = rng.normal(size=(shape[0], shape[1] + 100))
    if bandwidth:
        taps = butter(2, bandwidth)
        noise = lfilter(*taps, noise) / np.linalg.norm(lfilter(*taps, np.eye(500)[0]))
    signal = rng.normal(size=(shape[0], 1)) * np.exp(-np.linspace(0, 2, shape[1]))
    values = noise[:, 100:] + rng.choice([0, 0.5, 3]) * signal
    return values if level is None else np.rint(level * values + rng.random())


def is_false_alarm(values):
    """A record that never changes holds no shot noise, so a warning of it is not false."""
    return np.ptp(values) > 0 and (clipped(values) is not None or held(values) is not None)


def main(records=400):
    rng, targets = np.random.default_rng(0), Targets()
    for bandwidth in BANDWIDTHS:
        kinds = list(product(SHAPES, LEVELS))
        alarms = sum(
            is_false_alarm(record(rng, shape, level, bandwidth))
            for shape, level in kinds
            for _ in range(records)
        )
        count = records * len(kinds)
        name = f"False alarms, {f'bandwidth {bandwidth}' if bandwidth else 'white noise'}"
        targets.add(name, 1000 * alarms / count, "in 1000", most=1, note=f"{alarms} of {count}")
    for level in (2, 30):
        lost = [record(rng, (1, 100), level, None) for _ in range(records)]
        for values in lost:
            values[0, 40:60] = 0
        found = np.mean([held(values) is not None for values in lost])
        targets.add(f"20 zeros found, noise of {level} steps", 100 * found, "%")
    cut = [record(rng, (40, 100), 30, None) for _ in range(records)]
    limits = [np.rint(np.quantile(values, [0.01, 0.99])) for values in cut]
    found = np.mean([clipped(v.clip(*at)) is not None for v, at in zip(cut, limits, strict=True)])
    targets.add("Clipping of 2 % of 4000 samples found", 100 * found, "%", least=90)
    targets.show()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
