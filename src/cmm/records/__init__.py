"""Reading and calibrating measured currents."""
