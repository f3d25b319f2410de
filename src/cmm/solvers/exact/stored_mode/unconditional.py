"""The nullifier's mean and variance when the record is ignored.

Rotation commutes with loss. So either noise amounts to one Gaussian angle of variance s² (2γt if
white, σ²t² if static), applied before the loss, and no quadrature is needed.
"""

from functools import lru_cache
from math import comb

import numpy as np
from scipy import sparse

from cmm.model.bound import double_factorial
from cmm.solvers.exact.stored_mode.gate_moments import StoredState, gate_moments
from cmm.solvers.exact.stored_mode.linear_equations import Flow, Powers, close, phase_diffusion

UNIFORM = 80.0  # beyond this s², the angle is uniform to exp(−40)


def nullifier_statistics(
    state: StoredState,
    times: np.ndarray,
    angle_variance: np.ndarray,
    z: np.ndarray,
    shear: np.ndarray | float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of N = P + zQʳ − shear·Q. All are (T,), as is the angle's s².

    N = exp(−t/2)(p + ζqʳ − shear·q), where ζ = z exp((1 − r)t/2), and (q, p) is the rotated state
    plus noise of variance ν = (n_th + ½)(eᵗ − 1) in each. At t = 0 the terms of E[N²] cancel, as
    p + z₀qʳ is the input's P. Only each moment's change since then is summed, which keeps those
    digits.
    """
    r, zeta = state.r, z * np.exp((1 - state.r) * times / 2)
    excess = zeta - state.z0
    initial = gate_moments(state)
    rotation = _rotation(state, angle_variance)
    noise = (state.n_th + 0.5) * np.expm1(times)

    def change(a: int, b: int) -> np.ndarray:
        """How much E[qᵃpᵇ] has changed since t = 0, for b ≤ 1."""
        return rotation[a, b] + sum(
            comb(a, k)
            * double_factorial(k - 1)
            * noise ** (k // 2)
            * (initial(a - k, b) + rotation[a - k, b])
            for k in range(2, a + 1, 2)
        )

    mean = change(0, 1) + zeta * change(r, 0) + excess * initial(r, 0)
    square = state.variance_p + noise + rotation[0, 2] + excess**2 * initial(2 * r, 0)
    square += 2 * zeta * change(r, 1) + zeta**2 * change(2 * r, 0)
    if r % 2:  # by symmetry, the best fixed shear is 0 otherwise
        square -= 2 * shear * (change(1, 1) + zeta * change(r + 1, 0) + excess * initial(r + 1, 0))
        square += shear**2 * (initial(2, 0) + change(2, 0))
    return np.exp(-times / 2) * mean, np.exp(-times) * (square - mean**2)


def _wanted(r: int) -> list[Powers]:
    tops = [(0, 1), (r, 0), (0, 2), (r, 1), (2 * r, 0)]
    return [(a, b) for top, b in tops for a in range(top, -1, -2)]


def _rotation(state: StoredState, angle_variance: np.ndarray) -> dict[Powers, np.ndarray]:
    """The changes (exp(s²R²/2) − 1)·E[qᵃpᵇ], each (T,)."""
    if not angle_variance.any():  # high moments of p play no part, and might overflow
        return dict.fromkeys(_wanted(state.r), np.zeros_like(angle_variance))
    index, flow = _rotation_flow(state)
    changes = flow(np.minimum(angle_variance, UNIFORM) / 2)
    return {powers: changes[row] for powers, row in index.items()}


@lru_cache(maxsize=4)
def _rotation_flow(state: StoredState) -> tuple[dict[Powers, int], Flow]:
    """The changes obey Δ′ = R²Δ + R²m(0). One more variable, always 1, carries the source."""
    index, generator = close(_wanted(state.r), phase_diffusion)
    source = generator @ np.array([gate_moments(state)(*powers) for powers in index])
    extended = np.pad(np.column_stack([generator.toarray(), source]), [(0, 1), (0, 0)])
    return index, Flow(sparse.csr_array(extended), np.append(np.zeros(len(index)), 1.0))
