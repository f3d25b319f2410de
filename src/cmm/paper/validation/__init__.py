"""Check cmm against QuTiP's Fock-space trajectories.

    config ─▶ runs (QuTiP, through `fock`) ─▶ compare (cmm, on the same records) ─▶ tables

QuTiP is imported only when a `FockModel` is built.
"""
