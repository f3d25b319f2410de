"""The closed equations for moments, which the exact solution integrates."""
