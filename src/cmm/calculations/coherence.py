"""A device's lifetimes against T₂*, and the T₂* that the correction needs in order to pay."""

import numpy as np

from cmm.calculations.best import at_best
from cmm.calculations.lifetimes import ranks, windows
from cmm.calculations.points import Arrays, Batch
from cmm.solvers.search.roots import roots
from cmm.solvers.witness import KINDS

KEPT = (0.5, 0.9)  # parts of the loss-limited extension
# Values of T₂*/2T₁ for the scan. They crowd towards 1, where most of the extension is gained.
COHERENCES = (
    *(0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.75, 0.8, 0.85),
    *(0.9, 0.92, 0.94, 0.96, 0.97, 0.98, 0.99, 0.995, 0.998, 0.999, 1.0),
)
_LEAST_EXTENSION = 1e-6  # as a part of the lifetime; a smaller extension is lost in rounding
_STRONGEST = 1e15  # the largest γT₁ that is tried


def coherence_scan(batch: Batch) -> Arrays:
    """The lifetimes (point, coherence), and the T₂* (point, kept) that keeps part of the extension.

    The extension is lifetime_corr − lifetime_unc. It need not be monotonic in T₂*, so the answer is
    the longest T₂* at which it has fallen to the part `kept` of its value with no dephasing. That
    is NaN where there is no finite extension to keep.
    """

    def lifetimes(tried: Batch) -> np.ndarray:
        return windows(tried, KINDS).end[..., 0]

    if batch["dephasing"] == "none":
        return {"t2_star_needed": np.full((len(batch), len(KEPT)), np.nan)}
    batch, _ = at_best(ranks, batch)
    tried = batch.repeated(len(COHERENCES))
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

    # The root is sought in γT₁ = T₁/T₂* − 1/2, since weak noise changes the extension linearly
    # in it. If the scan has no noise strong enough, γ is doubled until it brackets the root.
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
