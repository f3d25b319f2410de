"""The kinds of study: their keys, the calculations that those call for, and their results."""
