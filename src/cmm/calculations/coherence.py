"""A device's lifetimes against T₂*, and the T₂* that the correction needs in order to pay."""

from collections.abc import Callable

import numpy as np

from cmm.calculations.model_batch import repeated
from cmm.calculations.points import Arrays, Batch
from cmm.solvers.search.roots import roots
from cmm.solvers.witness import KINDS

KEPT = (0.5, 0.9)  # parts of the loss-limited extension
# Values of T₂*/2T₁ for the scan. The extension is won in the last few per cent.
COHERENCES = (
    *(0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.75, 0.8, 0.85),
    *(0.9, 0.92, 0.94, 0.96, 0.97, 0.98, 0.99, 0.995, 0.998, 0.999, 1.0),
)
_LEAST_EXTENSION = 1e-6  # of the lifetime; a smaller difference of two roots has too few digits
_STRONGEST = 1e15  # γT₁


def coherence_scan(lifetimes: Callable[[Batch], np.ndarray], batch: Batch) -> Arrays:
    """The scan (point, coherence) and the needed T₂* (point, kept), given lifetimes (point, kind).

    The extension is lifetime_corr − lifetime_unc. It need not be monotonic in T₂*, so the answer is
    the longest T₂* at which it has fallen to that part. It is NaN where there is no finite
    extension to keep.
    """
    tried = repeated(batch, len(COHERENCES))
    tried = tried.changed(t2_star_us=2 * tried["t1_us"] * np.tile(COHERENCES, len(batch)))
    scan = lifetimes(tried).reshape(len(batch), len(COHERENCES), 2)
    with np.errstate(invalid="ignore"):
        extensions = (scan[..., 1] - scan[..., 0])[:, ::-1]
    whole = extensions[:, 0]
    pays = np.isfinite(whole) & (whole > _LEAST_EXTENSION * scan[:, -1, 0])
    points, parts = where = np.nonzero(pays[:, None].repeat(len(KEPT), axis=1))

    def surplus(rows: np.ndarray, extension: np.ndarray) -> np.ndarray:
        return np.minimum(extension / whole[points[rows]], 2) - np.array(KEPT)[parts[rows]]

    def surplus_at(rows: np.ndarray, gamma: np.ndarray) -> np.ndarray:
        own = batch.take(points[rows])
        unc, corr = lifetimes(own.changed(t2_star_us=own["t1_us"] / (gamma + 0.5))).T
        return surplus(rows, corr - unc)

    # The noise is counted by γT₁ = T₁/T₂* − 1/2, in which the extension starts out linear.
    everyone, gammas = np.arange(len(points)), 0.5 / np.array(COHERENCES[::-1]) - 0.5
    scanned = surplus(everyone, extensions[points].T).T
    fallen = np.where((scanned <= 0).any(axis=1), (scanned <= 0).argmax(axis=1), len(gammas) - 1)
    pair = fallen[:, None] + [-1, 0]
    ends, values = gammas[pair], np.take_along_axis(scanned, pair, axis=1)
    while (rows := np.flatnonzero((values[:, 1] > 0) & (ends[:, 1] < _STRONGEST))).size:
        ends[rows] = ends[rows, 1:] * [1, 2]
        values[rows] = np.c_[values[rows, 1], surplus_at(rows, ends[rows, 1])]

    needed = np.full((len(batch), len(KEPT)), np.nan)
    needed[where] = batch["t1_us"][points] / (roots(surplus_at, ends, values, digits=9) + 0.5)
    scans = {f"scan_lifetime_{kind}": scan[..., i] for i, kind in enumerate(KINDS)}
    return scans | {"t2_star_needed": needed}
