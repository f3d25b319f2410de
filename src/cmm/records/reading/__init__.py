"""From the files that instruments save to stacks of shots, still in the files' own units."""
