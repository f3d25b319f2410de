"""From the files that instruments save to stacks of shots, still in the files' own units.

Each file takes these steps, which `shots.py` leads through:

1. `formats.py` recognises the format, and lists the file's arrays. Text has its own reader.
2. `arrays.py` or `tables.py` chooses the current and its times, and `array_axes.py` orders it.
3. `processed.py` refuses what is not one raw trace.
4. `clock.py` finds the step, and `stretch.py` the samples between the start and the stop.
"""
