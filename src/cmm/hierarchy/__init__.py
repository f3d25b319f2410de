"""The physics as algebra: state, steps and equations. Knows no arrays of trajectories."""
