"""A dataset in, a table or a few lines of text out."""
