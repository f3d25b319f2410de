"""The witness of a stored polynomial-phase state under frequency noise, without sampling.

A perfect gate acts at t = 0. The mode then decays, is monitored along Q, and is rotated by noise:

    white    Lindblad operator √(2γ) a†a                 γ = 1/T₂* − 1/(2T₁)
    static   a detuning δ ~ N(0, σ²), fixed in a shot    σ² = 2γ/T₂*

Either way ⟨a⟩ falls to 1/e at T₂*. The recentring μ comes from the filter that ignores the
frequency noise, so Var(N − μ) can exceed Var(N).

Only `witness` sees the caller's unit of time. The other modules work in units of T₁, so κ = 1.
"""

from cmm.solvers.dephasing.state import StoredState
from cmm.solvers.dephasing.witness import Noise, lifetimes, t2_star_needed, variances

__all__ = ["Noise", "StoredState", "lifetimes", "t2_star_needed", "variances"]
