"""The tape, and its way to machine code and to C. Knows no physics."""
