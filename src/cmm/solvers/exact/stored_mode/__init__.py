"""Closed forms for one stored mode, where frequency noise is too strong to step through.

A gate z₀Qᵈ/d acts at t = 0. The mode then decays, is monitored, and is rotated by `dephasing`,
which is white noise, or by a `detuning_spread`, which is static. The lab's equations hold this
case too, but their steps grow with the noise, and their size with the degree. These forms cost
about the same at any strength, and keep their digits to degree 16.

Only `averages` sees the caller's unit of time. The other modules work with κ = 1.
"""
