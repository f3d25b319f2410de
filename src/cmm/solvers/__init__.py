"""Numerical methods: trajectories, ensembles, exact averages, searches and inference."""
