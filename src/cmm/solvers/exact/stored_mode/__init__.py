"""Closed forms for one stored mode, where frequency noise is too strong to step through.

A gate z₀Qᵈ/d acts at t = 0. The mode then decays, is monitored, and is rotated by `dephasing`,
which is white frequency noise, or by a `detuning_spread`, which is constant within a shot. The
moment equations of an imperfect lab cover this case too. But they need more steps as the noise
grows, and more moments as the degree does. These forms cost about the same at any strength of the
noise, and are accurate up to degree 16.

    gate_moments        the moments just after the gate
    unconditional       the nullifier's variance with the record ignored
    recentring          the filter's correction μ, as a polynomial in two integrals of the record
    white_noise         the moments of μ under dephasing, which solve `linear_equations`
    static_detuning     the same under a spread in detuning, by the quadrature of `detunings`
    averages            puts these together

Only `averages` sees the caller's unit of time. The other modules work with κ = 1, and write r for
d − 1, the degree of the nullifier.
"""
