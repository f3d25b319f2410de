"""Averages over simulated trajectories: chunks, the bootstrap, and the time step's error."""
