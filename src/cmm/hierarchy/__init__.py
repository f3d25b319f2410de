"""The conditional sections, step by step. Arrays in, arrays out."""
