"""The whole state of one mode: its Wigner function, its figures of merit and its marginals.

A state is held as χ(q, s) = ⟨q + s/2|ρ|q − s/2⟩. `lines.py` explains that form, and is the place
to start reading. docs/states.md gives the method.
"""
