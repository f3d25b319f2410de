"""The studies behind the paper's Figures 3, 4 and 5, and their comparison with its numbers."""
