"""Roots and minima, found for many points at once."""
