"""Filtering, ensembles, exact statistics and the witness, as labelled datasets."""
