"""The numbers of a study at its points: statistics, lifetimes, best settings and metrics."""
