"""A dataset in, a figure or a table out."""
