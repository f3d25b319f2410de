"""Conditional states along a record: the engine, the law of a bin, and the live filter."""
