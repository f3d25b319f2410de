"""A model, from the keys that users write to its numbers. Knows no records or time steps."""
