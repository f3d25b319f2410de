"""Turn recorded arithmetic into fast machine code, or into C. This package knows no physics.

The words used throughout:

    tape      the list of arithmetic operations that a calculation performed (tape.py)
    scalar    a number that all trajectories share
    lane      one trajectory's place in memory; the processor works on several lanes at once
    row       one quantity, stored for each lane side by side
    tile      all the rows of a small batch of trajectories, which fit in the processor's cache
    table     a list of instructions, each of which computes one scalar or one row
    program   the tables of one task, such as a time step, with the places of its inputs and results

A tape is cut down to the operations that are needed (lowering.py), and these are given places in
memory (assembly.py). The resulting tables are interpreted (interpreter.py), compiled (straight.py)
or printed as C (c_source.py). driver.py runs them over many trajectories and steps.
"""
