"""What a calculation has noticed at a point, and the user must be told.

A flag is a variable (point,) of truth values that is stored with the point's results. Each one
becomes a warning in `studies/warnings.py`, and none stays in the dataset.
"""

BEST_BESIDE_GAP = "flag_best_beside_gap"
MISSED_WITNESS = "flag_missed_witness"
ETA_WITHHELD = "flag_eta_withheld"
ETA_TOO_HIGH = "flag_eta_too_high"
LIFETIME_UNBOUNDED = "flag_lifetime_unbounded"
LIFETIME_RUNAWAY = "flag_lifetime_runaway"
LIFETIME_TOO_STRONG = "flag_lifetime_too_strong"
