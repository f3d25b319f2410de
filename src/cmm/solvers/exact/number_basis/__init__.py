"""One mode in an imperfect lab, solved in the number basis, for where the series fails.

The lab's density matrix is followed together with its correlations with the filter, so the
corrected values need no sampling. `hierarchy/moments/coupled_equations.py` gives those equations.

    levels      the matrix elements that are kept, the operators on them, and the first state
    schedule    the time steps at each cutoff, and what they cost
    evolution   the integration
    averages    the nullifiers' statistics: raises the cutoff, and estimates the error
    states      the same for the whole density matrix, with the record ignored

A *rung* numbers the attempts. Each has half as many levels again as the last, and shorter steps, so
comparing rungs shows the errors of both.
"""
