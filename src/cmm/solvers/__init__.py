"""Trajectories, exact values, steps and the bootstrap. Arrays in, arrays out."""
