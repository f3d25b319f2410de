"""A detector's response: found in shot noise, named, and undone. It knows no files or models."""
