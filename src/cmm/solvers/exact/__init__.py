"""Averages over all records, with no sampling. `routes` chooses how they are computed."""
