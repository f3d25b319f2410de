"""Configs, sweeps and projections, and the stages that the workflow runs."""
